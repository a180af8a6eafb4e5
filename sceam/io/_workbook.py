"""Workbooks to rows of cells."""

import collections
import io
import re
import warnings
import zipfile
from typing import Any

from .._collector import without_collecting
from .._errors import InputError
from .._limits import MOST_BYTES, MOST_CELLS
from ._cells import Cell, NoValue, Row, tidy

_PIVOT = re.compile(rb'<Relationship [^<>]*/pivotTable"[^<>]*/>|<pivotCaches>(?:<pivotCache [^<>]*/>)*</pivotCaches>')
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]{1,3}[0-9]{1,7}:[A-Z]{1,3}[0-9]{1,7})["']""")
# openpyxl would make every cell that a link spans.
_LINK = re.compile(rb"<(?:\w+:)?hyperlink\s[^<>]*/>")
# Only its type would pass a formula without a value for one whose value is the empty text.
_VALUELESS = re.compile(rb'\st="\w+"(?=[^<>]*+>\s*+<(?:\w+:)?f\b[^<>]*+>(?:[^<>]*+</(?:\w+:)?f>)?\s*+</(?:\w+:)?c>)')
# A program that cannot calculate stores 0 for each formula, and leaves the work to the next.
_UNCALCULATED = re.compile(rb'calcPr\s[^<>]*(?:fullCalcOnLoad="(?:1|true)"|calc(?:OnSave|Completed)="(?:0|false)")')
_NO_RESULT = NoValue(
    "it is a formula with no saved result. Recalculate and save the workbook in a spreadsheet program."
)
_NO_OWN_CELL = NoValue("it is merged with a number's cell. Unmerge them, and give each its value.")


@without_collecting()
def workbook_rows(content: bytes) -> dict[str, list[Row]]:
    """The rows that are not empty, for each visible sheet that has any."""
    import openpyxl  # slow to import, and seldom needed

    try:
        (has_formulas, uncalculated), content = _survey(content), _simplified(content)
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which hold no data
            values = openpyxl.load_workbook(io.BytesIO(content), data_only=True)
            formulas = openpyxl.load_workbook(io.BytesIO(content)) if has_formulas else values
        visible = [sheet for sheet in values.worksheets if sheet.sheet_state == "visible"]
        sheets = {sheet.title: _sheet_rows(sheet, formulas[sheet.title], uncalculated) for sheet in visible}
    except InputError:
        raise
    except Exception as error:  # a damaged file fails in the zip, XML or workbook layer, each in its own way
        raise InputError(f"it cannot be opened as a workbook ({error}). Save it as xlsx or CSV.") from None
    return {title: rows for title, rows in sheets.items() if rows}


def _survey(content: bytes) -> tuple[bool, bool]:
    """Whether a workbook has formulas, and whether it asks to have them calculated.

    Refuse one too large for openpyxl, which makes an object of every merged cell.
    """
    from openpyxl.utils.cell import range_boundaries

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
            raise InputError(f"the workbook unpacks to more than {MOST_BYTES // 2**20} MB. Save the table as CSV.")
        parts = b"".join(archive.read(name) for name in archive.namelist())
    count = 0
    for merged in _MERGED.findall(parts):
        left, top, right, bottom = range_boundaries(merged.decode())
        if (count := count + abs((right - left + 1) * (bottom - top + 1))) > MOST_CELLS / 10:
            raise InputError(f"the cells {merged.decode()} are merged. Unmerge them, or save the table as CSV.")
    return re.search(rb"<(\w+:)?f[\s/>]", parts) is not None, _UNCALCULATED.search(parts) is not None


def _simplified(content: bytes) -> bytes:
    """openpyxl would take seconds over a pivot table's own copy of the data. The cells that it shows stay."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive, zipfile.ZipFile(result := io.BytesIO(), "w") as copy:
        parts = {name: archive.read(name) for name in archive.namelist()}
        cut = {name: _PIVOT.sub(b"", part) for name, part in parts.items() if name.endswith((".rels", "workbook.xml"))}
        if not any(b'/pivotTable"' in part for part in cut.values()):  # else written in some other way, and needed
            parts |= cut
        for name, part in parts.items():
            copy.writestr(name, _VALUELESS.sub(b"", _LINK.sub(b"", part)) if name.endswith(".xml") else part)
    return result.getvalue()


def _sheet_rows(sheet: Any, formulas: Any, uncalculated: bool) -> list[Row]:
    if sheet.max_row * sheet.max_column > MOST_CELLS:
        raise InputError(f"sheet {sheet.title!r} spans {sheet.dimensions}. Copy the table to a new workbook.")
    # The public ways through a sheet make every empty cell, up to the last one that has a format.
    stored = sheet._cells
    cells = {at: _cell(cell.value) for at, cell in stored.items() if cell.value is not None}
    for at in _places_of_formulas(formulas):
        saved = stored.get(at)
        blank = saved is None or saved.value is None
        if (blank and getattr(saved, "data_type", "n") == "n") or (uncalculated and (blank or not saved.value)):
            cells[at] = _NO_RESULT
    # A number merged over several cells is stored in the first alone, and the others would pass for gaps.
    for merged in sheet.merged_cells.ranges:
        first, *others = merged.cells
        if isinstance(cells.get(first), float):
            cells |= dict.fromkeys(others, _NO_OWN_CELL)
    cells = {at: cell for at, cell in cells.items() if cell != ""}
    width = max((column for _, column in cells), default=0)
    rows = collections.defaultdict[int, list[Cell]](lambda: [""] * width)
    for (row, column), cell in cells.items():
        rows[row][column - 1] = cell
    return [Row(number, rows[number]) for number in sorted(rows)]


def _places_of_formulas(sheet: Any) -> set[tuple[int, int]]:
    """An array formula stands in the first of its cells alone."""
    from openpyxl.worksheet.cell_range import CellRange

    places = {at for at, cell in sheet._cells.items() if cell.data_type == "f"}
    count = 0
    for span in map(CellRange, sheet.array_formulae.values()):
        if (count := count + span.size["rows"] * span.size["columns"]) > MOST_CELLS / 10:
            raise InputError(f"sheet {sheet.title!r} has a formula over {span}. Save the table as CSV.")
        places.update(span.cells)
    return places


def _cell(value: object) -> Cell:
    return float(value) if isinstance(value, int | float) and not isinstance(value, bool) else tidy(str(value))
