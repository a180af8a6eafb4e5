"""Numbers that publishers write in place of a gap, such as -999: known by their spelling and their distance."""

import math
import os
import re
import sys
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from ._errors import InputError, listed

Real = bool | float | Collection[float]
"""Numbers that look like codes but are data. True stands for all."""

# The ends of the integer types, and those of 16 bits as packed files scale them.
_LIMITS = {2.0**bits - less for bits in (15, 16, 31, 32, 63) for less in (0, 1, 2)} | {327.67, 327.68, 3276.7, 3276.8}
_BYTES = {-128.0, -127.0, 255.0}
ALL_NINES = re.compile(r"-999+(\.9+)?")
_HUGE = 1e30
_EXTREMES = 4  # how many distinct values at each end of a column may be codes


def numbers_of(argument: str, given: Any) -> tuple[float, ...]:
    """One number or several."""
    try:
        numbers = np.asarray(list(given) if isinstance(given, set | frozenset) else given, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"`{argument}` takes numbers, such as [-999], not {given!r:.60}.") from None
    return tuple(numbers.ravel().tolist())


def real_of(given: Real, table: object = None) -> bool | tuple[float, ...]:
    """The argument `real`, with what a table that `read_series` or a DSEM made remembers of it."""
    both = [given, getattr(table, "attrs", {}).get("real", ())]
    if any(isinstance(one, bool | np.bool_) and one for one in both):
        return True
    return tuple(x for one in both if not isinstance(one, bool | np.bool_) for x in numbers_of("real", one))


def as_written(value: float) -> float:
    """99.99 for 99.98999786, which it becomes in single precision. Any other number stays as it is."""
    short = float(f"{value:.6g}")
    if not abs(short) < 3.4e38:
        return value
    single = float(np.float32(short))
    return short if any(value == float(f"{single:.{digits}g}") for digits in range(7, 18)) else value


def among(values: Float[np.ndarray, " row"], codes: Collection[float]) -> np.ndarray:
    """Which values are one of the codes, in single precision or in double."""
    found = np.isin(values, list(codes))
    for code in filter(math.isfinite, codes):
        with np.errstate(all="ignore"):
            near = np.unique(values[np.abs(values - code) <= 1e-6 * abs(code)])
        # The largest numbers of a type are written with any number of digits.
        found |= np.isin(values, [x for x in near.tolist() if abs(x) >= _HUGE or as_written(x) == as_written(code)])
    return found


def _kind(value: float) -> str | None:
    """A code is "marked" if it is seldom a measurement, "plain" if it often is one, or "round", like 1e6."""
    size = abs(as_written(value))
    text = f"{size:.15g}".replace(".", "")
    if size >= _HUGE or size in _LIMITS or value == -999.25:
        return "marked"
    if size >= 1e19 and re.fullmatch(r"(1|9+)e.*", text):
        return "marked"
    if size >= 9 and re.fullmatch(r"99+9|999+[0-8]|([1-8])\1{3,}" + r"|99|777|888" * (value < 0), text):
        return "marked" if not text.endswith("0") else "round"
    if value in _BYTES or value == -9 or (size >= 9 and re.fullmatch("99|777|888" + "|77|88" * (value < 0), text)):
        return "plain"
    return "round" if size >= 1000 and re.fullmatch(r"(1|99+)(0*|e.*)", text) else None


def _is_far(code: float, kind: str, rest: Float[np.ndarray, " row"]) -> bool:
    """The gap between a code and the rest is measured against how far the rest reach from their median that way."""
    if not rest.size:
        return kind == "marked" and abs(code) >= 99
    low, middle, high = float(rest[0]), float(rest[rest.size // 2]), float(rest[-1])
    if code < 0 <= low and kind != "round" and (code <= -99 or rest.size >= 8):
        return True  # the only negative number
    gap, reach = (low - code, middle - low) if code < low else (code - high, high - middle)
    reach = max(reach, (high - low) / 3)
    if gap < abs(code) / 4:
        return False
    if abs(code) < 99 and rest.size < 5:
        return gap > 20 * reach > 0  # a few values say little of their spread
    if kind == "round":
        return reach > 0 and gap > (100 if code < 0 else 1000) * reach
    if kind == "plain":
        if code > 0 and low >= 0 and (code % 1 or not (rest % 1).any()):
            return gap > 10 * high  # counts and densities have long tails
        return gap > ((2 if code < 0 else 3) if rest.size >= 10 else 10) * reach
    if abs(code) >= 1e19:
        return gap > 1000 * reach
    if code <= -999 and ALL_NINES.fullmatch(f"{as_written(code):.15g}"):
        return True
    return gap > (1 if code < 0 and rest.size >= 10 else 2 if abs(code) >= 99 or rest.size >= 10 else 6) * reach


def likely_codes(values: Float[np.ndarray, " row"], real: bool | Collection[float] = ()) -> list[float]:
    """The values that are spelt like a code for a gap and lie far from the rest, but for those known to be real."""
    if real is True:
        return []
    values = np.sort(values[np.isfinite(values)])
    distinct, counts = np.unique(values, return_counts=True)
    ends = np.unique(np.r_[distinct[:_EXTREMES], distinct[-_EXTREMES:]])
    kinds = {value: kind for value in ends.tolist() if (kind := _kind(value))}
    # One code must not hide another.
    others = values[~np.isin(values, [value for value, kind in kinds.items() if kind == "marked"])]
    others = others if others.size else values
    codes = [code for code, kind in kinds.items() if _is_far(code, kind, others[others != code])]
    # Among large numbers of both signs, -999 gives itself away by recurring, with no value beside it.
    for at in np.flatnonzero((counts > 1) & (counts == counts.max(initial=0)) & (distinct <= -999))[:1]:
        value = float(distinct[at])
        alone = np.sum(np.abs(distinct / value - 1) < 0.002) == 1 and distinct.size >= 10
        if alone and _kind(value) == "marked" and value not in codes:
            codes.append(value)
    return [code for code, known in zip(codes, among(np.array(codes), real or ()), strict=True) if not known]


def warn_of_codes(
    table: pd.DataFrame, real: bool | Collection[float], where: str, owner: str, fitted: pd.DataFrame | None = None
) -> tuple[float, ...]:
    """Warn once for a table of floats, and return its likely codes. `owner` is what takes the argument `real`.

    A few new values are judged together with the `fitted` ones, which have been judged already.
    """
    if real is True:
        return ()
    places, codes = [], list[float]()
    for name, column in table.items():
        values = column.to_numpy(dtype=float, na_value=np.nan)
        old = np.empty(0) if fitted is None else fitted[name].to_numpy()
        for code in likely_codes(np.r_[old, values[~np.isin(values, old)]], real):
            if code not in old:
                places.append(f"{as_written(code):.15g} in {name!r} ({listed(table.index[values == code], 3)})")
                codes.append(code)
    if codes:
        numbers = listed(dict.fromkeys(f"{as_written(code):.15g}" for code in codes))
        warnings.warn(
            f"In {where}, {listed(places, 5)} looks like a code for a missing value, but is taken as data. "
            f"Put NaN in its place, or if it is real give {owner} real=[{numbers}].",
            stacklevel=users_level(),
        )
    return tuple(codes)


def users_level() -> int:
    """The stack level of the first caller outside the library, so that each line of a script gets its own warning."""
    package, frame, level = Path(__file__).parent, sys._getframe(1), 1
    own = (os.path.join(package, ""), os.path.join(package.with_name("assessments"), ""), "<string>")
    while frame.f_back and frame.f_code.co_filename.startswith(own):
        frame, level = frame.f_back, level + 1
    return level
