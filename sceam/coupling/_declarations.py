"""Checks of what an assessment declares about itself, and of what it predicts."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Int

from .._errors import InputError, listed
from ..laplace.terms._declaration import Parameter
from ..laplace.terms._parameter_table import Table
from ._densities import check_distribution
from ._prediction import Observation, Prediction, Prior
from ._processes import Process


def series_of(name: str, process: Process) -> list[str]:
    if process.labels is None:
        return [name]
    names = [f"{name}[{label}]" for label in process.labels] if np.ndim(process.labels) == 1 else []
    if not names or len(set(names)) < len(names):
        raise InputError(f"The labels of the process {name!r} must be a list without repeats, such as its ages.")
    return names


def checked_sd(name: str, sd: Any, labels: int = 0) -> Parameter:
    """The sd of a process. It may cross zero during the search, unless a bound or prior gives its sign a meaning."""
    declared = sd if isinstance(sd, Parameter) else Parameter(sd, fixed=True)
    start, shapes = np.asarray(declared.start), {(), (labels,)} if labels else {()}
    usable = start.dtype.kind in "iuf" and {start.shape, np.shape(declared.fixed)} <= shapes and not declared.random
    if not (usable and np.all((start > 0) | ((start == 0) & declared.fixed))):
        each = f", or one for each of its {labels} labels" * bool(labels)
        raise InputError(f"The sd of the process {name!r} must be one number above 0{each}, not {declared.start!r}.")
    if (
        declared.prior is not None
        or np.isfinite(np.append(declared.lower, declared.upper)).any()
        or declared.shared is not None
    ):
        return dataclasses.replace(declared, lower=np.maximum(declared.lower, 0.0))
    return declared


def checked_dict(given: object, what: str, kind: type, *others: type) -> dict[str, Any]:
    kinds = kind, *others
    if not isinstance(given, Mapping) or not all(isinstance(k, str) and isinstance(v, kinds) for k, v in given.items()):
        each = "starting value or sceam.Parameter" if kind is object else f"sceam.{kind.__name__}"
        raise InputError(f"An assessment's {what} must be a dict with a {each} under each name.")
    return dict(given)


def checked_years(assessment: Any) -> Int[np.ndarray, " year"]:
    years = np.asarray(assessment.years)
    if (
        years.ndim != 1
        or not years.size
        or years.dtype.kind not in "iuf"
        or (years != int(years[0]) + np.arange(years.size)).any()
    ):
        raise InputError("An assessment's `years` must be consecutive whole numbers, such as np.arange(1990, 2024).")
    return years.astype(int)


def check_random(random: Table) -> None:
    wrong = (random.owner != np.arange(random.start.size)) | np.isfinite(random.lower) | np.isfinite(random.upper)
    if wrong.any():
        raise InputError(
            f"{listed(np.array(random.labels)[wrong])}: a random parameter cannot be fixed, shared or bounded."
        )


def check_prediction(prediction: object) -> None:
    if not isinstance(prediction, Prediction):
        raise InputError(f"predict must return a sceam.Prediction, not {type(prediction).__name__}.")
    if not isinstance(prediction.notes, list | tuple) or not all(isinstance(one, str) for one in prediction.notes):
        raise InputError("A Prediction's `notes` must be a list of sentences.")
    observations = checked_dict(prediction.observations, "observations", Observation)
    priors = checked_dict(prediction.priors, "priors", Prior)
    for name, part in (observations | priors).items():
        check_distribution(name, part.distribution)
    if both := observations.keys() & priors.keys():
        raise InputError(f"{listed(both)} names both an observation and a prior. Rename one.")


def check_rows(name: str, part: Observation, known: Int[np.ndarray, " year"]) -> None:
    """An observation, or a prior with years, has one of the `known` years for each row."""
    years, shape = np.asarray(part.years), np.shape(part.value)
    if years.ndim != 1 or years.shape != shape[:1]:
        raise InputError(f"{name!r} has {years.size} years but values of shape {shape}. Give one row for each year.")
    if (outside := ~np.isin(years, known)).any():
        raise InputError(f"{name!r} has rows for {listed(years[outside])}, outside the assessment's years.")


def check_data(name: str, part: Observation, moved: Observation) -> None:
    """`moved` is the same observation at other values of the parameters."""
    years, value = np.asarray(part.years), np.asarray(part.value, dtype=float)
    if not np.array_equal(value, moved.value, equal_nan=True):
        raise InputError(f"The values of {name!r} depend on the parameters, so they are not data. Make it a Prior.")
    if (infinite := np.isinf(value).any(axis=tuple(range(1, value.ndim)))).any():
        raise InputError(f"{name!r} is infinite in {listed(years[infinite])}: the log of 0? Mark gaps with NaN.")
