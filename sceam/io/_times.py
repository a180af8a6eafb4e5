"""The time of each row: years, step numbers or dates."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from .._errors import InputError
from .._time_steps import coded_periods, months_of, periods_of, refuse_coded
from ._cells import Column, text_in
from ._dates import CURE, dates_in
from ._header import OTHER_YEAR_NAMES, TIME_NAMES, plain_name
from ._seasons import periods_of_parts
from ._values import refuse_codes, values_of


def times_of(
    numbers: Sequence[int],
    clock: Column,
    within: Sequence[Column],
    day_first: bool | None,
    real: bool | Collection[float],
) -> pd.Index:
    """A label for each row, in the order of the rows. With a month or season `within` it, the clock holds years."""
    if (dates := dates_in(numbers, clock.name, clock.cells, day_first)) is not None:
        return _periods(clock.name, np.array(dates, dtype="datetime64[s]"))
    times = values_of(numbers, clock)
    if np.isnan(times).any():
        raise InputError(f"row {numbers[int(np.isnan(times).argmax())]}, column {clock.name!r}: the time is missing.")
    refuse_codes(numbers, clock.name, times, real, hint="Give the time, or remove the row.")
    if not within and (coded := _coded(clock, times)) is not None:
        return coded
    _refuse_slips(numbers, clock.name, times)
    if within:
        periods = periods_of_parts(numbers, times, within[0])
        return _days(numbers, periods, within[1]) if within[1:] else periods
    whole = np.all((times % 1 == 0) & (np.abs(times) < 2**53))
    name = clock.name.lower() if clock.name.lower() in TIME_NAMES else clock.name or "time"
    return pd.Index(times.astype(np.int64) if whole else times, name=name)


def _periods(name: str, dates: np.ndarray) -> pd.Index:
    try:
        labels = periods_of(pd.DatetimeIndex(dates))
    except InputError as error:
        raise InputError(
            f"column {name!r}: {str(error).partition('. ')[0].lower()}. Give one date a year, quarter, "
            "month, week or day."
        ) from None
    return labels.rename("time") if isinstance(labels, pd.PeriodIndex) else labels.astype(np.int64).rename("year")


def _coded(clock: Column, times: Float[np.ndarray, " row"]) -> pd.Index | None:
    """Only the text can tell January in 1993.1 from October in 1993.10."""
    found = [re.fullmatch(r"([12][0-9]{3})[.,]([1-9]|1[0-2])", text_in(cell)) for cell in clock.cells]
    years, months = np.array([[int(part) for part in one.groups()] for one in found if one]).reshape(-1, 2).T
    if all(found) and {9, 10, 11} <= {*months.tolist()}:
        return months_of(years, months)
    try:
        if (periods := coded_periods(times)) is None:
            refuse_coded(times)
    except InputError as error:
        raise InputError(f"column {clock.name!r}: t{str(error)[1:]}") from None
    return periods


def _days(numbers: Sequence[int], months: pd.PeriodIndex, day: Column) -> pd.Index:
    days = values_of(numbers, day)
    for at in np.flatnonzero(~((days >= 1) & (days <= months.days_in_month) & (days % 1 == 0)))[:1]:
        raise InputError(f"row {numbers[at]}, column {day.name!r}: {days[at]:g} is not a day of {months[at]}.")
    starts = months.asfreq("D", "start").asi8
    return _periods(day.name, (starts + days.astype(int) - 1).astype("datetime64[D]").astype("datetime64[s]"))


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
    if plain_name(name) not in ("year", *OTHER_YEAR_NAMES):
        return
    if known[0] >= 0 and known[-1] == 99 and gaps[at] > max(20, known.size / 2):
        raise InputError(f"{place} looks like a year of two digits. Write all four.")
    if known.size > 2 and gaps[at] > max(500, 10 * (gaps.sum() - gaps[at])):
        raise InputError(f"{place} lies {gaps[at]:.15g} years from the others. Correct it, or remove the row.")
