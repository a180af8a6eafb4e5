"""A user's table to a data frame of time series."""

import dataclasses
import os
import re
import warnings
from collections.abc import Collection, Iterable, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from .._errors import InputError, listed, suggest
from .._files import FilePath
from .._gap_codes import Real, among, numbers_of, real_of, users_level
from .._limits import MOST_STEPS
from .._names import as_seen, names_of
from .._time_steps import TooLarge, check_size
from ._cells import Column, Row, is_text, text_in
from ._delimited import SPACES, delimited_rows, separators_of
from ._header import sections_of
from ._keys import arrange
from ._layout import Table, table_in
from ._marks import without_thousands
from ._seasons import stacked
from ._text import UNKNOWN, decode_in_part, read_bytes
from ._times import times_of
from ._values import refuse_codes, values_of
from ._workbook import workbook_rows

_HEAD = 50_000  # characters that show whether a long file is past a limit


@dataclasses.dataclass(frozen=True)
class _Options:
    time: str | None
    missing: tuple[float, ...]
    real: bool | tuple[float, ...]
    columns: list[str] | None
    names: list[str] | None
    names_from: list[str]
    values_from: str | None
    day_first: bool | None
    decimal: str | None


def read_series(
    path: FilePath,
    *,
    time: str | None = None,
    sheet: str | None = None,
    missing: Collection[float] = (),
    real: Real = (),
    encoding: str | None = None,
    columns: str | Iterable[str] | None = None,
    names: Iterable[str] | None = None,
    names_from: str | Iterable[str] | None = None,
    values_from: str | None = None,
    stack: str | None = None,
    day_first: bool | None = None,
    decimal: Literal[".", ","] | None = None,
) -> pd.DataFrame:
    """Read a text or xlsx table with a row for each time, or in long format for each time and variable.

    Commas, semicolons, tabs or spaces may separate the columns, and decimals may take a comma. Titles above the
    header, a row of units, empty rows and R's row names are skipped. Columns of remarks and lines of notes are set
    aside, and a warning lists them. Blanks, `NA` and dashes are gaps. Whatever could be read in two ways is refused,
    with its row and column.

    Args:
        path: A text file such as a CSV, or an xlsx workbook.
        time: The time column. By default it is the one called year or time, in any letter case, or else one of dates
            called date or month, or else the first, if that is dates or whole numbers in order.
        sheet: The sheet of a workbook. By default it is the first, if no other holds a table of its kind too.
        missing: Numbers that stand for a gap, such as -999.
        real: Numbers that are data though they look like such a code, or True for all.
        encoding: The code page of a text file, as for `read_text`.
        columns: The variables to read, in any letter case. The others may then hold anything.
        names: The names of all the columns, for a file without a header.
        names_from: In long format, the column of names, if it is not INDICATOR_NAME, variable or the like. The names in
            several columns are joined by "_".
        values_from: In long format, the column of values, if it is not DATA_VALUE or value.
        stack: A name under which a table of year by month or season becomes one series.
        day_first: Whether 01/02/2024 is in February, where the dates themselves do not show it.
        decimal: The decimal mark, where the numbers themselves do not show it. The other separates thousands.

    Returns:
        Floats, indexed by increasing time: integers where all times are whole or are dates a year apart, and
        pandas periods for other dates. Absent times are not added. Its `attrs` hold any `units`, what was
        `set_aside`, and what is `real`, so that a DSEM does not warn of that.

    Example:
        covariates = sceam.read_series("covariates.csv", columns=["sst", "prey"], missing=[-999])
    """
    content, name = read_bytes(path), os.fspath(path)
    for what, given in (("time", time), ("encoding", encoding), ("values_from", values_from), ("stack", stack)):
        if given is not None and not isinstance(given, str):
            raise InputError(f"`{what}` takes a name in quotes, not {given!r:.60}.")
    if decimal not in (None, ".", ","):
        raise InputError(f"`decimal` is '.' or ',', not {decimal!r:.60}.")
    text, doubt = (None, None) if content.startswith(b"PK\x03\x04") else decode_in_part(content, name, encoding)
    options = _Options(
        time,
        numbers_of("missing", missing),
        real_of(real),
        None if columns is None else list(dict.fromkeys(_names("columns", columns))),
        None if names is None else _names("names", names),
        _names("names_from", names_from),
        values_from,
        day_first,
        decimal,
    )
    if options.names is not None and (len(options.names) < 2 or not all(options.names)):
        raise InputError(f"`names` takes a name for each column, such as ['year', 'sst'], not {names!r:.60}.")
    try:
        if text is not None and sheet is not None:
            raise InputError("there are no sheets, since it is a text file.")
        frame = _from_workbook(workbook_rows(content), sheet, options) if text is None else _from_text(text, options)
        frame = frame if stack is None else stacked(frame, stack)
    except InputError as error:
        asked = [time, values_from, *(options.columns or ()), *options.names_from]
        if doubt and (UNKNOWN in str(error) or not all(str(one).isascii() for one in asked)):
            raise doubt from None
        raise InputError(f"In {name}, {error}") from None
    if doubt and UNKNOWN in "".join([*frame.columns, str(frame.index.name)]):
        raise doubt
    if aside := frame.attrs.get("set_aside"):
        warnings.warn(f"In {name}, these hold text and were set aside: {listed(aside, 40)}.", stacklevel=users_level())
    return frame


def _names(what: str, given: str | Iterable[str] | None) -> list[str]:
    if given is not None and not isinstance(given, Iterable):
        raise InputError(f"`{what}` takes names in quotes, not {given!r:.60}.")
    return [as_seen(str(one)) for one in names_of(given)]


def _from_text(text: str, options: _Options) -> pd.DataFrame:
    *others, last = separators_of(text)
    _check_length(text, last, options)
    for separator in others:
        try:
            table = _table(delimited_rows(text, separator), separator, options)
        except InputError:
            continue
        return _frame(table, separator, options)[0]
    return _frame(_table(delimited_rows(text, last), last, options), last, options)[0]


def _check_length(text: str, separator: str, options: _Options) -> None:
    """Refuse a table of numbers that is past a limit, before the time is spent on splitting all its rows."""
    if len(text) <= _HEAD:
        return
    head = text[: max(text.find("\n", _HEAD, 20 * _HEAD), _HEAD)]
    try:
        table = _table(delimited_rows(head, separator), separator, options)
    except TooLarge:
        raise
    except InputError:
        return
    if not options.names_from and not any(is_text(column.cells[0]) for column in table.columns):
        rows = len(table.numbers) + len(re.findall(r"\n[^\n0-9#]*+[0-9]", text[len(head) :]))
        _check_rows(rows)
        check_size(rows, len(options.columns or table.columns), "the")


def _check_rows(count: int) -> None:
    if count > MOST_STEPS:
        raise InputError(f"there are more than {MOST_STEPS:,} times, which is the limit.")


def _from_workbook(sheets: dict[str, list[Row]], sheet: str | None, options: _Options) -> pd.DataFrame:
    if not sheets:
        raise InputError("every sheet is empty.")
    if sheet is not None and sheet not in sheets:
        raise InputError(f"no sheet called {sheet!r} has data. {suggest(sheet, sheets)}")
    first, *others = sheets if sheet is None else [sheet]
    try:
        frame, raw = _frame(_table(sheets[first], "", options), "", options)
    except InputError as error:
        hint = f" To read another sheet ({listed(others)}), pass sheet= or put it first." if others else ""
        raise InputError(f"sheet {first!r}, {error}{hint}") from None
    for other in others:
        try:
            rival, other_raw = _frame(_table(sheets[other], "", options), "", options)
        except InputError:
            continue
        # A long or monthly sheet behind a yearly one is its raw material, and no rival.
        # Nor is one with remarks or units behind one without, which is a list of sources as often as not.
        if (raw or not other_raw) and rival.attrs.keys() <= frame.attrs.keys():
            raise InputError(
                f"sheets {first!r} and {other!r} both hold time series. Keep one, or pass sheet={first!r}."
            )
    return frame


def _table(rows: Sequence[Row], separator: str, options: _Options) -> Table:
    return table_in(sections_of(rows, options.time, options.names, separator == SPACES), options.time)


def _frame(table: Table, separator: str, options: _Options) -> tuple[pd.DataFrame, bool]:
    """The table, and whether it was raw: in long format, or by date."""
    numbers, sections = table.numbers, table.sections
    clock, within, known, is_long, aside = arrange(
        table, options.names_from, options.values_from, options.columns or ()
    )
    labels = known if options.columns is None else options.columns
    if not (variables := {label: known[_found(label, known)] for label in labels}):
        raise InputError(f"there is no column of numbers to read, besides {listed(['the time', *aside])}.")
    _check_rows(max(len(variable.rows) for variable in variables.values()))
    sources = {variable.column.name: variable.column for variable in variables.values()}
    clock, *plain = without_thousands(numbers, [clock, *sources.values()], separator, options.decimal)
    sources = {column.name: column for column in plain}
    times = times_of(numbers, clock, within, options.day_first, options.real)
    check_size(times.nunique(), len(variables), "the")
    if not is_long:
        _refuse_repeats(numbers, times, clock.name, "")

    series = {}
    for label, (column, rows) in variables.items():
        own, cells = [numbers[at] for at in rows], sources[column.name].cells
        if is_long:
            _refuse_repeats(own, times[rows], clock.name, label)
        values = values_of(own, Column(column.name, [cells[at] for at in rows]))
        values[among(values, [*options.missing, *sections.missing])] = np.nan
        refuse_codes(own, column.name, values, options.real)
        series[label] = pd.Series(values, times[rows] if is_long else times)
    frame = pd.DataFrame(series, index=times.unique().sort_values())

    units = sections.units.cells if sections.units else []
    units_of = dict(zip(sections.header.cells, units, strict=True)) if len(units) == len(sections.header.cells) else {}
    notes = {
        "units": {label: text_in(unit) for label, (c, _) in variables.items() if (unit := units_of.get(c.name))},
        "set_aside": [*aside, *(f"row {row.number}" for row in sections.notes)],
        "real": options.real,
    }
    frame.attrs = {key: value for key, value in notes.items() if value}
    return frame, is_long or isinstance(times, pd.PeriodIndex)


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
