"""States and expected data at the fitted parameters, given the fitted data or others."""

import numpy as np
import pandas as pd

from .. import _gap_codes
from .._arguments import check_choice
from .._errors import InputError, listed, suggest
from ..dsem import _data
from ..dsem._dsem import DSEM
from ..dsem._families import LINKS, Family
from ..dsem._specification import with_time_index
from ..fitting._at_estimates import solve_at
from ..fitting._fit_arguments import check_fit
from ..fitting._result import Fit
from ..fitting._tables import dsem_of
from ..fitting._variants import with_dsem


def _on_times_of(dsem: DSEM, table: pd.DataFrame) -> pd.DataFrame:
    """The table with rows of gaps added until it spans the DSEM's times, whose labels it takes."""
    times = dsem.times
    labels = _data.spelt_like(times, table.index)
    if labels.dtype == times.dtype or not any(isinstance(one, pd.PeriodIndex) for one in (labels, times)):
        if not isinstance(labels, pd.PeriodIndex | pd.MultiIndex) and labels.dtype.kind not in "iuf":
            table = _data.on_steps(table)  # reads numbers held as text, and refuses the rest
            labels = table.index
        table = table.set_axis(labels)
        blank = pd.DataFrame(np.nan, index=times[~times.isin(labels)], columns=table.columns)
        table = _data.on_steps(pd.concat([table, blank]) if len(blank) else table)
        if (np.diff(table.index.get_indexer(times)) == 1).all():
            return table
    raise InputError(
        f"The new data (from {labels[0]}) are not on the time steps of the fit ({listed(times, 3)}). "
        "Index them in the same way."
    )


def with_new_data(dsem: DSEM, data: pd.DataFrame) -> DSEM:
    """The same process, observed by `data` alone, over its own times and any others of theirs."""
    table = _data.as_table(with_time_index(data, dsem.sem))
    if isinstance(table.index, pd.MultiIndex):
        raise InputError("Every row of the new data needs one time label. Use data.set_index('year').")
    for name in table:
        if name not in dsem.variables:
            raise InputError(
                f"The new data have a column {name!r}, which the model lacks. {suggest(name, dsem.variables)}"
            )
    if missing := [name for name, column in dsem.data.items() if column.notna().any() and name not in table]:
        raise InputError(f"The new data lack {listed(missing)}. To predict without a column, fill it with NaN.")
    table = _on_times_of(dsem, table).reindex(columns=list(dsem.variables))
    if table.index[0] != dsem.times[0] and dsem._settings["estimate_delta0"]:
        raise InputError(
            f"delta0 was estimated for {dsem.times[0]}, so the process cannot start in {table.index[0]}. "
            "Drop the earlier rows, or fit again with them."
        )
    changed = dsem._replace(data=table)
    _gap_codes.warn_of_codes(table, _gap_codes.real_of(dsem._real, data), "the new data", "DSEM", dsem.data)
    return changed


def as_response(family: Family, states: np.ndarray, errors: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.column_stack([family.mean(states, np), LINKS[family.link].slope(states) * errors])


def predict(fit: Fit, data: pd.DataFrame | None = None, *, scale: str = "state") -> pd.DataFrame:
    """The states at the fitted parameters, laid out like `fit.states`. Nothing is estimated again.

    Standard errors include the uncertainty in the parameters, but not the noise of a new observation.

    Args:
        fit: The result of `sceam.fit`.
        data: A table that takes the place of the DSEM's data, with other gaps, values or times. To add to the fitted
            data, include them. The result covers the fitted times and these. An assessment's own data stay, and means
            that REML integrated out are held like the other parameters.
        scale: "state", or "response" for the inverse link of each state with its delta-method error.

    Example:
        warm = covariates.reindex(range(1990, 2026))
        warm.loc[2025, "sst"] = 1.5
        sceam.predict(fit, warm).query("time == 2025")
    """
    check_choice("scale", scale, ("state", "response"))
    check_fit(fit, "predict")
    dsem = dsem_of(fit.model)
    if data is not None:
        if dsem is None:
            raise InputError("New data take the place of a DSEM's, and this fit has none. Leave `data` out.")
        dsem = with_new_data(dsem, data)
        fit = solve_at(fit, with_dsem(fit.model, dsem))
    table = fit.states
    if dsem and scale == "response":
        columns, steps = ["estimate", "std_error"], len(dsem.times)
        values = table[columns].to_numpy(copy=True)
        for rows, family in zip(np.arange(dsem._values.size).reshape(-1, steps), dsem._families.values(), strict=True):
            values[rows] = as_response(family, *values[rows].T)
        table[columns] = values
    return table
