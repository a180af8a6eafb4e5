"""`sceam init`: a small project that works as it stands, to be changed into the user's own."""

import argparse
import importlib.resources
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, listed
from .._files import write_whole
from ._project import DEFAULT


def add_commands(commands: Any) -> None:
    text = "start a project: a surplus-production model, two graphs and synthetic data, ready to fit"
    command = commands.add_parser("init", help=text, description=text)
    command.add_argument("folder", nargs="?", default=".", help="where to write it (default: here)")
    command.set_defaults(run=_run)


def _synthetic_tables() -> dict[str, str]:
    """A stock whose production rises in the year after a warm one, through its prey."""
    rng, years = np.random.RandomState(1), np.arange(1985, 2025)  # unlike a Generator's, its stream is frozen
    warmth = rng.normal(size=41)
    prey = 0.7 * warmth + rng.normal(0, 0.6, 41)
    catch, biomass, left = 50 + 40 * np.sin(np.linspace(-1.5, 4, 40)), [], 1000.0
    for caught, food in zip(catch, prey, strict=False):
        biomass.append(left * np.exp(0.4 * (1 - left / 1000) + 0.15 * food + rng.normal(0, 0.1)))
        left = biomass[-1] - caught
    stock = pd.DataFrame({"catch": catch, "index": 0.5 * np.array(biomass) * rng.lognormal(0, 0.1, 40)}, years).round(1)
    covariates = pd.DataFrame({"warmth": warmth, "prey": prey}, np.arange(1984, 2025)).round(2)
    stock.loc[[1988, 2020], "index"], covariates.loc[[1990, 1997, 2020], "prey"] = np.nan, np.nan
    return {
        name: "SYNTHETIC data from sceam init\n" + table.to_csv(index_label="year", na_rep="NA", lineterminator="\n")
        for name, table in (("stock.csv", stock), ("covariates.csv", covariates))
    }


def _run(options: argparse.Namespace) -> int:
    folder, starter = Path(options.folder).expanduser(), importlib.resources.files("sceam.cli") / "starter"
    files = {name: (starter / f"{name}.in").read_text("utf-8") for name in (DEFAULT, "stock.py", "food.txt")}
    files |= _synthetic_tables()
    if taken := [name for name in files if os.path.lexists(folder / name)]:
        raise InputError(f"{folder} already has {listed(taken)}, so nothing was written. Try `sceam init NEW_FOLDER`.")
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        write_whole(folder / name, text)
    steps = [f'cd "{folder}"'] * (folder != Path()) + ["sceam fit", "sceam advice", "sceam report"]
    print(f"Wrote {listed(files)} in {folder.resolve()}. The data are SYNTHETIC. Next:\n\n  " + "\n  ".join(steps))
    print(f"\nThen put your own model in stock.py, and name your own files in {DEFAULT}.")
    return 0
