"""Checks shared by the functions that take a fit."""

import numbers
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._arguments import as_list
from .._errors import ConvergenceWarning, InputError, suggest
from ..dsem._dsem import DSEM
from ._result import Fit
from ._tables import dsem_of

Names = str | Iterable[str] | None


def fitted_dsem(fit: Fit, function: str) -> DSEM:
    dsem = dsem_of(fit.model)
    if dsem is None:
        raise InputError(f"{function} needs a graph. Fit a sceam.DSEM, or the result of sceam.couple.")
    return dsem


def columns_of(variables: Sequence[str], argument: str, names: Names) -> list[int]:
    """The places of one variable or several; None means all."""
    if names is None:
        return list(range(len(variables)))
    wanted = as_list(argument, names)
    if not wanted:
        raise InputError(f"`{argument}` is empty. Name a variable, such as {variables[0]!r}.")
    for name in wanted:
        if not isinstance(name, str) or name not in variables:
            raise InputError(f"`{argument}` names {name!r}, which is not a variable. {suggest(name, variables)}")
    return [variables.index(str(name)) for name in dict.fromkeys(wanted)]


def rows_of(dsem: DSEM, labels: Any) -> list[int]:
    """The rows of one time label or several."""
    times, rows = dsem.times, []
    for label in as_list("times", labels):
        if times.dtype.kind in "if" and isinstance(label, numbers.Real):
            # Months in decimal years are seldom typed to the last digit.
            found = np.flatnonzero(np.abs(times - label) < 0.01 * (times[1] - times[0]))
        else:
            found = np.flatnonzero(times.astype(str) == str(label))
        if not found.size:
            raise InputError(f"{label!r} is not a time of the model. Give labels from {times[0]} to {times[-1]}.")
        rows.append(int(found[0]))
    if not rows:
        raise InputError(f"`times` is empty. Give labels from {times[0]} to {times[-1]}.")
    return list(dict.fromkeys(rows))


def check_fit(fit: Fit, function: str) -> None:
    """Refuse what is not a fit, and warn the caller of a public function of one that has not converged."""
    if not isinstance(fit, Fit):
        raise InputError(f"{function} takes a fit, not a {type(fit).__name__}: sceam.{function}(sceam.fit(model)).")
    if not fit.converged:
        warnings.warn(fit.message, ConvergenceWarning, stacklevel=3)
