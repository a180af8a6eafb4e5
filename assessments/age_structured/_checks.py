"""Refusals that the model's settings share."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

import sceam


def is_number(value: Any, low: float = -math.inf, high: float = math.inf) -> bool:
    """Whether it is a finite number in a closed range."""
    real: Any = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return bool(real and math.isfinite(value) and low <= value <= high)


def check_choice(what: str, value: object, choices: Collection[object]) -> None:
    if not isinstance(value, str | numbers.Real | np.bool_) or value not in choices:
        known = ", ".join(map(repr, choices)) or "none"
        raise sceam.InputError(f"{what} cannot be {value!r:.60}. The choices are: {known}.")
