"""The columns of a table, and which of them is its time."""

import re
import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._errors import InputError, suggest
from .._time_steps import check_size
from ._cells import Cell, Column, Row, number_in, text_in
from ._dates import is_date, year_in
from ._header import NOTES, OTHER_YEAR_NAMES, TIME_NAMES, Sections, described, is_remark_name, plain_name
from ._seasons import season_columns

_DATE_NAMES = ("date", "month")
# What pandas and R's readr call a column of row names once they have read it.
_UNNAMED = re.compile(r"|Unnamed: 0|\.\.\.1")


class Table(NamedTuple):
    numbers: list[int]  # of the rows of data
    clock: Column
    columns: list[Column]  # the others
    sections: Sections


def column_called(name: str, columns: Sequence[Column]) -> Column:
    for column in columns:
        if column.name == name:
            return column
    raise InputError(f"no column is called {name!r}. {suggest(name, (column.name for column in columns))}")


def table_in(sections: Sections, time: str | None) -> Table:
    header, body = sections.header, sections.body
    time_names = TIME_NAMES if time is None else (time.lower(),)
    columns = _columns(header, body, time_names)

    named = [column for column in columns if column.name.lower() in time_names]
    if time is not None and len(named) != 1:
        named = [column_called(time, columns)]
    if not named:
        named = [c for c in columns if c.name.lower() in _DATE_NAMES and any(map(is_date, c.cells))][:1]
    if len(named) > 1:
        years, dates = sorted(named[:2], key=lambda column: column.name.lower() != "year")
        if len(named) > 2 or [*map(year_in, dates.cells)] != [number_in(cell) or 0 for cell in years.cells]:
            raise InputError(
                f"both {named[0].name!r} and {named[1].name!r} could be the time. "
                f"Remove or rename one, or pass time={named[0].name!r}."
            )
        named, columns = [dates], [column for column in columns if column is not years]
    first = columns[0]
    if _UNNAMED.fullmatch(first.name) and len(columns) > 1:
        numbered = _are_row_numbers(first.cells) and _could_be_times(columns[1].cells)
        if numbered or (named and named[0] is not first):
            columns = columns[1:]
    years_too = [column for column in columns if plain_name(column.name) in (*TIME_NAMES, *OTHER_YEAR_NAMES)]
    numbered = bool(_UNNAMED.fullmatch(columns[0].name)) and _are_row_numbers(columns[0].cells)
    if not named and numbered and len(years_too) == 1 and _are_years(years_too[0].cells):
        named, columns = years_too, columns[1:]
    if not named and not _could_be_times(columns[0].cells):
        if len(named := years_too) != 1:
            raise InputError(
                f"no column is called year or time, and the first ({columns[0].name!r}) is not dates, or whole "
                "numbers in order, each once. Call the right one year or time, or name it with `time`."
            )
        columns = columns[bool(_UNNAMED.fullmatch(columns[0].name)) :]
    clock = named[0] if named else columns[0]
    others = [column for column in columns if column is not clock]
    if not others:
        raise InputError(f"there is no column besides {clock.name!r}.")
    if any(not column.name for column in others):
        raise InputError(f"the first column has values but no name in row {header.number}.")
    return Table([row.number for row in body], clock, others, sections)


def _columns(header: Row, body: Sequence[Row], time_names: Sequence[str]) -> list[Column]:
    names = [text_in(cell) for cell in header.cells]
    if all(len(row.cells) == len(names) + 1 for row in body) and _are_row_numbers([r.cells[0] for r in body]):
        # R's write.table leaves the row names out of the header.
        position = next((k for k, name in enumerate(names) if name.lower() in time_names), 0)
        times = [row.cells[position + 1] for row in body]
        if _could_be_times(times) or (names[position].lower() in time_names and _are_years(times)):
            if all(row.cells[-1] == "" for row in body):
                raise InputError(
                    f"each row has one cell more than the header in row {header.number}: either row names or "
                    "a separator at its end. Remove whichever it is."
                )
            names.insert(0, "")
    width = max(k for k, name in enumerate(names) if name) + 1
    usual = max(len(names), statistics.mode(len(row.cells) for row in body))
    unfinished = _last_year(names, body)
    for row in body:
        short = len(row.cells) < width and row is not unfinished and not _lacks_a_remark(row, names[:width])
        # Even where the extra cell is empty, a row that is longer than the rest may have slipped a column.
        if short or len(row.cells) > usual or any(cell != "" for cell in row.cells[len(names) :]):
            raise InputError(
                f"row {row.number} has {len(row.cells)} cells, starting with {row.cells[0]!r:.80}, but "
                f"{described(header)} has {len(names)}. Give each row one cell for each column"
                + (", or if that is no header, name the columns with `names`." if row is body[0] else ".")
            )
    check_size(len(body), sum(map(bool, names)) - 1, "the")
    columns: list[Column] = []
    places: dict[str, int] = {}
    for k, name in enumerate(names):
        cells = [row.cells[k] if k < len(row.cells) else "" for row in body]
        if not name and all(cell == "" for cell in cells):
            continue
        if not name and columns:
            raise InputError(f"column {k + 1} has values but no name in row {header.number}.")
        if name and places.setdefault(name, k) != k:
            raise InputError(
                f"columns {places[name] + 1} and {k + 1} are both called {name!r} in {described(header)}. Rename one, "
                "or give all the columns other `names`."
            )
        columns.append(Column(name, cells))
    if not columns:
        raise InputError(f"there are no data below {described(header)}.")
    return columns


def _last_year(names: Sequence[str], body: Sequence[Row]) -> Row | None:
    """The row that may stop early, in a table of year by month. Any other short row may have been cut or slipped."""
    months = len(season_columns(names[1:])) or 12 * (list(names[1:]) == [str(month) for month in range(1, 13)])
    if not months or len(body) < 2:
        return None
    return max(body, key=lambda row: number_in(row.cells[0]) or 0)


def _lacks_a_remark(row: Row, names: Sequence[str]) -> bool:
    """Whether a short row lacks only a last column of notes. A note that has moved left is then refused as text."""
    return len(row.cells) == len(names) - 1 and is_remark_name(names[-1], NOTES)


def _are_years(cells: Sequence[Cell]) -> bool:
    return all(number_in(cell) in range(1700, 2300) for cell in set(cells))


def _are_row_numbers(cells: Sequence[Cell]) -> bool:
    numbers = [number_in(cell) for cell in cells]
    return any(numbers == list(range(start, start + len(cells))) for start in (0, 1))


def _could_be_times(cells: Sequence[Cell]) -> bool:
    """Whole numbers that run one way, or fill a range. Sorting by a column of counts would be a disaster."""
    if is_date(cells[0]):
        return True
    values = np.array([number_in(cell) for cell in cells], dtype=float)
    if not np.all(values % 1 == 0):
        return False
    steps = np.diff(values)
    return bool(np.all(steps > 0) or np.all(steps < 0) or np.all(np.diff(np.sort(values)) == 1))
