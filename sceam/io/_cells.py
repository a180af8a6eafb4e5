"""Delimited text and workbooks to rows of cells, and cells to numbers."""

import csv
import io
import math
import re
import unicodedata
import warnings
import zipfile
from typing import Any, NamedTuple

from .._errors import InputError
from .._limits import MOST_BYTES, MOST_CELLS
from .._start import without_collecting

Cell = str | float
"""Text, or a number that a workbook stored as one."""

_NUMBER = re.compile(r"[+-]?(?:[0-9]++[.,]?[0-9]*+|[.,][0-9]++)(?:[eE][+-]?[0-9]++)?")
_GAP = re.compile(r"|na|n/a|#n/a|<na>|nan|null|none|\.|[-\u2010-\u2015\u2212]+", re.IGNORECASE)
_PIVOT = re.compile(rb'<Relationship [^<>]*/pivotTable"[^<>]*/>|<pivotCaches>(?:<pivotCache [^<>]*/>)*</pivotCaches>')
_MERGED = re.compile(rb'mergeCell ref="([A-Z]{1,3}[0-9]{1,7}:[A-Z]{1,3}[0-9]{1,7})"')


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet shows it
    cells: list[Cell]


def is_gap(cell: Cell) -> bool:
    return isinstance(cell, str) and _GAP.fullmatch(cell) is not None


def text_in(cell: Cell) -> str:
    """A stored number as a spreadsheet shows it: 2024, and not 2024.0."""
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def number_in(cell: Cell) -> float | None:
    """The finite number in a cell, taking a point or a comma for the decimal mark."""
    if isinstance(cell, str):
        cell = re.sub("^[\u2013\u2212]", "-", cell).replace("\u2212", "-")
        if not _NUMBER.fullmatch(cell):
            return None
        cell = float(cell.replace(",", "."))
    return cell if math.isfinite(cell) else None


def delimited_rows(text: str) -> tuple[list[Row], str]:
    """The rows that are not empty, and the separator: the one that frees a number in the most rows."""
    if not text.strip():
        raise InputError("there is nothing: the file is empty, so no row has numbers.")
    if text.count("\n") + max(map(text.count, "\t;,")) > MOST_CELLS:
        raise InputError(f"there are more than {MOST_CELLS:,} cells, which is the limit.")
    if declared := re.match(r'"?sep=([^\n])"?\n', text, re.IGNORECASE):
        return _split(text[declared.end() - 1 :], declared[1]), declared[1]

    def rows_with_numbers(separator: str) -> int:
        lines = (line.split(separator) for line in text.split("\n", 500)[:500] if separator in line)
        return sum(any(number_in(_tidy(cell).strip('"')) is not None for cell in line) for line in lines)

    # A tie goes against the comma, which may be a decimal mark.
    separator = max("\t;,", key=rows_with_numbers)
    if not rows_with_numbers(separator):
        raise InputError("no row has numbers in columns separated by commas, semicolons or tabs.")
    return _split(text, separator), separator


def _split(text: str, separator: str) -> list[Row]:
    # The csv module rejects spaces after a closing quotation mark, as in a table aligned by hand.
    text = re.sub(rf'" ++(?={re.escape(separator)}|$)', '"', text, flags=re.MULTILINE)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    rows, number = [], 1
    try:
        for cells in reader:
            rows.append(Row(number, [_tidy(cell) for cell in cells]))
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"row {number} cannot be split into cells ({error}). Check its quotes.") from None
    return [row for row in rows if any(row.cells)]


def _tidy(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).replace("\u200b", "").split())


@without_collecting()
def workbook_rows(content: bytes) -> dict[str, list[Row]]:
    """The rows that are not empty, for each visible sheet that has any."""
    import openpyxl  # slow to import, and seldom needed

    try:
        has_formulas, content = _survey(content), _without_pivots(content)
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which hold no data
            values = openpyxl.load_workbook(io.BytesIO(content), data_only=True)
            formulas = openpyxl.load_workbook(io.BytesIO(content)) if has_formulas else values
    except InputError:
        raise
    except Exception as error:  # a damaged file fails in the zip, XML or workbook layer, each in its own way
        raise InputError(f"it cannot be opened as a workbook ({error}). Save it as xlsx or CSV.") from None
    visible = [sheet for sheet in values.worksheets if sheet.sheet_state == "visible"]
    sheets = {sheet.title: _sheet_rows(sheet, formulas[sheet.title]) for sheet in visible}
    return {title: rows for title, rows in sheets.items() if rows}


def _survey(content: bytes) -> bool:
    """Whether a workbook has formulas. Refuse one too large for openpyxl, which makes an object of every cell."""
    from openpyxl.utils.cell import range_boundaries

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
            raise InputError(f"the workbook unpacks to more than {MOST_BYTES // 2**20} MB. Save the table as CSV.")
        parts = b"".join(archive.read(name) for name in archive.namelist())
    for merged in _MERGED.findall(parts):
        left, top, right, bottom = range_boundaries(merged.decode())
        if (right - left + 1) * (bottom - top + 1) > MOST_CELLS / 10:
            raise InputError(f"the cells {merged.decode()} are merged. Unmerge them, or save the table as CSV.")
    return re.search(rb"<(\w+:)?f[\s/>]", parts) is not None


def _without_pivots(content: bytes) -> bytes:
    """openpyxl would take seconds over a pivot table's own copy of the data. The cells that it shows stay."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive, zipfile.ZipFile(result := io.BytesIO(), "w") as copy:
        for name in dict.fromkeys(archive.namelist()):
            part = archive.read(name)
            if name.endswith((".rels", "workbook.xml")):
                part = _PIVOT.sub(b"", part)
                if b'/pivotTable"' in part:  # written in some other way, and in need of its copy
                    return content
            copy.writestr(name, part)
    return result.getvalue()


def _sheet_rows(sheet: Any, formulas: Any) -> list[Row]:
    if sheet.max_row * sheet.max_column > MOST_CELLS:
        raise InputError(f"sheet {sheet.title!r} spans {sheet.dimensions}. Copy the table to a new workbook.")
    rows = [Row(k, [_cell(cell, formulas) for cell in row]) for k, row in enumerate(sheet.iter_rows(), 1)]
    # A number merged over several cells is stored in the first alone, and the others would pass for gaps.
    for merged in sheet.merged_cells.ranges:
        (top, left), *others = merged.cells
        if isinstance(rows[top - 1].cells[left - 1], float):
            for row, column in others:
                rows[row - 1].cells[column - 1] = "(a merged cell)"
    return [row for row in rows if any(cell != "" for cell in row.cells)]


def _cell(cell: Any, formulas: Any) -> Cell:
    if cell.value is None:
        uncalculated = cell.data_type == "n" and formulas.cell(cell.row, cell.column).data_type == "f"
        return "(a formula with no saved result)" if uncalculated else ""
    return float(cell.value) if type(cell.value) in (int, float) else _tidy(str(cell.value))
