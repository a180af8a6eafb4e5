"""Text to rows of cells, which commas, semicolons, tabs or spaces separate."""

import csv
import io
import re

from .._errors import InputError
from .._limits import MOST_CELLS
from ._cells import Cell, Row, is_number, number_in, tidy

SPACES = " "
# A word in quotes, one of the numbers in -1.2-99.9, where a wide one has filled its column, or any other word.
_WORD = re.compile(r'"[^"]*+"(?!\S)|-?[0-9]*+\.[0-9]++(?=-[0-9]*+\.[0-9])|\S++')


def separators_of(text: str) -> list[str]:
    """The separators worth a try, in order. Where all fail, the last is the one to complain of."""
    if not text.strip():
        raise InputError("there is nothing: the file is empty, so no row has numbers.")
    _check_count(text.count("\n") + max(map(text.count, "\t;,")))
    if declared := _declared(text):
        return [declared[1]]
    lines = [line[:100_000] for line in text.split("\n", 500)[:500]]

    def rows_with_numbers(separator: str) -> int:
        rows = (line.split(separator) for line in lines if separator in line)
        return sum(any(number_in(tidy(cell).strip('"')) is not None for cell in row) for row in rows)

    # A tie goes against the comma, which may be a decimal mark.
    separator = max("\t;,", key=rows_with_numbers)
    delimited, spaced = rows_with_numbers(separator), sum(_is_spaced(line[:1000]) for line in lines)
    if not delimited and not spaced:
        raise InputError("no row has numbers in columns separated by commas, semicolons, tabs or spaces.")
    if spaced > delimited or (spaced == delimited and separator == ","):
        return [separator, SPACES] if delimited else [SPACES]
    # Tabs may stand among spaces, unless they mark empty cells.
    if spaced == delimited and separator == "\t" and not re.search(r"(^|\t) *+\t", text, re.MULTILINE):
        return [separator, SPACES, separator]
    return [separator]


def _declared(text: str) -> re.Match[str] | None:
    return re.match(r'"?sep=([^\n])"?\n', text, re.IGNORECASE)


def _check_count(cells: int) -> None:
    if cells > MOST_CELLS:
        raise InputError(f"there are more than {MOST_CELLS:,} cells, which is the limit.")


def _is_spaced(line: str) -> bool:
    words = _WORD.findall(line)
    marked = (word for word in words if re.search("[,;]", word) and not re.fullmatch('"[^"]*"', word))
    plain = all(is_number(word) and word.strip(",") == word for word in marked)
    return len(words) > 1 and plain and any(is_number(word.strip('"')) for word in words)


def delimited_rows(text: str, separator: str) -> list[Row]:
    """The rows that are not empty."""
    if declared := _declared(text):
        text = text[declared.end() - 1 :]
    elif separator == SPACES:
        return _spaced_rows(text)
    # The csv module rejects spaces after a closing quotation mark, as in a table aligned by hand.
    text = re.sub(rf'" ++(?={re.escape(separator)}|$)', '"', text, flags=re.MULTILINE)
    rows, number = [], 1
    try:
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
        for cells in reader:
            rows.append(Row(number, [tidy(cell) for cell in cells]))
            number = reader.line_num + 1
    except (csv.Error, ValueError) as error:
        raise InputError(f"row {number} cannot be split into cells ({error}). Check its quotes.") from None
    return [row for row in rows if any(row.cells)]


def _spaced_rows(text: str) -> list[Row]:
    if len(text) > 2 * MOST_CELLS:
        _check_count(text.count(" ") - text.count("  ") * 2)  # at least one for each lone space
    rows, full, count = [], list[tuple[int, int]](), 0
    for number, line in enumerate(text.split("\n"), 1):
        words = list(_WORD.finditer(line))
        _check_count(count := count + len(words))
        cells: list[Cell] = [tidy(word[0].strip('"')) for word in words]
        if any(cells) and is_number(cells[0]):
            spans = [word.span() for word in words]
            if len(spans) >= len(full):
                full = spans
            else:
                cells = _in_place(number, cells, spans, full)
        rows.append(Row(number, cells))
    return [row for row in rows if any(row.cells)]


def _in_place(number: int, cells: list[Cell], spans: list[tuple[int, int]], full: list[tuple[int, int]]) -> list[Cell]:
    """A short row may have blanks within it. They show only against a full row of aligned columns."""

    def widest_space(spans: list[tuple[int, int]]) -> int:
        return max((spans[k][0] - spans[k - 1][1] for k in range(1, len(spans))), default=0)

    if spans[-1][0] < full[len(spans) - 1][1] or widest_space(spans) <= widest_space(full) + 1:
        return cells
    at_end = {end: cell for (_, end), cell in zip(spans, cells, strict=True)}
    if not at_end.keys() <= {end for _, end in full}:
        raise InputError(f"row {number} has blanks whose columns are unclear. Write NA in each.")
    return [at_end.get(end, "") for _, end in full]
