"""A user's table to a data frame of time series."""

import os
import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from .._errors import InputError, listed, suggest
from ._cells import Row, delimited_rows, is_gap, number_in, workbook_rows
from ._layout import TIME_NAMES, Column, find_table
from ._text import decode, read_bytes

_THOUSANDS = re.compile(r"[^0-9]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_NINES = re.compile(r"-99+(\.9+)?|999+(\.9+)?")


def read_series(
    path: str | os.PathLike[str],
    *,
    time: str | None = None,
    sheet: str | None = None,
    missing: Collection[float] = (),
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV or xlsx table with a row for each time and a column for each variable.

    Commas, semicolons or tabs may separate the columns, and decimals may take a comma. Titles above the
    header, empty rows and R's row names are skipped. Blanks, `NA` and dashes are gaps. Whatever could be
    read in two ways is refused, with its row and column.

    Args:
        time: The time column. By default it is the one called year or time, in any letter case, or else
            the first, if that is whole numbers in order.
        sheet: The sheet of a workbook. By default it is the first, if no other holds such a table too.
        missing: Numbers that stand for a gap, such as -999.
        encoding: The code page of a text file, as for `read_text`.

    Returns:
        Floats, indexed by increasing time: integers where all times are whole. Absent times are not added.
    """
    name, content = os.fspath(path), read_bytes(path)
    text = None if content.startswith(b"PK\x03\x04") else decode(content, name, encoding)
    missing = np.atleast_1d(np.asarray(missing, dtype=float)).tolist()
    try:
        if text is None:
            return _from_workbook(workbook_rows(content), sheet, time, missing)
        if sheet is not None:
            raise InputError("there are no sheets, since it is a text file.")
        return _frame(*delimited_rows(text), time, missing)
    except InputError as error:
        raise InputError(f"In {name}, {error}") from None


def _from_workbook(
    sheets: dict[str, list[Row]], sheet: str | None, time: str | None, missing: Collection[float]
) -> pd.DataFrame:
    if not sheets:
        raise InputError("every sheet is empty.")
    if sheet is not None and sheet not in sheets:
        raise InputError(f"no sheet called {sheet!r} has data. {suggest(sheet, sheets)}")
    first, *others = sheets if sheet is None else [sheet]
    try:
        frame = _frame(sheets[first], "", time, missing)
    except InputError as error:
        hint = f" To read another sheet ({listed(others)}), pass sheet= or put it first." if others else ""
        raise InputError(f"sheet {first!r}, {error}{hint}") from None
    for other in others:
        try:
            _frame(sheets[other], "", time, missing)
        except InputError:
            continue
        raise InputError(f"sheets {first!r} and {other!r} both hold time series. Keep one, or pass sheet={first!r}.")
    return frame


def _frame(rows: Sequence[Row], separator: str, time: str | None, missing: Collection[float]) -> pd.DataFrame:
    if not rows:
        raise InputError("there are no rows.")
    numbers, clock, columns = find_table(rows, time)
    index = _index(numbers, clock)
    data = {column.name: _values(numbers, column) for column in columns}
    _check_decimal_mark(numbers, [clock, *columns], separator)
    for name, values in data.items():
        values[np.isin(values, list(missing))] = np.nan
        _refuse_codes(numbers, name, values)
    return pd.DataFrame(data, index=index).sort_index()


def _values(numbers: Sequence[int], column: Column) -> Float[np.ndarray, " row"]:
    values = [number_in(cell) for cell in column.cells]
    for number, cell, value in zip(numbers, column.cells, values, strict=True):
        if value is None and not is_gap(cell):
            raise InputError(
                f"row {number}, column {column.name!r}: {str(cell)[:80]!r} is not a finite number. "
                "Write plain numbers, with no dates, units, notes or thousands separators, and NA for a gap."
            )
    return np.array(values, dtype=float)


def _index(numbers: Sequence[int], clock: Column) -> pd.Index:
    times = _values(numbers, clock)
    seen: dict[float, int] = {}
    for number, time in zip(numbers, times.tolist(), strict=True):
        if np.isnan(time):
            raise InputError(f"row {number}, column {clock.name!r}: the time is missing.")
        if seen.setdefault(time, number) != number:
            raise InputError(
                f"rows {seen[time]} and {number}, column {clock.name!r}: {time:.15g} appears twice. "
                "Give one row for each time, and one column for each variable."
            )
    _refuse_codes(numbers, clock.name, times, hint="Give the time, or remove the row.")
    whole = np.all((times % 1 == 0) & (np.abs(times) < 2**53))
    name = clock.name.lower() if clock.name.lower() in TIME_NAMES else clock.name or "time"
    return pd.Index(times.astype(np.int64) if whole else times, name=name)


def _check_decimal_mark(numbers: Sequence[int], columns: Sequence[Column], separator: str) -> None:
    """Refuse a table in which a point or a comma might separate thousands."""
    marked: dict[str, list[tuple[str, str]]] = {".": [], ",": []}
    for column in columns:
        for number, cell in zip(numbers, column.cells, strict=True):
            if isinstance(cell, str) and not is_gap(cell) and (mark := re.search("[.,]", cell)):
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


def _refuse_codes(numbers: Sequence[int], name: str, values: Float[np.ndarray, " row"], hint: str = "") -> None:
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
