"""An average of forecasts over fits is a mixture: each fit supplies its share of the draws."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from .._errors import InputError, listed
from ..diagnostics._compare import comparison
from ..fitting._result import Fit
from ..fitting._tables import times_with_data

Draws = Float[np.ndarray, "draw row"]


def _by_aic(fits: Mapping[str, Fit]) -> pd.Series:
    if failed := [repr(name) for name, fit in fits.items() if not fit.converged]:
        raise InputError(f"NOT CONVERGED: {listed(failed)}, which therefore has no AIC weight. Leave it out.")
    table, reason = comparison(fits)
    if reason:
        raise InputError(f"{reason} To average them all the same, give `weights`.")
    return table["weight"]


def _as_given(fits: Mapping[str, Fit], weights: Any) -> pd.Series:
    given = dict(weights) if isinstance(weights, Mapping | pd.Series) else {}
    sound = all(isinstance(one, numbers.Real) and 0 <= float(one) < math.inf for one in given.values())
    if given.keys() != fits.keys() or not sound or not any(given.values()):
        raise InputError(
            f"`weights` needs a number from 0 for each fit, and not all 0, as in {dict.fromkeys(fits, 1)}. "
            f"It is {weights!r:.80}."
        )
    return pd.Series({name: float(given[name]) for name in fits})


def shares_of(fits: Mapping[str, Fit], weights: Any, draws: int) -> pd.DataFrame:
    """By fit: its weight and its number of draws."""
    if not fits or not all(isinstance(name, str) and isinstance(one, Fit) for name, one in fits.items()):
        raise InputError("forecast takes a fit, or fits by name: sceam.forecast({'iid': first, 'causal': second}).")
    if not draws:
        raise InputError("An average over fits is a mixture of their forecasts, and needs draws: add draws=1000.")
    if len(ends := {times_with_data(one.model)[-1] for one in fits.values()}) > 1:
        raise InputError(f"The data of these fits end at different times ({listed(ends)}). Forecast each on its own.")
    shares = _by_aic(fits) if weights is None else _as_given(fits, weights)
    shares = (shares / shares.sum()).rename_axis("model")
    # In the order of the names, so that the order in which they were given cannot break a tie.
    limits = (shares.sort_index().cumsum() * draws).round().astype(int)
    return pd.DataFrame({"weight": shares, "draws": (limits - limits.shift(fill_value=0)).reindex(shares.index)})


def pooled(parts: Sequence[tuple[pd.DataFrame, Draws]]) -> tuple[pd.DataFrame, Draws]:
    """The labels of the rows that all forecasts have, and all their draws of those."""
    rows = [pd.MultiIndex.from_frame(table.filter(["scenario", "time", "variable"])) for table, _ in parts]
    shared = rows[0][np.all([rows[0].isin(own) for own in rows], axis=0)]
    if shared.empty:
        raise InputError("These fits forecast no variable in common. Give the same quantity the same name in each.")
    draws = [values[:, own.get_indexer(shared)] for own, (_, values) in zip(rows, parts, strict=True)]
    return shared.to_frame(index=False), np.vstack(draws)
