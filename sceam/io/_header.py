"""Finding the header among rows of cells, and the rows of data below it."""

import re
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from .._errors import InputError
from .._time_steps import check_size
from ._cells import Cell, NoValue, Row, is_gap, is_number, is_text, number_in, text_in
from ._dates import is_date
from ._seasons import season_columns

TIME_NAMES = ("year", "time")
OTHER_YEAR_NAMES = ("yr", "yrs", "years", "yyyy", "yy")
NOTES = "note|remark|comment"
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


class Sections(NamedTuple):
    header: Row
    body: list[Row]
    units: Row | None = None
    notes: Sequence[Row] = ()  # among the data, or below them
    missing: Sequence[float] = ()  # as the file declares them


def plain_name(cell: Cell) -> str:
    """In lower case, and without the mark of a header that is written as a comment."""
    return text_in(cell).lstrip("#% ").lower()


def is_remark_name(name: str, words: str = f"{NOTES}|status|flag|source") -> bool:
    return re.fullmatch(rf"(.*[ _.])?({words})s?", name, re.IGNORECASE) is not None


def filled(row: Row) -> list[Cell]:
    return [cell for cell in row.cells if cell != ""]


def sections_of(rows: Sequence[Row], time: str | None, names: Sequence[str] | None, spaced: bool) -> Sections:
    """`names` stand for the header. Where the table is `spaced`, a title too has been split into words."""
    if not rows:
        raise InputError("there are no rows.")
    if names is None and (bare := _years_and_months(rows)):
        return bare
    time_names = TIME_NAMES if time is None else (time.lower(),)
    if names is not None:
        start = next((k for k, row in enumerate(rows) if _is_data(row, len(names), spaced)), len(rows))
        header, below = Row(0, list(names)), rows[start:]
    else:
        rows = _from_header(rows, time_names) if spaced else rows
        at = _header_position(rows, time_names)
        header, below = rows[at], rows[at + 1 :]
    check_size(1, len(filled(header)) - 1, "the")
    for cell in header.cells:
        if isinstance(cell, NoValue):
            raise InputError(f"row {header.number} has a cell without a name: {cell}")
    body = [row for row in below if not all(is_gap(cell) or not str(cell).strip("=_*") for cell in row.cells)]
    units = body.pop(0) if len(body) > 1 and _holds_units(body[0]) else None
    # A note has words alone where data have a number, or else it is marked as a comment.
    end, numbered = len(body), any(is_number(row.cells[0]) or is_date(row.cells[0]) for row in body[:10])
    while end > 1 and _is_footnote(body[end - 1], spaced, numbered):
        end -= 1
    notes = [row for k, row in enumerate(body) if k >= end or (numbered and _is_comment(row))]
    skipped = {row.number for row in notes}
    if not (body := [row for row in body if row.number not in skipped]):
        raise InputError(f"there are no data below {described(header)}.")
    if spaced and is_remark_name(text_in(header.cells[-1]), NOTES):
        body = [_with_one_remark(row, len(header.cells) - 1) for row in body]
    return Sections(header, body, units, notes)


def _with_one_remark(row: Row, at: int) -> Row:
    words = row.cells[at:]
    return Row(row.number, [*row.cells[:at], " ".join(map(text_in, words))]) if words and is_text(words[0]) else row


def described(header: Row) -> str:
    return f"the header in row {header.number}" if header.number else "the header that `names` gives"


def _is_comment(row: Row) -> bool:
    first = text_in(row.cells[0])
    return first.startswith("#") and not is_gap(first) and not first.endswith(("!", "?"))  # as #REF! and #NAME? do


def _is_footnote(row: Row, spaced: bool, numbered: bool) -> bool:
    cells = filled(row)
    if any(isinstance(cell, NoValue) for cell in cells) or text_in(cells[0])[0].isdigit() or is_date(cells[0]):
        return False
    if not spaced:
        return len(cells) == 1 and is_text(cells[0])
    figures = sum(is_number(cell) or is_date(cell) for cell in cells)
    return not figures or (numbered and (text_in(cells[0]).endswith(":") or sum(map(is_text, cells)) > 2 * figures))


def _holds_units(row: Row) -> bool:
    """ERDDAP, whose times are in UTC, writes 1 for a quantity without a unit."""
    cells = [cell for cell in row.cells if cell != "1" or "UTC" not in row.cells]
    return not any(is_number(cell) or is_date(cell) or isinstance(cell, NoValue) for cell in cells)


def _is_data(row: Row, width: int, spaced: bool) -> bool:
    cells = filled(row)
    if _starts_data(cells) and len(row.cells) > 1:
        return not spaced or len(cells) == width or not is_text(cells[1])
    return len(row.cells) == width and any(map(is_number, cells)) and not _is_comment(row)


def _years_and_months(rows: Sequence[Row]) -> Sections | None:
    """NOAA PSL's layout: the first and last year, each year with its 12 values, the code for a gap, and notes."""
    ends = [number_in(cell) or 0 for cell in filled(rows[0])]
    if len(ends) != 2 or not 1000 <= ends[0] <= ends[1] < ends[0] + len(rows) - 1:
        return None
    end = int(ends[1] - ends[0]) + 2
    if any(len(row.cells) != 13 or number_in(row.cells[0]) != ends[0] + k for k, row in enumerate(rows[1:end])):
        return None
    code = number_in(rows[end].cells[0]) if len(rows) > end and len(filled(rows[end])) == 1 else None
    notes = rows[end + (code is not None) :]
    if any(len(row.cells) > 1 and not any(map(is_text, row.cells)) for row in notes):
        return None
    header = Row(rows[0].number, ["year", *_MONTHS])
    return Sections(header, list(rows[1:end]), missing=[] if code is None else [code])


def _from_header(rows: Sequence[Row], time_names: Sequence[str]) -> Sequence[Row]:
    """Without the titles, if the last line that names the time and is as wide as the data can be told from them."""
    numeric = [row for row in rows[:1000] if any(map(is_number, row.cells))] or rows
    width = statistics.mode(len(row.cells) for row in reversed(numeric))
    width = max(width, *(len(row.cells) for row in numeric if not any(map(is_text, row.cells))), 0)
    found = None
    for k, row in enumerate(rows):
        cells = row.cells[1:] if row.cells[0] in ("#", "%") else row.cells
        names = {*map(plain_name, cells)} & {*time_names, *OTHER_YEAR_NAMES, "date"}
        if len(cells) == width - 1 and len(season_columns([*map(text_in, cells)])) == len(cells) > 1:
            names, cells = {"year"}, ["year", *cells]  # the years have no heading
        if names and len(cells) in (width, width - 1):
            if found is None or k > found[0] + 1 or _is_title(rows[found[0]], width):
                found = k, Row(row.number, [text_in(cells[0]).lstrip("#%"), *cells[1:]])
        elif 2 * sum(is_number(cell) or is_date(cell) for cell in cells) >= len(cells) == width:
            break
    return rows if found is None else [found[1], *rows[found[0] + 1 :]]


def _is_title(row: Row, width: int) -> bool:
    """Of two lines in a row that name the time, the second may be units. Then the first is as wide, and no sentence."""
    words = {*map(plain_name, row.cells)}
    return len(row.cells) != width or bool(words & {"by", "of", "per", "each", "and", "the", "in", "for"})


def _header_position(rows: Sequence[Row], time_names: Sequence[str]) -> int:
    """The header lies above every row that starts with a number, so no data can be skipped as a title."""
    numeric = (k for k, row in enumerate(rows) if _starts_data(filled(row)))
    end = next((k for k in numeric if len(rows[k].cells) > 1), len(rows))
    named = [k for k in range(end) if any(str(cell).lower() in time_names for cell in rows[k].cells)]
    # "Date" also heads a line of details about an export, so it counts only in a row that holds no date itself.
    named = named or [k for k in range(end) if _heads_dates(rows[k])]
    at = max(named, key=lambda k: len(filled(rows[k])), default=end - 1)
    if named and len(filled(rows[at])) >= len(filled(rows[end - 1])) / 2:
        return at
    if end == 0:
        raise InputError(
            f"row {rows[0].number} starts with a number. Put a row of column names above it, or give them in their "
            f"order, as in names={_likely_names(rows)}."
        )
    if end < len(rows) and (end == 1 or len(filled(rows[end - 2])) < max(2, len(filled(rows[end - 1])) - 1)):
        return end - 1
    if named := [k for k in range(end) if {*map(plain_name, rows[k].cells)} & {*time_names, *OTHER_YEAR_NAMES}]:
        return max(named, key=lambda k: len(filled(rows[k])))
    if end == len(rows):
        raise InputError(
            "no column is called year or time, and no row starts with a number. Name the time column with `time`, "
            "or if there is no header, all columns with `names`."
        )
    raise InputError(
        f"row {rows[end - 2].number} or row {rows[end - 1].number} could be the header. "
        "Keep one row of column names and call the time column year or time, or name it with `time`."
    )


def _likely_names(rows: Sequence[Row]) -> list[str]:
    repeats = len({row.cells[0] for row in rows}) < len(rows)
    monthly = repeats and all(len(row.cells) > 2 and number_in(row.cells[1]) in range(1, 13) for row in rows)
    times = ["year", "month"] if monthly else ["year"]
    return times + [f"x{k + 1}" for k in range(min(len(rows[0].cells) - len(times), 30))]


def _heads_dates(row: Row) -> bool:
    return any(str(cell).lower() == "date" for cell in row.cells) and not any(map(is_date, row.cells))


def _starts_data(cells: Sequence[Cell]) -> bool:
    """A date among other text may be that of the export, in a title."""
    return number_in(cells[0]) is not None or (is_date(cells[0]) and any(map(is_number, cells[1:])))
