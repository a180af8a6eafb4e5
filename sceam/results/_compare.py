"""Several fits side by side."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from .._errors import InputError
from ..coupling._coupled import Coupled
from ..dsem._families import Bernoulli, Poisson
from ..laplace._model import BaseModel
from ._fit import Fit
from ._tables import dsem_of


def _data(model: BaseModel) -> dict[str, object]:
    """All that the likelihood is a density of, by description. A bare `Model` does not show its data."""
    data: dict[str, object] = {"the kind of model": dsem_of(model) is None and not isinstance(model, Coupled)}
    if dsem := dsem_of(model):
        for name, column in dsem.data.items():
            if column.notna().any():
                data[f"the column {name!r}"] = column.dropna().to_dict()
                data[f"whether {name!r} is counted or measured"] = isinstance(dsem._families[name], Poisson | Bernoulli)
        data["the means that REML integrates out"] = list(dsem._integrated) or None
    if isinstance(model, Coupled):
        for name, (value, weight) in model._data.items():
            if value is not None and np.any(weight):
                data[f"the observations {name!r}"] = np.asarray(value)[np.asarray(weight) > 0].tolist()
    return data


def compare(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Compare fits to the same data by AIC: converged, nll, n_fixed, aic, delta_aic and weight, by name.

    A fit that has not converged gets no delta_aic or weight. Fits to different data are refused; of bare
    `Model`s, whose data sceam cannot see, that is yours to check.
    """
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(one, Fit) for one in fits.values()):
        raise InputError("compare takes fits by name: sceam.compare({'iid': first, 'causal': second}).")
    (first, expected), *others = ((name, _data(one.model)) for name, one in fits.items())
    for name, data in others:
        for part in expected | data:
            if expected.get(part) != data.get(part):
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
