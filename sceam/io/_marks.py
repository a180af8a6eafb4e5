"""Telling a decimal mark from a separator of thousands."""

import re
from collections.abc import Sequence

from .._errors import InputError
from ._cells import GROUPED, Cell, Column, number_in

_OTHER = {".": ",", ",": "."}
_CURE = "Save the table with one decimal mark and no thousands separators"


def without_thousands(
    numbers: Sequence[int], columns: Sequence[Column], separator: str, decimal: str | None
) -> list[Column]:
    """The columns with plain numbers. Refuse a table in which a point or a comma could be read in two ways.

    1,200.75 and 1,200,000 speak for themselves, and for 1,200 in their column. Elsewhere 1,200 has thousands if other
    columns show the decimal mark that goes with the separator, and its own has no decimals.
    """
    # Spreadsheets separate columns with semicolons where the decimal mark is a comma.
    usual = "," if separator == ";" else "."
    shown: dict[str, str] = {}  # a decimal mark, and the first cell that shows it
    doubtful: list[dict[str, str]] = []  # for each column, a mark that could be either, and the first such cell
    proven: list[set[str]] = []  # for each column, the marks seen to separate thousands
    has_decimals: list[bool] = []
    for column in columns:
        own, either, groups = dict[str, str](), dict[str, str](), set[str]()
        for number, cell in zip(numbers, column.cells, strict=True):
            if not isinstance(cell, str) or not (mark := "." if "." in cell else "," if "," in cell else ""):
                continue
            found, grouped = own, GROUPED.fullmatch(cell)
            if grouped and number_in(cell) is not None:
                found = either
            elif grouped:
                groups.add(grouped["group"])
                mark = grouped["fraction"][0] if grouped["fraction"] else _OTHER[grouped["group"]]
            elif number_in(cell) is None:
                continue
            if mark not in found:
                found[mark] = f"{cell!r} in row {number}, column {column.name!r}"
        shown = own | shown
        doubtful.append(either)
        proven.append(groups)
        has_decimals.append(bool(own))

    def clash(places: dict[str, str]) -> InputError:
        return InputError(f"{places['.']} has a point but {places[',']} has a comma. {_CURE}.")

    if decimal and _OTHER[decimal] in shown:
        raise InputError(f"{shown[_OTHER[decimal]]} does not go with decimal={decimal!r}. {_CURE}.")
    if len(shown) > 1:
        raise clash(shown)
    mark = decimal or next(iter(shown), usual)
    for either, groups, decimals in zip(doubtful, proven, has_decimals, strict=True):
        if (place := either.get(_OTHER[mark])) and not decimal and _OTHER[mark] not in groups:
            if decimals or mark in either:
                raise clash(either | shown)
            if mark not in shown or mark != usual or not separator:
                raise InputError(
                    f"{place} could be a decimal or thousands. Say which is the decimal mark: pass decimal='.' or "
                    "decimal=','."
                )
    return [Column(column.name, [_plain(cell, mark) for cell in column.cells]) for column in columns]


def _plain(cell: Cell, decimal: str) -> Cell:
    if isinstance(cell, str) and (found := GROUPED.fullmatch(cell)) and found["group"] != decimal:
        return found["sign"] + re.sub("[^0-9]", "", found["whole"]) + (found["fraction"] or "")
    return cell
