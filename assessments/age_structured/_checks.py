"""Refusals that the model's settings share."""

import math
import numbers
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

import sceam


def is_number(value: Any, low: float = -math.inf, high: float = math.inf) -> bool:
    """Whether it is a finite number in a closed range."""
    real: Any = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return bool(real and math.isfinite(value) and low <= value <= high)


def check_choice(what: str, value: object, choices: Collection[object]) -> None:
    if not isinstance(value, str | numbers.Real | np.bool_) or value not in choices:
        known = ", ".join(map(repr, choices)) or "none"
        raise sceam.InputError(f"{what} cannot be {value!r:.60}. The choices are: {known}.")


def by_name(argument: str, given: Any, names: Collection[str] | None = None) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping | pd.Series):
        raise sceam.InputError(f"`{argument}` takes a dict by name, not a {type(given).__name__}.")
    given = {} if given is None else dict(given)
    for name in () if names is None else given:
        check_choice(f"A name in `{argument}`", name, names or ())
    return given
