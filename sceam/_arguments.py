"""Checks of switches, lists and sizes, which the public functions make before any work."""

import itertools
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from ._errors import InputError, suggest
from ._limits import MOST_NUMBERS, MOST_STEPS


def check_flags(**flags: object) -> None:
    """Text is the danger: "no" and "False" are both true."""
    for name, value in flags.items():
        if not (value is None or (isinstance(value, np.bool_ | numbers.Real) and value in (0, 1))):
            raise InputError(f"`{name}` is True or False, not {value!r:.60}.")


def as_dict(name: str, given: Any, example: str) -> dict[Any, Any]:
    try:
        return {} if given is None else dict(given)
    except (TypeError, ValueError):
        raise InputError(f"`{name}` is a dict by name, such as {example}, not {given!r:.60}.") from None


def as_list(name: str, given: Any, most: int = MOST_STEPS) -> list[Any]:
    """One item or several. An endless or enormous supply of them is refused before it is read."""
    several = isinstance(given, Iterable) and not isinstance(given, str) and getattr(given, "ndim", None) != 0
    items = list(itertools.islice(given, most + 1)) if several else [given]
    if len(items) > most:
        raise InputError(f"`{name}` is past the limit of {most:,} items. Give fewer.")
    return items


def as_names(name: str, given: Any) -> list[str]:
    items = as_list(name, given)
    if not all(isinstance(item, str) for item in items):
        raise InputError(f"`{name}` takes a name or a list of names, not {given!r:.60}.")
    return items


def check_product(most: int = MOST_NUMBERS, **counts: int) -> None:
    """Refuse a result that would not fit in memory, though each of its sides is within its own limit."""
    if (size := math.prod(map(int, counts.values()))) > most:
        sides = " times ".join(f"{count:,} {name}" for name, count in counts.items())
        raise InputError(f"{sides} make {size:,} numbers, which is past the limit of {most:,}. Ask for fewer.")


def check_count(name: str, value: object, least: int, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"`{name}` must be a whole number from {least}, not {value!r:.60}.")
    if most is not None and int(value) > most:
        raise InputError(f"`{name}` is past the limit of {most:,}. Ask for fewer.")
    return int(value)


def check_number(name: str, value: Any, least: float, most: float = math.inf) -> float:
    number = float(value) if isinstance(value, numbers.Real) and not isinstance(value, bool) else math.nan
    if not least <= number <= most or number == math.inf:
        lower = "above 0" if 0 < least < 1e-100 else f"from {least:g}"
        label = name if " " in name else f"`{name}`"
        raise InputError(f"{label} must be a number {lower}{f' to {most:g}' * (most < math.inf)}, not {value!r:.60}.")
    return float(value)


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"`{name}` cannot be {value!r}. {suggest(value, choices)}")


def check_level(level: float) -> float:
    if isinstance(level, bool) or not isinstance(level, numbers.Real) or not 0 < level < 1:
        raise InputError(f"`level` is a share between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)
