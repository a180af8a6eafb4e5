"""The time of each row: years, step numbers or dates."""

import datetime
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from .._errors import InputError
from .._time_steps import periods_of
from ._cells import number_in
from ._dates import CURE, dates_in, month_named
from ._layout import TIME_NAMES, Column
from ._values import refuse_codes, values_of


def times_of(numbers: Sequence[int], clock: Column, month: Column | None, day_first: bool | None) -> pd.Index:
    """A label for each row, in the order of the rows. With `month`, the clock holds years."""
    if (dates := dates_in(numbers, clock.name, clock.cells, day_first)) is not None:
        try:
            labels = periods_of(pd.DatetimeIndex(np.array(dates, dtype="datetime64[s]")))
        except InputError as error:
            raise InputError(
                f"column {clock.name!r}: {str(error).partition('. ')[0].lower()}. Give one date a year, quarter, "
                "month, week or day."
            ) from None
        return labels.rename("time") if isinstance(labels, pd.PeriodIndex) else labels.astype(np.int64).rename("year")
    times = values_of(numbers, clock)
    if np.isnan(times).any():
        raise InputError(f"row {numbers[int(np.isnan(times).argmax())]}, column {clock.name!r}: the time is missing.")
    refuse_codes(numbers, clock.name, times, hint="Give the time, or remove the row.")
    _refuse_slips(numbers, clock.name, times)
    if month is not None:
        return _months(numbers, times, month)
    whole = np.all((times % 1 == 0) & (np.abs(times) < 2**53))
    name = clock.name.lower() if clock.name.lower() in TIME_NAMES else clock.name or "time"
    return pd.Index(times.astype(np.int64) if whole else times, name=name)


def _months(numbers: Sequence[int], years: Float[np.ndarray, " row"], month: Column) -> pd.Index:
    dates = []
    for number, year, cell in zip(numbers, years, month.cells, strict=True):
        value = number_in(cell) or month_named(str(cell))
        if value not in range(1, 13) or year % 1 or not 1 <= year <= 9999:
            raise InputError(
                f"row {number}, column {month.name!r}: {str(cell)[:80]!r} in {year:g} is not a month of a year. "
                "Write 1 to 12, or the English name."
            )
        dates.append(datetime.date(int(year), int(value or 0), 1))
    return pd.DatetimeIndex(np.array(dates, dtype="datetime64[s]"), name="time").to_period("M")


def _refuse_slips(numbers: Sequence[int], name: str, times: Float[np.ndarray, " row"]) -> None:
    """Times that would be read as long runs of gaps, though they mean something else."""
    known = np.unique(times)
    if known.size < 2:
        return
    gaps = np.diff(known)
    at = int(gaps.argmax())
    odd = known[at] if at + 1 < known.size - at - 1 else known[at + 1]
    place = f"row {numbers[int((times == odd).argmax())]}, column {name!r}: {odd:.15g}"
    if known[0] > 10_000 and known[-1] < 80_000 and (name.lower() == "date" or gaps.min() >= 28):
        raise InputError(f"{place} looks like a spreadsheet's number for a date. {CURE}")
    if name.lower() != "year":
        return
    if known[0] >= 0 and known[-1] == 99 and gaps[at] > max(20, known.size / 2):
        raise InputError(f"{place} looks like a year of two digits. Write all four.")
    if known.size > 2 and gaps[at] > max(500, 10 * (gaps.sum() - gaps[at])):
        raise InputError(f"{place} lies {gaps[at]:.15g} years from the others. Correct it, or remove the row.")
