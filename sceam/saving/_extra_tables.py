"""What plots need of a fit beyond its own tables. It takes the model to compute, so it is saved with the fit."""

import functools
import warnings
import weakref
from collections.abc import Callable
from typing import Any

import pandas as pd

from .._errors import ConvergenceWarning, InputError
from ..causal._total_effects import total_effects as _total_effects
from ..diagnostics.peels._run_peels import never_negative_series
from ..diagnostics.residuals._residuals import residuals as _residuals
from ..fitting._loaded import Detached
from ..fitting._result import Fit

MOST_VARIABLES = 40  # the table of all total effects grows with their square


def _kept(compute: Callable[[Fit], Any]) -> Callable[[Fit], Any]:
    """Compute once for each fit. None stands for what does not apply to it."""
    known: weakref.WeakKeyDictionary[Fit, Any] = weakref.WeakKeyDictionary()

    @functools.wraps(compute)
    def find(fit: Fit) -> Any:
        if isinstance(fit, Detached):
            return fit._saved.get(compute.__name__)
        if fit not in known:
            # Every output shows the verdict itself.
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                try:
                    known[fit] = compute(fit)
                except InputError:
                    known[fit] = None
        return known[fit]

    return find


@_kept
def total_effects(fit: Fit) -> pd.DataFrame | None:
    """Of a pulse. A moderated graph has none until a time or a value is chosen."""
    return _total_effects(fit) if 0 < len(fit._inputs.get("families", ())) <= MOST_VARIABLES else None


@_kept
def residuals(fit: Fit) -> pd.DataFrame | None:
    """The Pearson residuals of an assessment's observations."""
    if not fit._inputs.get("observations"):
        return None
    table = _residuals(fit, kind="pearson")
    return table[table["source"] != "dsem"].reset_index(drop=True)


@_kept
def positive(fit: Fit) -> list[str]:
    """The derived series that cannot be negative, whose intervals are therefore lognormal."""
    return sorted(never_negative_series(fit)) if fit._inputs["kind"] == "assessment" else []
