"""Several fits side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from ._fit import Fit
from ._plain import same


def _data(inputs: Mapping[str, Any]) -> dict[str, object]:
    """All that the likelihood is a density of, by description. A bare `Model` does not show its data."""
    data: dict[str, object] = {"the kind of model": inputs["kind"] == "function"}
    if "series" in inputs:
        for name, column in inputs["series"].items():
            if column.notna().any():
                data[f"the column {name!r}"] = column.dropna().to_frame()
                counted = inputs["families"][name]["family"] in ("Poisson", "Bernoulli")
                data[f"whether {name!r} is counted or measured"] = counted
        options = inputs["options"]
        data["the means that REML integrates out"] = (options["reml"] and options["estimate_mu"]) or None
    for name, part in inputs.get("observations", {}).items():
        if np.any(part["weight"]):
            data[f"the observations {name!r}"] = part["value"][part["weight"] > 0]
    return data


def check_fits(fits: object) -> None:
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(one, Fit) for one in fits.values()):
        raise InputError("compare takes fits by name: sceam.compare({'iid': first, 'causal': second}).")


def compare(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Compare fits to the same data by AIC: converged, nll, n_fixed, aic, delta_aic and weight, by name.

    A fit that has not converged gets no delta_aic or weight. Fits to different data are refused; of bare
    `Model`s, whose data sceam cannot see, that is yours to check.
    """
    check_fits(fits)
    (first, expected), *others = ((name, _data(one._inputs)) for name, one in fits.items())
    for name, data in others:
        for part in expected | data:
            if not same(expected.get(part), data.get(part)):
                raise InputError(
                    f"{first!r} and {name!r} are not fits to the same data: they differ in {part}. Their likelihoods "
                    "do not compare. Give both the same data, keeping even the columns that a graph does not use."
                )
    columns = ("converged", "nll", "n_fixed", "aic")
    table = pd.DataFrame(
        {key: [getattr(one, key) for one in fits.values()] for key in columns},
        index=pd.Index(fits, name="model"),
    )
    sound = table["aic"].where(table["converged"])
    table["delta_aic"] = sound - sound.min()
    table["weight"] = np.exp(-table["delta_aic"] / 2) / np.exp(-table["delta_aic"] / 2).sum()
    return table
