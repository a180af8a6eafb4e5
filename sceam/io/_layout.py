"""Finding the table among rows of cells: its header, its columns and its time."""

import re
import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._errors import InputError, suggest
from .._time_steps import check_size
from ._cells import Cell, Row, is_gap, number_in, text_in
from ._dates import is_date

TIME_NAMES = ("year", "time")
_DATE_NAMES = ("date", "month")
# What pandas and R's readr call a column of row names once they have read it.
_UNNAMED = re.compile(r"|Unnamed: 0|\.\.\.1")


class Column(NamedTuple):
    name: str
    cells: list[Cell]


def column_called(name: str, columns: Sequence[Column]) -> Column:
    for column in columns:
        if column.name == name:
            return column
    raise InputError(f"no column is called {name!r}. {suggest(name, (column.name for column in columns))}")


def find_table(rows: Sequence[Row], time: str | None) -> tuple[list[int], Column, list[Column]]:
    """The row numbers of the data, the time column and the other columns."""
    time_names = TIME_NAMES if time is None else (time.lower(),)
    at = _header_position(rows, time_names)
    check_size(1, len(_filled(rows[at])) - 1, "the")
    header, body = rows[at], [row for row in rows[at + 1 :] if not all(map(is_gap, row.cells))]
    if not body:
        raise InputError(f"there are no data below the header in row {header.number}.")
    columns = _columns(header, body, time_names)

    named = [column for column in columns if column.name.lower() in time_names]
    if time is not None and len(named) != 1:
        named = [column_called(time, columns)]
    if not named:
        named = [c for c in columns if c.name.lower() in _DATE_NAMES and any(map(is_date, c.cells))][:1]
    if len(named) > 1:
        raise InputError(
            f"both {named[0].name!r} and {named[1].name!r} could be the time. "
            f"Remove or rename one, or pass time={named[0].name!r}."
        )
    first = columns[0]
    if _UNNAMED.fullmatch(first.name) and len(columns) > 1:
        numbered = _are_row_numbers(first.cells) and _could_be_times(columns[1].cells)
        if numbered or (named and named[0] is not first):
            columns = columns[1:]
    if not named and not _could_be_times(columns[0].cells):
        raise InputError(
            f"no column is called year or time, and the first ({columns[0].name!r}) is not dates, or whole numbers "
            "in order, each once. Add a column called year or time, or give that name to the right one."
        )
    clock = named[0] if named else columns[0]
    others = [column for column in columns if column is not clock]
    if not others:
        raise InputError(f"there is no column besides {clock.name!r}.")
    if any(not column.name for column in others):
        raise InputError(f"the first column has values but no name in row {header.number}.")
    return [row.number for row in body], clock, others


def _filled(row: Row) -> list[Cell]:
    return [cell for cell in row.cells if cell != ""]


def _header_position(rows: Sequence[Row], time_names: Sequence[str]) -> int:
    """The header lies above every row that starts with a number, so no data can be skipped as a title."""
    numeric = (k for k, row in enumerate(rows) if _starts_data(_filled(row)))
    end = next((k for k in numeric if len(rows[k].cells) > 1), len(rows))
    named = [k for k in range(end) if any(str(cell).lower() in time_names for cell in rows[k].cells)]
    # "Date" also heads a line of details about an export, so it counts only in a row that holds no date itself.
    named = named or [k for k in range(end) if _heads_dates(rows[k])]
    at = max(named, key=lambda k: len(_filled(rows[k])), default=end - 1)
    if named and len(_filled(rows[at])) >= len(_filled(rows[end - 1])) / 2:
        return at
    if end == 0:
        raise InputError(f"row {rows[0].number} starts with a number. Put a row of column names above it.")
    if end == len(rows):
        raise InputError("no column is called year or time, and no row starts with a number.")
    if end > 1 and len(_filled(rows[end - 2])) >= max(2, len(_filled(rows[end - 1])) - 1):
        raise InputError(
            f"row {rows[end - 2].number} or row {rows[end - 1].number} could be the header. "
            "Keep one row of column names, and call the time column year or time."
        )
    return end - 1


def _heads_dates(row: Row) -> bool:
    return any(str(cell).lower() == "date" for cell in row.cells) and not any(map(is_date, row.cells))


def _starts_data(cells: Sequence[Cell]) -> bool:
    """A date among other text may be that of the export, in a title."""
    return number_in(cells[0]) is not None or (
        is_date(cells[0]) and any(number_in(cell) is not None for cell in cells[1:])
    )


def _columns(header: Row, body: Sequence[Row], time_names: Sequence[str]) -> list[Column]:
    names = [text_in(cell) for cell in header.cells]
    if all(len(row.cells) == len(names) + 1 for row in body) and _are_row_numbers([r.cells[0] for r in body]):
        # R's write.table leaves the row names out of the header.
        position = next((k for k, name in enumerate(names) if name.lower() in time_names), 0)
        if _could_be_times([row.cells[position + 1] for row in body]):
            if all(row.cells[-1] == "" for row in body):
                raise InputError(
                    f"each row has one cell more than the header in row {header.number}: either row names or "
                    "a separator at its end. Remove whichever it is."
                )
            names.insert(0, "")
    width = max(k for k, name in enumerate(names) if name) + 1
    usual = max(len(names), statistics.mode(len(row.cells) for row in body))
    for row in body:
        # Even where the extra cell is empty, a row that is longer than the rest may have slipped a column.
        if not width <= len(row.cells) <= usual or any(cell != "" for cell in row.cells[len(names) :]):
            raise InputError(
                f"row {row.number} has {len(row.cells)} cells, starting with {row.cells[0]!r}, but the "
                f"header in row {header.number} has {len(names)}. Give each row one cell for each column."
            )
    columns: list[Column] = []
    for k, name in enumerate(names):
        cells = [row.cells[k] if k < len(row.cells) else "" for row in body]
        if not name and all(cell == "" for cell in cells):
            continue
        if not name and columns:
            raise InputError(f"column {k + 1} has values but no name in row {header.number}.")
        if name and name in names[:k]:
            raise InputError(
                f"columns {names.index(name) + 1} and {k + 1} are both called {name!r} in row "
                f"{header.number}. Rename one."
            )
        columns.append(Column(name, cells))
    return columns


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
