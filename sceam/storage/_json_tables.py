"""Tables as lists of typed columns, from which they come back unchanged."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

Column = dict[str, Any]


def as_columns(table: pd.DataFrame) -> dict[str, list[Column]]:
    """The index, which is empty where the rows are merely numbered, and the columns."""
    index = table.index
    numbered = index.name is None and index.nlevels == 1 and index.equals(pd.RangeIndex(len(index)))
    levels = [] if numbered else [index.get_level_values(level) for level in range(index.nlevels)]
    return {
        "index": [_column(level.name, level) for level in levels],
        "columns": [_column(name, values) for name, values in table.items()],
    }


def parts_of(table: pd.DataFrame) -> list[Column]:
    """The index, unnamed, and then the columns."""
    return [_column(None, table.index), *as_columns(table)["columns"]]


def from_columns(plain: Mapping[str, list[Column]]) -> pd.DataFrame:
    table = pd.DataFrame({column["name"]: _values(column) for column in plain["columns"]})
    if levels := [pd.Index(_values(level), name=level["name"]) for level in plain["index"]]:
        table.index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    return table


def _column(name: Any, values: pd.Series | pd.Index) -> Column:
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        return {"name": name, "type": values.dtype.name, "values": values.to_numpy()}
    if values.dtype == object:
        return {"name": name, "type": "object", "values": [_cell(value) for value in values]}
    as_text = isinstance(values.dtype, pd.PeriodDtype)
    cells = [None if pd.isna(value) else str(value) if as_text else value for value in values]
    return {"name": name, "type": str(values.dtype), "values": cells}


def _cell(value: Any) -> Any:
    if isinstance(value, pd.Period):
        return {"period": str(value), "frequency": value.freqstr}
    return None if value is pd.NA or value is pd.NaT else value


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def _values(column: Column) -> pd.Series:
    kind, values = column["type"], column["values"]
    if kind == "object":
        values = [
            pd.Period(value["period"], value["frequency"]) if isinstance(value, dict) else _as_tuples(value)
            for value in values
        ]
    # Before version 3, pandas has no type "str", and would turn a missing value into text.
    return pd.Series(values, dtype=pd.Series([""]).dtype if kind == "str" else kind)
