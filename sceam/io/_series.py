"""A user's table to a data frame of time series."""

import dataclasses
import os
from collections.abc import Collection, Iterable, Sequence

import numpy as np
import pandas as pd

from .._errors import InputError, listed, suggest
from .._files import FilePath
from .._limits import MOST_STEPS
from .._names import as_seen, names_of
from .._time_steps import check_size
from ._cells import Row, delimited_rows, workbook_rows
from ._layout import Column, find_table
from ._long import long_columns, rows_by_name
from ._text import decode, read_bytes
from ._times import times_of
from ._values import check_decimal_mark, refuse_codes, values_of


@dataclasses.dataclass(frozen=True)
class _Options:
    time: str | None
    missing: list[float]
    columns: list[str] | None
    names_from: str | None
    values_from: str | None
    day_first: bool | None


def read_series(
    path: FilePath,
    *,
    time: str | None = None,
    sheet: str | None = None,
    missing: Collection[float] = (),
    encoding: str | None = None,
    columns: str | Iterable[str] | None = None,
    names_from: str | None = None,
    values_from: str | None = None,
    day_first: bool | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV or xlsx table with a row for each time, or in long format for each time and variable.

    Commas, semicolons or tabs may separate the columns, and decimals may take a comma. Titles above the
    header, empty rows and R's row names are skipped. Blanks, `NA` and dashes are gaps. Whatever could be
    read in two ways is refused, with its row and column.

    Args:
        time: The time column. By default it is the one called year or time, in any letter case, or else one
            of dates called date or month, or else the first, if that is dates or whole numbers in order.
        sheet: The sheet of a workbook. By default it is the first, if no other holds a table of its kind too.
        missing: Numbers that stand for a gap, such as -999.
        encoding: The code page of a text file, as for `read_text`.
        columns: The variables to read, in any letter case. The others may then hold anything, such as notes.
        names_from: In long format, the column of names, if it is not INDICATOR_NAME, variable or the like.
        values_from: In long format, the column of values, if it is not DATA_VALUE or value.
        day_first: Whether 01/02/2024 is in February, where the dates themselves do not show it.

    Returns:
        Floats, indexed by increasing time: integers where all times are whole or are dates a year apart, and
        pandas periods for other dates. Absent times are not added.
    """
    content, name = read_bytes(path), os.fspath(path)
    text = None if content.startswith(b"PK\x03\x04") else decode(content, name, encoding)
    try:
        codes = np.atleast_1d(np.asarray(missing, dtype=float)).tolist()
    except (TypeError, ValueError):
        raise InputError(f"`missing` takes numbers, such as [-999], not {missing!r}. NA is always a gap.") from None
    wanted = None if columns is None else list(dict.fromkeys(as_seen(str(one)) for one in names_of(columns)))
    options = _Options(time, codes, wanted, names_from, values_from, day_first)
    try:
        if text is None:
            return _from_workbook(workbook_rows(content), sheet, options)
        if sheet is not None:
            raise InputError("there are no sheets, since it is a text file.")
        return _frame(*delimited_rows(text), options)[0]
    except InputError as error:
        raise InputError(f"In {name}, {error}") from None


def _from_workbook(sheets: dict[str, list[Row]], sheet: str | None, options: _Options) -> pd.DataFrame:
    if not sheets:
        raise InputError("every sheet is empty.")
    if sheet is not None and sheet not in sheets:
        raise InputError(f"no sheet called {sheet!r} has data. {suggest(sheet, sheets)}")
    first, *others = sheets if sheet is None else [sheet]
    try:
        frame, raw = _frame(sheets[first], "", options)
    except InputError as error:
        hint = f" To read another sheet ({listed(others)}), pass sheet= or put it first." if others else ""
        raise InputError(f"sheet {first!r}, {error}{hint}") from None
    for other in others:
        try:
            _, other_raw = _frame(sheets[other], "", options)
        except InputError:
            continue
        # A long or monthly sheet behind a yearly one is its raw material, and no rival.
        if raw or not other_raw:
            raise InputError(
                f"sheets {first!r} and {other!r} both hold time series. Keep one, or pass sheet={first!r}."
            )
    return frame


def _frame(rows: Sequence[Row], separator: str, options: _Options) -> tuple[pd.DataFrame, bool]:
    """The table, and whether it was raw: in long format, or by date."""
    if not rows:
        raise InputError("there are no rows.")
    numbers, clock, columns = find_table(rows, options.time)
    long = long_columns(columns, options.names_from, options.values_from)
    groups = rows_by_name(numbers, long[0]) if long else {"": list(range(len(numbers)))}
    # A column of months is part of the time only where the years alone do not tell the rows apart.
    repeats = any(len({clock.cells[at] for at in group}) < len(group) for group in groups.values())
    month = next((column for column in columns if column.name.lower() == "month" and repeats), None)
    if max(map(len, groups.values())) > MOST_STEPS:
        raise InputError(f"there are more than {MOST_STEPS:,} times, which is the limit.")
    times = times_of(numbers, clock, month, options.day_first)

    places = groups if long else {column.name: groups[""] for column in columns if column is not month}
    if not (names := list(places) if options.columns is None else [_found(name, places) for name in options.columns]):
        raise InputError("there is no variable to read, besides the time.")
    check_size(times.nunique(), len(names), "the")
    for name in names if long else [""]:
        _refuse_repeats([numbers[at] for at in groups[name]], times[groups[name]], clock.name, name)

    sources, data = {column.name: column for column in columns}, {}
    for name in names:
        source, own = long[1] if long else sources[name], [numbers[at] for at in places[name]]
        values = values_of(own, Column(source.name, [source.cells[at] for at in places[name]]))
        values[np.isin(values, options.missing)] = np.nan
        data[name] = own, source.name, values
    check_decimal_mark(numbers, [clock, *([long[1]] if long else map(sources.__getitem__, names))], separator)
    for entry in data.values():
        refuse_codes(*entry)
    series = {
        label: pd.Series(data[name][2], times[places[name]] if long else times)
        for label, name in zip(options.columns or names, names, strict=True)
    }
    index = times.unique().sort_values()
    return pd.DataFrame(series, index=index), bool(long) or isinstance(times, pd.PeriodIndex)


def _found(name: str, known: Collection[str]) -> str:
    alike = [name] if name in known else [one for one in known if one.casefold() == name.casefold()]
    if len(alike) != 1:
        raise InputError(f"no variable is called {name!r}. {suggest(name, known)}")
    return alike[0]


def _refuse_repeats(numbers: Sequence[int], times: pd.Index, clock: str, variable: str) -> None:
    if times.has_duplicates:
        time = times[times.duplicated()][0]
        first, second = (numbers[at] for at in np.flatnonzero(times == time)[:2])
        problem = f"rows {first} and {second}, column {clock!r}: {time} appears twice"
        if variable:
            raise InputError(f"{problem} for {variable!r}. Give one row for each time and variable.")
        raise InputError(f"{problem}. Give one row for each time, and one column for each variable.")
