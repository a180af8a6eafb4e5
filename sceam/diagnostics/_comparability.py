"""Whether two fits' likelihoods are densities of the same thing, so that their AICs compare."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import listed
from ..fitting._loaded import Detached
from ..fitting._measures import estimates_sizes
from ..fitting._result import Fit
from ..storage._json import same
from .residuals._residuals import residuals

# The fields of the general age-structured assessment that do not bear on what its compositions are.
_OF_THE_MODEL = {"recruitment", "random_ages", "bias_correction", "selectivity", "overrides", "spr", "recent_years"}
_OF_THE_MODEL |= {"harvest", "forecast_years", "at_age", "natural_mortality", "maturity", "weight", "cv"}


def differences(one: Fit, other: Fit) -> Iterator[str]:
    """Each respect in which they are not, in words that follow "They differ in"."""
    first, second = one._inputs, other._inputs
    yield from _unlike(_data(first), _data(second))
    yield from _unlike(_priors(first), _priors(second))
    if "observations" not in first or "observations" not in second:
        return
    if "measures" in first and "measures" in second:
        yield from _unlike(_measures(first), _measures(second))
        for name, measure in first["measures"].items():
            if estimates_sizes(measure):
                yield f"the sample sizes of {name!r}, which are estimated"
    elif not _same_setting(first, second) and (parts := list(_unlike(_implied(one), _implied(other), 1e-6))):
        yield f"{listed(parts, 4)}, as far as a fit saved by an earlier sceam shows without its model"


def _unlike(one: Mapping[str, Any], other: Mapping[str, Any], rounding: float = 1e-9) -> Iterator[str]:
    return (part for part in {**one, **other} if not same(one.get(part), other.get(part), rounding))


def _data(inputs: Mapping[str, Any]) -> dict[str, object]:
    """The values, with their times. A bare `Model` does not show its data."""
    data: dict[str, object] = {"the kind of model": inputs["kind"] == "function"}
    if "series" in inputs:
        for name, column in inputs["series"].items():
            if column.notna().any():
                data[f"the column {name!r}"] = column.dropna().to_frame()
                family = inputs["families"][name]["family"]
                # A Tweedie zero has a probability, where any other continuous value has a density.
                zeros = family == "Tweedie" and bool((column == 0).any())
                data[f"whether {name!r} is counted or measured"] = [family in ("Poisson", "Bernoulli"), zeros]
        options = inputs["options"]
        integrated = options["reml"] and sorted(options["estimate_mu"])
        data["the means that REML integrates out"] = integrated or None
    for name, part in inputs.get("observations", {}).items():
        if (used := part["weight"] > 0).any():
            years = part["years"][np.nonzero(used)[0]]
            order = np.argsort(years, kind="stable")
            data[f"the observations {name!r}"] = part["value"][used][order]
            data[f"the years of {name!r}"] = years[order]
            data[f"the weights of {name!r}"] = part["weight"][used][order]
    return data


def _priors(inputs: Mapping[str, Any]) -> dict[str, object]:
    """The nll includes the priors of the parameters, so they count as data do."""
    kinds = [name for name, value in inputs["priors"].items() if isinstance(value, str)]
    return {
        f"the prior of {name}": {
            path: np.ravel(value).astype(float) if isinstance(value, int | np.ndarray) else value
            for path, value in inputs["priors"].items()
            if path == name or path.startswith(f"{name}.")
        }
        for name in kinds
    }


def _measures(inputs: Mapping[str, Any]) -> dict[str, object]:
    parts = {
        f"whether {name!r} is counted or measured" if what.startswith("being") else f"the {what} of {name!r}": value
        for name, measure in inputs["measures"].items()
        for what, value in measure.items()
    }
    return parts | {f"the prior or penalty {name!r}": value for name, value in inputs["penalties"].items()}


def _same_setting(one: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    """For files without `measures`: whether both are the age-structured assessment, with the same compositions."""
    fields = one["assessment"], other["assessment"]
    known = all({"zeros", "random_ages", "data.spawning_time"} <= each.keys() for each in fields)
    return known and all(_OF_THE_MODEL & {*path.split(".")} for path in _unlike(*fields))


def _implied(fit: Fit) -> dict[str, object]:
    """For files without `measures`: what the Pearson residuals show of them."""
    if isinstance(fit, Detached):
        table = fit._saved.get("residuals")
    else:
        with warnings.catch_warnings(action="ignore"):
            table = residuals(fit, "pearson")
    parts: dict[str, object] = {}
    for name, rows in [] if table is None else table[table["source"] != "dsem"].groupby("variable"):
        mean, variance = rows["predicted"].to_numpy(), rows["sd"].to_numpy() ** 2
        if rows["bin"].notna().any() and rows["observed"].between(0, 1).all():
            with np.errstate(all="ignore"):
                sizes = pd.Series(mean * (1 - mean) / variance).groupby(rows["time"].to_numpy()).median()
            parts[f"the likelihood, sample sizes or weights of {name!r}"] = sizes.to_numpy()
            parts[f"the bins of {name!r}"] = rows["bin"].to_numpy(dtype=float)
        else:
            counted = any(np.allclose(variance, one, 1e-9, 0) for one in (mean, mean * (1 - mean)))
            parts[f"whether {name!r} is counted or measured"] = counted
    return parts | {"the treatment of empty bins": fit._inputs["assessment"].get("zeros")}
