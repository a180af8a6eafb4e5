"""The cells of a table, and the numbers in them."""

import math
import re
import unicodedata
from typing import NamedTuple

Cell = str | float
"""Text, or a number that a workbook stored as one."""

_NUMBER = re.compile(r"[+-]?(?:[0-9]++[.,]?[0-9]*+|[.,][0-9]++)(?:[eE][+-]?[0-9]++)?")
_GAP = re.compile(r"|na|n/a|#n/a|<na>|nan|null|none|\.|[-\u2010-\u2015\u2212]+", re.IGNORECASE)
GROUPED = re.compile(
    r"(?P<sign>[-+\u2013\u2212]?)(?P<whole>[1-9][0-9]{0,2}(?P<group>[.,' \u2019])[0-9]{3}(?:(?P=group)[0-9]{3})*+)"
    r"(?P<fraction>(?!(?P=group))[.,][0-9]++)?"
)
"""A number with its thousands set apart, such as 1,200.75, or one that could be, such as 1.200."""


class NoValue(str):
    """Stands in a workbook's cell whose value is not known. It is the problem and the cure."""


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet shows it
    cells: list[Cell]


class Column(NamedTuple):
    name: str
    cells: list[Cell]


def is_gap(cell: Cell) -> bool:
    return isinstance(cell, str) and _GAP.fullmatch(cell) is not None


def text_in(cell: Cell) -> str:
    """A stored number as a spreadsheet shows it: 2024, and not 2024.0."""
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def number_in(cell: Cell) -> float | None:
    """The finite number in a cell, taking a point or a comma for the decimal mark."""
    if isinstance(cell, str):
        if not cell.isascii():
            cell = re.sub("^\u2013", "-", cell).replace("\u2212", "-")
        if not _NUMBER.fullmatch(cell):
            return None
        cell = float(cell.replace(",", "."))
    return cell if math.isfinite(cell) else None


def is_number(cell: Cell) -> bool:
    """With thousands separators or without."""
    return number_in(cell) is not None or (isinstance(cell, str) and GROUPED.fullmatch(cell) is not None)


def is_text(cell: Cell) -> bool:
    return not is_number(cell) and not is_gap(cell)


def tidy(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).replace("\u200b", "").split())
