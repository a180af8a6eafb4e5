"""The parts of a year, by their names: months, running means such as DJF, and quarters."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from .._errors import InputError
from .._time_steps import months_of
from ._cells import Cell, Column, number_in, text_in
from ._dates import month_named

PART_NAMES = ("month", "mon", "mo", "mm", "season", "seas", "quarter", "qtr")
_INITIALS = "JFMAMJJASOND" * 2


def months_named(name: str) -> list[int] | None:
    """The months, in order, of March, DJF, DECJAN, Dec-Mar or Q1."""
    if month := month_named(name.removesuffix(".")):
        return [month]
    if quarter := re.fullmatch("Q([1-4])", name, re.IGNORECASE):
        first, count = 3 * int(quarter[1]) - 2, 3
    elif 2 <= len(name) <= 12 and name.upper() in _INITIALS:
        first, count = _INITIALS.index(name.upper()) + 1, len(name)
    else:
        ends = re.split(" ?[-/\u2013] ?", name) if len(name) != 6 else [name[:3], name[3:]]
        first, last = (month_named(end) or 0 for end in ends) if len(ends) == 2 else (0, 0)
        if not first or not last:
            return None
        count = (last - first) % 12 + 1
    return [(first + k - 1) % 12 + 1 for k in range(count)]


def seasons_named(names: Sequence[str]) -> list[list[int]] | None:
    """The months of each name, if all are months, or all are seasons of the same two or three months' length."""
    seasons = [season for name in names if (season := months_named(name))]
    lengths = {len(season) for season in seasons}
    return seasons if len(seasons) == len(names) and len(lengths) == 1 and max(lengths) <= 3 else None


def periods_in(years: Sequence[int] | np.ndarray, seasons: Sequence[Sequence[int]]) -> pd.PeriodIndex:
    """Seasons that divide the year are its quarters. Running means are dated by their middle month, or their second.

    That month is in the year given, so DJF and DECJAN begin in the year before, and NDJ ends in the next.
    """
    middles = np.array([season[len(season) // 2] for season in seasons])
    months = months_of(np.asarray(years, dtype=np.int64), middles)
    if len(seasons[0]) == 3 and np.unique(middles % 3).size == 1:
        return months.asfreq(("Q-JAN", "Q-NOV", "Q-DEC")[middles[0] % 3])
    return months


def is_part(column: Column) -> bool:
    """Whether a column says which part of the year a row is. Winter could be any months, and MA a place."""
    name, texts = column.name.lower(), [text_in(cell) for cell in set(column.cells)]
    if name in ("month", "quarter", "qtr"):
        return True
    if name in ("mon", "mo", "mm") and all(number_in(text) in range(1, 13) for text in texts):
        return True
    return seasons_named(texts) is not None and (
        name in PART_NAMES or not all(t[2:] == "" and t.isalpha() for t in texts)
    )


def periods_of_parts(numbers: Sequence[int], years: Float[np.ndarray, " row"], parts: Column) -> pd.PeriodIndex:
    quarters = parts.name.lower().startswith("q")

    def season_in(cell: Cell) -> list[int] | None:
        if (value := number_in(cell)) is None:
            return months_named(str(cell))
        return months_named(f"Q{value:g}") if quarters else [int(value)] if value in range(1, 13) else None

    known, seasons = {cell: season_in(cell) for cell in set(parts.cells)}, list[list[int]]()
    for number, year, cell in zip(numbers, years, parts.cells, strict=True):
        season = known[cell] or []
        if not 0 < len(season) == len((seasons or [season])[0]) <= 3 or year % 1 or not 1 <= year <= 9999:
            cure = (
                "quarter of a year. Write 1 to 4" if quarters else "month of a year. Write 1 to 12, or the English name"
            )
            raise InputError(f"row {number}, column {parts.name!r}: {str(cell)[:80]!r} in {year:g} is not a {cure}.")
        seasons.append(season)
    return periods_in(years, seasons)


def season_columns(names: Sequence[str]) -> dict[str, list[int]]:
    """The columns of a table of year by month or season, with their months. Others, such as a total, are left out."""
    by_length: dict[int, dict[str, list[int]]] = {}
    for name in names:
        if (season := months_named(name)) and len(season) <= 3:
            by_length.setdefault(len(season), {})[name] = season
    found = max(by_length.values(), key=len, default={})
    return found if len({season[0] for season in found.values()}) == len(found) > 1 else {}


def stacked(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """A table of year by month or season as one series, from its first value to its last."""
    names = [str(column) for column in table]
    seasons = season_columns(names)
    if not seasons and {str(month) for month in range(1, 13)} <= {column.lstrip("0") for column in names}:
        seasons = {column: [int(column)] for column in names if re.fullmatch("0?[1-9]|1[0-2]", column)}
    if not seasons or table.index.dtype.kind not in "iu" or not table.index.isin(range(1, 10_000)).all():
        raise InputError(
            "only a table with a row for each year and a column for each month or season, such as Jan or DJF, "
            "can be stacked."
        )
    values = table.set_axis(names, axis=1)[list(seasons)].to_numpy().ravel()
    times = periods_in(np.repeat(table.index, len(seasons)), list(seasons.values()) * len(table))
    series = pd.DataFrame({name: values}, index=times).sort_index()
    series = series.loc[series.first_valid_index() : series.last_valid_index()]
    series.attrs = dict(table.attrs)
    return series
