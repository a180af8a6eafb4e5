"""Monthly series to yearly covariates."""

import contextlib
import numbers
import warnings
from collections.abc import Iterable
from typing import Literal

import numpy as np
import pandas as pd

from .._errors import InputError, listed, suggest
from .._gap_codes import Real, real_of, users_level, warn_of_codes
from .._time_steps import check_size, coded_periods, periods_of
from ._seasons import months_named, stacked

_STATISTICS = ("mean", "sum", "min", "max")


def yearly(
    table: pd.DataFrame | pd.Series,
    months: int | str | Iterable[int | str] = "Jan-Dec",
    *,
    statistic: Literal["mean", "sum", "min", "max"] = "mean",
    year_of: Literal["last", "first"] = "last",
    min_months: int | None = None,
    real: Real = (),
) -> pd.DataFrame:
    """Reduce monthly or quarterly series to one value a year, over chosen months.

    A year that lacks one of the months is a gap, and a warning names those that have some but not all.

    Args:
        table: Indexed by months, quarters or their dates. Or year by month, with columns such as Jan or DJF, which
            gives one series called "value".
        months: In the order in which they pass: [12, 1, 2], "DJF" or "Dec-Feb" is a winter across the new year.
        statistic: "mean", "sum", "min" or "max". Each month counts alike, whatever its length.
        year_of: Whether such a winter belongs to the year of its last month, as is usual, or of its first.
        min_months: How many of the months are enough for a mean, a minimum or a maximum. By default all.
        real: Numbers that are data though they look like codes for a gap, as for `DSEM`.

    Returns:
        A table indexed by `year`.

    Example:
        monthly = pd.DataFrame({"sst": np.arange(24.0)}, index=pd.period_range("2023-01", periods=24, freq="M"))
        sceam.yearly(monthly, "Apr-Jun")
    """
    chosen = _months(months)
    for what, value, choices in (("statistic", statistic, _STATISTICS), ("year_of", year_of, ("last", "first"))):
        if not isinstance(value, str) or value not in choices:
            raise InputError(f"`{what}` cannot be {value!r:.60}. {suggest(value, choices)}")
    least = len(chosen) if min_months is None else min_months
    if not _is_whole(least, len(chosen)):
        raise InputError(f"`min_months` is a whole number from 1 to the {len(chosen)} chosen, not {least!r:.60}.")
    if statistic == "sum" and least < len(chosen):
        raise InputError("A sum over fewer months would be too small. Leave out `min_months`, or take the mean.")
    known = real_of(real, table)
    table = _by_period(table)
    length = 1 if table.index.freqstr == "M" else 3
    first, last = (table.index.asfreq("M", how) for how in ("start", "end"))
    quarters = [chosen[k : k + length] for k in range(0, len(chosen), length)]
    if length > 1 and not all((q[0] - first[0].month) % 3 == 0 and [*np.diff(q) % 12] == [1, 1] for q in quarters):
        raise InputError(
            f"The table is by quarter, such as {first[0]:%b} to {last[0]:%b}, so `months` must be whole quarters."
        )
    table, last = table[last.month.isin(chosen)], last[last.month.isin(chosen)]
    if table.empty:
        raise InputError(f"The table has no row in the months {listed(chosen)}. Choose others.")
    warn_of_codes(table, known, "the monthly data", "yearly")
    years = last.year + (last.month > chosen[-1]) if year_of == "last" else last.year - (last.month < chosen[0])
    groups = table.groupby(pd.Index(years, dtype=np.int64, name="year"))
    counts = groups.count() * length
    result = groups.agg(statistic).where(counts >= least)
    if short := [
        f"{name!r} in {listed(count.index[partial], 6)}"
        for name, count in counts.items()
        if (partial := (count > 0) & (count < least)).any()
    ]:
        cure = "" if statistic == "sum" else " To accept fewer months, set `min_months`."
        warnings.warn(f"Months are missing, which leaves a gap for {listed(short, 5)}.{cure}", stacklevel=users_level())
    result.attrs = {"real": known} if known else {}
    return result


def _is_whole(value: object, most: int) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool) and 1 <= int(value) <= most


def _months(given: int | str | Iterable[int | str]) -> list[int]:
    months: list[int] = []
    for one in given if isinstance(given, Iterable) and not isinstance(given, str) else [given]:
        found = months_named(one.strip()) if isinstance(one, str) else [int(one)] if _is_whole(one, 12) else None
        if not found or len(months := months + found) > 12:
            raise InputError(
                f'`months` takes up to 12 months, as in [12, 1, 2], "DJF" or "Dec-Feb", not {given!r:.60}.'
            )
    steps = np.diff(months) % 12
    if not months or not steps.all() or steps.sum() >= 12 or isinstance(given, set | frozenset):
        raise InputError(f"Give `months` once each, in the order in which they pass, as in [12, 1, 2], not {months}.")
    # [1, 2, 12] is more often a sorted winter than the two ends of one year.
    if months[0] == 1 and months[-1] == 12 and np.sum(steps > 1) == 1:
        split = int(steps.argmax()) + 1
        raise InputError(
            f"The months {months} would join two different winters. For one, write {months[split:] + months[:split]}."
        )
    return months


def _by_period(table: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """Floats, indexed by months or quarters."""
    if isinstance(table, pd.Series):
        table = table.to_frame("value" if table.name is None else table.name)
    if not isinstance(table, pd.DataFrame) or table.empty or table.columns.has_duplicates:
        raise InputError("`yearly` takes a DataFrame with monthly rows and distinct columns, as read_series gives.")
    check_size(*table.shape)
    times = table.index
    if isinstance(times, pd.MultiIndex) or times.hasnans:
        raise InputError("Every row needs one time label. Drop the rows without, and index the table by date.")
    if isinstance(times, pd.DatetimeIndex):
        yearly_dates = not isinstance(periods := periods_of(times), pd.PeriodIndex)
        table = table.set_axis(times.tz_localize(None).to_period("M") if yearly_dates else periods)
    elif times.dtype.kind in "iuf":
        if (coded := coded_periods(times.to_numpy(float))) is not None:
            table = table.set_axis(coded)
        else:
            with contextlib.suppress(InputError):
                table = stacked(table, "value")
    if not isinstance(table.index, pd.PeriodIndex) or not table.index.freqstr.startswith(("M", "Q")):
        raise InputError(
            f"`months` needs a table by month or quarter, or of year by month, but its times are {listed(times[:3])}. "
            "Write times such as 1993-01. For days or weeks, take table.resample('M').mean() first."
        )
    if table.index.has_duplicates:
        raise InputError(f"The table has more than one row for {table.index[table.index.duplicated()][0]}. Keep one.")
    for name, column in table.items():
        if not pd.api.types.is_numeric_dtype(column) or np.isinf(column.to_numpy(float, na_value=np.nan)).any():
            raise InputError(f"Column {name!r} must hold finite numbers, with NaN for gaps. Correct it, or drop it.")
    return table.astype(float)
