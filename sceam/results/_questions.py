"""Checks shared by the functions that ask a question of a fit's DSEM."""

import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._arguments import as_list
from .._errors import InputError, suggest
from ..dsem._dsem import DSEM
from ._fit import Fit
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
