"""Tables in long format, with a row for each time and variable."""

import collections
from collections.abc import Sequence

from .._errors import InputError
from ._cells import is_gap, number_in, text_in
from ._layout import Column, column_called

_NAMES = ("indicator_name", "indicator", "variable", "series", "name")
_VALUES = ("data_value", "value")


def long_columns(
    columns: Sequence[Column], names_from: str | None, values_from: str | None
) -> tuple[Column, Column] | None:
    """The column of names and the column of values, or None for a table with a column for each variable."""
    texts = (
        c for c in columns if c.name.lower() in _NAMES and any(number_in(x) is None and not is_gap(x) for x in c.cells)
    )
    names = list(texts) if names_from is None else [column_called(names_from, columns)]
    values = (
        [c for c in columns if c.name.lower() in _VALUES]
        if values_from is None
        else [column_called(values_from, columns)]
    )
    if len(names) == len(values) == 1:
        return names[0], values[0]
    if (names and values) or names_from is not None or values_from is not None:
        raise InputError(
            "the table is in long format, but it is not clear which column has the names and which the values. "
            "Set both names_from and values_from."
        )
    return None


def rows_by_name(numbers: Sequence[int], names: Column) -> dict[str, list[int]]:
    """The positions of each variable's rows, with the variables in order of appearance."""
    rows, spellings = collections.defaultdict(list), dict[str, tuple[str, int]]()
    for at, cell in enumerate(names.cells):
        name, place = text_in(cell), f"row {numbers[at]}, column {names.name!r}"
        if is_gap(name):
            raise InputError(f"{place}: the name of the variable is missing. Write it in every row.")
        first, number = spellings.setdefault(name.casefold(), (name, numbers[at]))
        if first != name:
            raise InputError(f"{place}: {name!r} is {first!r} in row {number}. Spell them alike, or tell them apart.")
        rows[name].append(at)
    return dict(rows)
