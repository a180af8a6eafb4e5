"""`sceam dsem`: a stand-alone fit from two files."""

import argparse
import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from .._errors import InputError, suggest
from ..dsem import _families
from ..dsem._dsem import DSEM
from ..fitting._fit import fit
from ..io import read_series, read_text
from ._output import note, status

OF_A_TABLE = (
    "time",
    "sheet",
    "missing",
    "real",
    "encoding",
    "columns",
    "names",
    "names_from",
    "values_from",
    "stack",
    "decimal",
)
_FAMILIES = {
    name.lower(): getattr(_families, name)
    for name in ("Fixed", "Normal", "Poisson", "Bernoulli", "Gamma", "LogNormal", "Tweedie")
}


def add_commands(commands: Any) -> None:
    text = "fit a DSEM on its own, and print its path table"
    command = commands.add_parser("dsem", help=text, description=text)
    command.add_argument("--graph", required=True, metavar="FILE", help="the graph, in arrow-lag notation")
    command.add_argument("--data", required=True, metavar="FILE", help="a text or xlsx table with a row for each time")
    add_dsem_options(command)
    command.set_defaults(run=_run)


def add_dsem_options(command: argparse.ArgumentParser) -> None:
    """The options that `dsem_from` reads, besides --data."""
    model = command.add_argument_group("the DSEM")
    model.add_argument(
        "--family",
        action="append",
        default=[],
        metavar="[COLUMN=]NAME[:LINK][:SD]",
        help=f"one of {', '.join(_FAMILIES)}, as in normal:0.1 or count=poisson; repeat it for several columns",
    )
    model.add_argument("--latent", nargs="+", action="extend", default=[], metavar="NAME", help="columns without data")
    model.add_argument("--reml", action="store_true", help="integrate the means out")
    model.add_argument("--delta0", action="store_true", help="estimate the initial conditions")
    model.add_argument("--stationary", action="store_true", help="start from the stationary distribution")
    table = command.add_argument_group("reading the table")
    table.add_argument("--time", metavar="COLUMN", help="the time column, if it is not called year or time")
    table.add_argument("--sheet", help="the sheet of a workbook")
    table.add_argument(
        "--missing", type=float, action="append", default=[], metavar="CODE", help="a number that marks a gap"
    )
    table.add_argument(
        "--real", type=float, action="append", default=[], metavar="NUMBER", help="one that only looks like such a code"
    )
    table.add_argument("--columns", nargs="+", metavar="NAME", help="the variables to read (default: all)")
    table.add_argument("--names", nargs="+", metavar="NAME", help="of all the columns, if the table has no header")
    table.add_argument("--names-from", nargs="+", metavar="COLUMN", help="in long format, those with the names")
    table.add_argument("--values-from", metavar="COLUMN", help="in long format, the one with the values")
    table.add_argument("--stack", metavar="NAME", help="make one series of a table of year by month")
    table.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, a point or a comma")
    table.add_argument("--encoding", help="the code page of the text files")


def _family(text: str) -> _families.Family:
    name, *rest = text.lower().split(":")
    if name not in _FAMILIES:
        raise InputError(f"There is no family {name!r}. {suggest(name, _FAMILIES)}")
    settings: dict[str, Any] = {}
    for part in rest:
        if name == "normal" and re.fullmatch(r"\d*\.?\d+(e-?\d+)?", part):
            settings["sd"] = float(part)
        elif name != "fixed":
            settings["link"] = part
        else:
            raise InputError(f"The fixed family takes no link or sd, as {text!r} gives it.")
    return _FAMILIES[name](**settings)


def families_from(texts: Mapping[str, str], data: pd.DataFrame) -> dict[str, _families.Family]:
    """Families by column, from text such as normal:0.1. The one under "" or "*" serves the other columns with data."""
    chosen = {column: _family(text) for column, text in texts.items()}
    if default := chosen.pop("", None) or (None if "*" in data else chosen.pop("*", None)):
        chosen = {column: default for column in data if data[column].notna().any()} | chosen
    return chosen


def dsem_from(graph_file: str, options: argparse.Namespace) -> DSEM:
    data = read_series(options.data, **{name: getattr(options, name) for name in OF_A_TABLE})
    texts = {column: text for column, _, text in (entry.rpartition("=") for entry in options.family)}
    if not (graph := read_text(graph_file, encoding=options.encoding)).strip():
        note(f"{graph_file} is empty, so the graph has no arrows.")
    return DSEM(
        graph,
        data,
        family=families_from(texts, data),
        latent=options.latent,
        reml=options.reml,
        estimate_delta0=options.delta0,
        stationary=options.stationary,
    )


def _run(options: argparse.Namespace) -> int:
    dsem = dsem_from(options.graph, options)
    note(f"Fitting {len(dsem.variables)} variables over {len(dsem.times)} time steps ...")
    result = fit(dsem)
    print(result.summary())
    return status([result])
