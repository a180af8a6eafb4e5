"""A column's cells as numbers, unless they could be read in two ways."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .._errors import InputError
from ._cells import is_gap, number_in
from ._layout import Column

_THOUSANDS = re.compile(r"[^0-9]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_NINES = re.compile(r"-99+(\.9+)?|999+(\.9+)?")


def values_of(numbers: Sequence[int], column: Column) -> Float[np.ndarray, " row"]:
    values = [number_in(cell) for cell in column.cells]
    for number, cell, value in zip(numbers, column.cells, values, strict=True):
        if value is None and not is_gap(cell):
            raise InputError(
                f"row {number}, column {column.name!r}: {str(cell)[:80]!r} is not a finite number. "
                "Write plain numbers, with no dates, units, notes or thousands separators, and NA for a gap."
                + " If the column is no variable, name the others in `columns`."
                * all(x is None for x in values)
            )
    return np.array(values, dtype=float)


def check_decimal_mark(numbers: Sequence[int], columns: Sequence[Column], separator: str) -> None:
    """Refuse a table in which a point or a comma might separate thousands."""
    marked: dict[str, list[tuple[str, str]]] = {".": [], ",": []}
    for column in columns:
        for number, cell in zip(numbers, column.cells, strict=True):
            if isinstance(cell, str) and (mark := re.search("[.,]", cell)) and number_in(cell) is not None:
                marked[mark[0]].append((cell, f"{cell!r} in row {number}, column {column.name!r}"))
    cure = "Save the table with one decimal mark and no thousands separators."
    if marked["."] and marked[","]:
        raise InputError(f"{marked['.'][0][1]} has a point but {marked[','][0][1]} has a comma. {cure}")
    # Spreadsheets separate columns with semicolons where the decimal mark is a comma.
    unexpected = marked["." if separator == ";" else ","]
    if unexpected and all(_THOUSANDS.fullmatch(cell) for cell, _ in unexpected):
        raise InputError(
            f"{unexpected[0][1]} could be a decimal or thousands. "
            "Save the table with commas between columns, decimal points and no thousands separators."
        )


def refuse_codes(numbers: Sequence[int], name: str, values: Float[np.ndarray, " row"], hint: str = "") -> None:
    """-999 and longer runs of nines are always suspect; -99, 999 and the like only far from the rest."""
    codes = [value for value in np.unique(values[np.abs(values) >= 99]) if _NINES.fullmatch(f"{value:.15g}")]
    others = np.abs(values[~np.isin(values, codes) & ~np.isnan(values)])
    for code in codes:
        if code <= -999 or abs(code) > 3 * others.max(initial=0):
            hint = hint or f"Write NA in its place, or pass missing=[{code:.15g}]."
            raise InputError(
                f"row {numbers[int(np.argmax(values == code))]}, column {name!r}: {code:.15g} looks like a "
                f"code for a missing value. {hint}"
            )
