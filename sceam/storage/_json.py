"""Plain data to strict JSON and back, for saved results and the stores of studies."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from . import _json_tables

_NOT_FINITE = {"nan": "NaN", "inf": "Infinity", "-inf": "-Infinity"}
_ROUNDING = 1e-9


def encode(value: Any) -> Any:
    """Plain data as strict JSON, which has no arrays, tables or NaN."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": _NOT_FINITE[repr(value)]}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        flat = [x if math.isfinite(x) else _NOT_FINITE[repr(x)] for x in value.ravel().tolist()]
        return {"$array": flat, "dtype": value.dtype.name, "shape": list(value.shape)}
    if isinstance(value, pd.DataFrame):
        return {"$table": encode(_json_tables.as_columns(value))}
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    if isinstance(value, Mapping) and all(isinstance(name, str) for name in value):
        # Doubling keeps a name of the user's from passing for a mark.
        return {f"${name}" if name[:1] == "$" else name: encode(item) for name, item in value.items()}
    raise TypeError(
        f"A {type(value).__name__} is not plain data. Use numbers, text, NumPy arrays of numbers, lists, and "
        "dicts with text for keys."
    )


def decode(value: Any) -> Any:
    """The inverse of `encode`, but that tuples come back as lists."""
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "$float" in value:
        return float(value["$float"])
    if "$array" in value:
        return np.array(value["$array"], dtype=np.dtype(value["dtype"])).reshape(value["shape"])
    if "$table" in value:
        return _json_tables.from_columns(decode(value["$table"]))
    return {name.removeprefix("$"): decode(item) for name, item in value.items()}


def as_json(value: Any) -> str:
    return json.dumps(encode(value), allow_nan=False, separators=(",", ":"))


def same(one: Any, other: Any, rounding: float = _ROUNDING) -> bool:
    """Equality. Arrays hold computed numbers, whose last digits depend on the processor."""
    if isinstance(one, pd.DataFrame) and isinstance(other, pd.DataFrame):
        parts = ([(part["name"], part["values"]) for part in _json_tables.parts_of(table)] for table in (one, other))
        return same(next(parts), next(parts), rounding)
    if isinstance(one, np.ndarray) and isinstance(other, np.ndarray):
        return one.shape == other.shape and _close(one.astype(float), other.astype(float), rounding)
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(same(one[name], other[name], rounding) for name in one)
    if isinstance(one, list | tuple) and isinstance(other, list | tuple):
        return len(one) == len(other) and all(same(a, b, rounding) for a, b in zip(one, other, strict=True))
    return as_json(one) == as_json(other)


def _close(one: np.ndarray, other: np.ndarray, rounding: float) -> bool:
    """Whatever the units or the origin: a difference counts against both the value and the range of the values."""
    finite = np.isfinite(one) & np.isfinite(other)
    if not np.array_equal(one[~finite], other[~finite], equal_nan=True):
        return False
    one, other = one[finite], other[finite]
    if not one.size:
        return True
    size, spread = np.abs(one), np.ptp(one)
    room = rounding * (np.minimum(size, spread if spread > 1e-14 * size.max() else np.inf) + 1e-4 * size.max())
    return bool((np.abs(one - other) <= room).all())
