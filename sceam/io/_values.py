"""A column's cells as numbers, unless they are remarks or codes for a gap."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Float

from .._errors import InputError, listed
from .._gap_codes import ALL_NINES, Real, among, as_written, likely_codes, real_of
from ._cells import Column, NoValue, is_gap, is_number, number_in, text_in
from ._header import is_remark_name

# A measurement with a unit, a bound or a mark, or a spreadsheet's error: it is to be corrected, and is no remark.
_SPOILT = re.compile(r"[^\w\s]{0,2} ?[0-9][0-9.,' ]*+(?:[^\w\s]{1,2}|\W{0,2}[^\W\d]{1,5})?|#[A-Z/0]++[!?]|[+-]?[Ii]nf")


def holds_remarks(column: Column) -> bool:
    """A column of text. Only under a heading such as Notes may numbers stand among it, since one word may be a slip."""
    cells = [cell for cell in set(column.cells) if not is_gap(cell)]
    if not cells or any(isinstance(cell, NoValue) for cell in cells):
        return False
    if is_remark_name(column.name):
        return not all(map(is_number, cells))
    return not any(map(is_number, cells)) and 2 * sum(bool(_SPOILT.fullmatch(text_in(x))) for x in cells) < len(cells)


def values_of(numbers: Sequence[int], column: Column) -> Float[np.ndarray, " row"]:
    values = [number_in(cell) for cell in column.cells]
    for number, cell, value in zip(numbers, column.cells, values, strict=True):
        if isinstance(cell, NoValue):
            raise InputError(f"row {number}, column {column.name!r}: {cell}")
        if value is None and not is_gap(cell):
            raise InputError(
                f"row {number}, column {column.name!r}: {str(cell)[:80]!r} is not a finite number. "
                "Write plain numbers, with no dates, units or notes, and NA for a gap."
                + " If the column is no variable, name the others in `columns`."
                * (2 * values.count(None) > len(values))
            )
    return np.array(values, dtype=float)


def gap_codes(values: Float[ArrayLike, "..."], real: Real = ()) -> list[float]:
    """Those of one quantity's values that look like a code for a gap, such as -999 or 99.99, and lie far from the rest.

    Args:
        values: The values, as an array.
        real: Numbers that are known to be data, or True for all.

    Example:
        sceam.io.gap_codes(np.array([4.1, 3.8, -999.0, 4.4]))
    """
    try:
        is_table = isinstance(values, pd.Series | pd.DataFrame)
        numbers = np.asarray(pd.DataFrame(values).astype(float) if is_table else values, dtype=float).ravel()
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"gap_codes takes numbers, with NaN for gaps, not {values!r:.60}.") from None
    return likely_codes(numbers, real_of(real, values))


def refuse_codes(
    numbers: Sequence[int], name: str, values: Float[np.ndarray, " row"], real: bool | Collection[float], hint: str = ""
) -> None:
    """In a file, -999 and longer runs of nines are suspect even among numbers of their size."""
    if real is True:
        return
    low = np.unique(values[values <= -999])
    nines = [value for value in low[~among(low, real or ())].tolist() if ALL_NINES.fullmatch(f"{value:.15g}")]
    if codes := list(dict.fromkeys([*likely_codes(values, real), *nines])):
        at = int(np.argmax(np.isin(values, codes)))
        every = listed(f"{as_written(code):.15g}" for code in codes)
        hint = hint or f"Write NA in its place, or pass missing=[{every}]."
        raise InputError(
            f"row {numbers[at]}, column {name!r}: {as_written(values[at]):.15g} looks like a code for a missing value. "
            f"{hint} If it is real, pass real=[{every}]."
        )
