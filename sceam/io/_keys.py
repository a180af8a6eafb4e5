"""Which rows and which column hold each variable, where a time may have a row for each name, area or month."""

import collections
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from .._errors import InputError
from .._limits import MOST_VARIABLES
from .._time_steps import check_size
from ._cells import Column, NoValue, is_gap, is_number, is_text, number_in, text_in
from ._dates import is_date, year_in
from ._header import is_remark_name
from ._layout import Table, column_called
from ._seasons import PART_NAMES, is_part
from ._values import holds_remarks

_NAMES = ("indicator_name", "indicator", "variable", "series", "name")
_VALUES = ("data_value", "value")
_MOST_KEYS = 12  # that are searched for those which tell the rows apart


class Variable(NamedTuple):
    column: Column
    rows: list[int]  # positions among the rows of data


class Arrangement(NamedTuple):
    clock: Column
    within: list[Column]  # the month, season or quarter, and then the day, where the clock holds years
    variables: dict[str, Variable]
    is_long: bool
    set_aside: list[str]


def arrange(table: Table, names_from: Sequence[str], values_from: str | None, wanted: Sequence[str]) -> Arrangement:
    """Other columns join the time or the names only as far as the rows cannot be told apart without them."""
    numbers, clock, columns = table.numbers, table.clock, table.columns
    keys, values = _declared(columns, names_from, values_from)
    rest = [column for column in columns if not _among(column, [*keys, *values])]
    within: list[Column] = []
    if _repeats([clock, *keys]):
        clock, within, rest = _finer_time(clock, keys, rest)
    if _repeats([clock, *within, *keys], _rows_wanted(keys, wanted)):
        keys = keys + _further_keys(table, [clock, *within], keys, rest)
        rest = [column for column in rest if not _among(column, keys)]
    if values and not keys:
        raise _unclear()
    if keys and not values:
        values = [column for column in rest if column.name.lower() in _VALUES]
    remarks = [column for column in rest if holds_remarks(column)]
    aside = [] if values or wanted else [column.name for column in remarks]
    values = values or [column for column in rest if (wanted and not keys) or not _among(column, remarks)]
    if not keys:
        every = list(range(len(numbers)))
        return Arrangement(clock, within, {column.name: Variable(column, every) for column in values}, False, aside)
    variables, groups = {}, _rows_by_name(numbers, keys)
    for column, (key, rows) in itertools.product(values, groups.items()):
        bare = len(values) == 1 and (values_from is not None or "value" in column.name.lower())
        if (name := "_".join(key if bare else (column.name, *key))) in variables:
            raise InputError(f"two variables would both be called {name!r}. Rename one in the column {keys[0].name!r}.")
        variables[name] = Variable(column, rows)
        if len(variables) > MOST_VARIABLES and not wanted:
            check_size(1, len(values) * len(groups), "the")
    return Arrangement(clock, within, variables, True, aside)


def _among(column: Column, columns: Iterable[Column]) -> bool:
    return any(column is other for other in columns)


def _unclear() -> InputError:
    return InputError(
        "the table is in long format, but it is not clear which column has the names and which the values. "
        "Set both names_from and values_from."
    )


def _declared(
    columns: Sequence[Column], names_from: Sequence[str], values_from: str | None
) -> tuple[list[Column], list[Column]]:
    """The columns of names and the column of values, as far as the options or the usual headings give them."""
    values = [column for column in columns if column.name.lower() in _VALUES]
    values = values if values_from is None else [column_called(values_from, columns)]
    keys = [column_called(name, columns) for name in names_from]
    if not keys and values:
        keys = [column for column in columns if column.name.lower() in _NAMES and any(map(is_text, column.cells))]
        if len(keys) > 1:
            raise _unclear()
    if not keys and values_from is None:
        return [], []
    if len(values) > 1:
        raise _unclear()
    return keys, values


def _repeats(columns: Sequence[Column], rows: Sequence[int] | None = None) -> int:
    """How many rows are like an earlier one in these columns."""
    cells = list(zip(*(column.cells for column in columns), strict=True))
    cells = cells if rows is None else [cells[at] for at in rows]
    return len(cells) - len(set(cells))


def _rows_wanted(keys: Sequence[Column], wanted: Sequence[str]) -> list[int] | None:
    """The rows of the chosen variables, if the keys so far name them all. The other rows may then repeat."""
    names = ["_".join(map(text_in, key)).casefold() for key in zip(*(key.cells for key in keys), strict=True)]
    chosen = {name.casefold() for name in wanted}
    return [at for at, name in enumerate(names) if name in chosen] if chosen and chosen <= set(names) else None


def _finer_time(clock: Column, keys: list[Column], rest: list[Column]) -> tuple[Column, list[Column], list[Column]]:
    """The clock, what divides its years, and the other columns, without those that only repeat the time."""
    parts = [column for column in rest if is_part(column)]
    parts.sort(key=lambda column: (*PART_NAMES, plain := column.name.lower()).index(plain))
    years = [number_in(cell) or 0 for cell in clock.cells]
    dates = [column for column in rest if is_date(column.cells[0]) and [*map(year_in, column.cells)] == years]
    spent = [*parts[:1], *filter(holds_remarks, parts), *dates]
    rest = [column for column in rest if not _among(column, spent)]
    within = [] if is_date(clock.cells[0]) else parts[:1]
    if _repeats([clock, *within, *keys]):
        # A survey of each area once a year is yearly, in whichever month it fell.
        if any(_is_key(column) and not _repeats([clock, *keys, column]) for column in rest):
            return clock, [], rest
        within += [column for column in rest if column.name.lower() in ("day", "dd", "dy")][: len(within)]
    if dates and (not within or _repeats([clock, *within, *keys]) > _repeats([dates[0], *keys])):
        return dates[0], [], [column for column in rest if not _among(column, within)]
    return clock, within, [column for column in rest if not _among(column, within)]


def _is_key(column: Column) -> bool:
    """Text that recurs, under a heading that is not one of remarks."""
    recurs = 1 < len(set(column.cells)) <= len(column.cells) / 2
    return recurs and not is_remark_name(column.name) and holds_remarks(column)


def _further_keys(table: Table, times: list[Column], keys: list[Column], rest: list[Column]) -> list[Column]:
    """The keys that the rows still need. One is taken if no other would do; for more, the message names them."""
    varying = [column for column in rest if 1 < len(set(column.cells)) <= len(column.cells) / 2]
    texts = [c for c in varying if any(map(is_text, c.cells)) and not is_remark_name(c.name)]
    texts = [column for column in texts if holds_remarks(column) or not any(map(is_gap, column.cells))]
    named = [] if keys else [column for column in texts if column.name.lower() in (*_NAMES, "var")][:1]
    known = [*times, *keys, *named]
    # A slip repeats a row or two, and a key most of them.
    if 3 * _repeats([*times, *keys]) < len(table.numbers) and not keys:
        return []
    if not _repeats(known):
        return named
    codes = [c for c in varying if all(is_number(x) and (number_in(x) or 0) % 1 == 0 for x in set(c.cells))]
    others = [column for column in [*texts, *codes] if not _among(column, named)][:_MOST_KEYS]
    if _repeats([*known, *others]):
        return named
    enough = [column for column in others if not _repeats([*known, column])]
    if len(worded := [column for column in enough if holds_remarks(column)]) == 1:
        return named + worded
    needed = enough[:1] or others
    for column in sorted(needed, key=lambda column: (_among(column, texts), -max(map(len, map(str, column.cells))))):
        if not _repeats([*known, *(fewer := [other for other in needed if other is not column])]):
            needed = fewer
    raise InputError(
        f"column {times[0].name!r} has several rows for a time. If each is another variable, pass "
        f"names_from={[column.name for column in [*keys, *named, *needed]]}, the columns that tell them apart."
    )


def _rows_by_name(numbers: Sequence[int], keys: Sequence[Column]) -> dict[tuple[str, ...], list[int]]:
    """The positions of each variable's rows, with the variables in order of appearance."""
    for key in keys:
        spellings: dict[str, tuple[str, int]] = {}
        for number, cell in zip(numbers, key.cells, strict=True):
            name, place = text_in(cell), f"row {number}, column {key.name!r}"
            if isinstance(cell, NoValue):
                raise InputError(f"{place}: {cell}")
            if is_gap(name):
                raise InputError(f"{place}: the name of the variable is missing. Write it in every row.")
            first, row = spellings.setdefault(name.casefold(), (name, number))
            if first != name:
                raise InputError(f"{place}: {name!r} is {first!r} in row {row}. Spell them alike, or tell them apart.")
    rows = collections.defaultdict(list)
    for at, cells in enumerate(zip(*(key.cells for key in keys), strict=True)):
        rows[tuple(map(text_in, cells))].append(at)
    return dict(rows)
