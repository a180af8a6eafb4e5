"""A peel's forecasts of the observations that it left out, beside those observations."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...coupling._coupled import Coupled
from ...distributions import DirichletMultinomial, Distribution, Gamma, LogisticNormal, LogNormal, Multinomial
from ...fitting._result import Fit
from ..residuals._fitted_observations import Fitted, arguments_at, fitted, fitted_parts
from ..residuals._pearson import pearson

COLUMNS = ["model", "last_year", "time", "variable", "bin", "measure", "horizon"]
COLUMNS += ["estimate", "target", "naive", "converged"]
MEAN_BIN = "mean bin"


def is_composition(distribution: Distribution) -> bool:
    return isinstance(distribution, Multinomial | DirichletMultinomial | LogisticNormal)


def is_removal(name: str) -> bool:
    """An assessment does not say what its observations are of, so the catches are known by their names."""
    return bool(re.search(r"catch(?!ab)|discard|landing", name, re.IGNORECASE))


@np.errstate(all="ignore")
def _measured(part: Fitted, column: str) -> tuple[str, pd.Series]:
    """What is scored, and its "observed" or "predicted" values by time and bin. Bin 0 is all that a year has."""
    rows, distribution = pearson(part), part.distribution
    values, bins = rows[column], rows["bin"].fillna(0).astype(int)
    if is_composition(distribution):
        means = (values * bins).groupby(rows["time"]).sum() / values.groupby(rows["time"]).sum()
        return MEAN_BIN, means.set_axis(pd.MultiIndex.from_product([means.index, [0]], names=["time", "bin"]))
    measure = "log" if isinstance(distribution, LogNormal | Gamma) else "value"
    if isinstance(distribution, LogNormal) and column == "predicted":
        values = values / np.sqrt(1 + (rows["sd"] / values) ** 2)  # its median
    return measure, (np.log(values) if measure == "log" else values).groupby([rows["time"], bins]).mean(skipna=False)


def predictions(peel: Fit, whole: Fit) -> dict[str, list[np.ndarray]]:
    """By observation: times, bins and the peel's predictions, as plain data."""
    if not isinstance(model := peel.model, Coupled):
        return {}
    # A peel may have another assessment, with other rows.
    uncut = whole.model if model._population is getattr(whole.model, "_population", None) else model._replace(data=None)
    assert isinstance(uncut, Coupled)
    parts = fitted_parts(uncut, model._population.observe(*arguments_at(peel, model))[0])
    series = {part.name: _measured(part, "predicted")[1].reset_index() for part in parts}
    return {name: [one.to_numpy() for _, one in table.items()] for name, table in series.items()}


def held_out(fits: Mapping[str, Fit], peels: pd.DataFrame, predicted: Sequence[Any], horizon: int) -> pd.DataFrame:
    """A row for each observation up to `horizon` years after a peel's cut. `predicted` is for each row of `peels`."""
    observed = {
        name: {part.name: _measured(part, "observed") for part in fitted(fit, fit.model)}
        for name, fit in fits.items()
        if isinstance(fit.model, Coupled)
    }
    tables = []
    for name, last, converged, own in zip(
        *(peels[key] for key in ("model", "last_year", "converged")), predicted, strict=True
    ):
        if own is None and converged:
            return pd.DataFrame(columns=COLUMNS)  # a score over some of the peels would pass for one over all
        for variable, (measure, data) in observed.get(name, {}).items():
            times, bins, values = (own or {}).get(variable, [[], [], []])
            rows = data.rename("target").reset_index()
            rows["estimate"] = pd.Series(values, [times, bins], float).reindex(data.index).to_numpy()
            rows["naive"] = rows["target"].where(rows["time"] <= last).groupby(rows["bin"]).ffill()
            rows = rows.assign(model=name, last_year=last, variable=variable, measure=measure)
            rows = rows.assign(horizon=rows["time"] - last, converged=converged and fits[name].converged)
            tables.append(rows.loc[rows["horizon"].between(1, horizon), COLUMNS])
    if not tables:
        return pd.DataFrame(columns=COLUMNS)
    table = pd.concat(tables, ignore_index=True)
    return table.assign(bin=table["bin"].astype("Int64").replace(0, pd.NA))
