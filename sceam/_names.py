"""Names of variables, as tables and graphs both take them."""

import functools
import unicodedata
from collections.abc import Iterable

from ._errors import InputError
from ._limits import MOST_VARIABLES


def names_of(value: str | Iterable[str] | None) -> list[str]:
    """One name or several, as a list."""
    if not (value is None or isinstance(value, Iterable)):
        raise InputError(f"Expected the name of a column, or a list of names, not {value!r:.60}.")
    return [] if value is None else [value] if isinstance(value, str) else list(value)


@functools.lru_cache(maxsize=4 * MOST_VARIABLES)
def as_seen(name: str) -> str:
    """A name without the differences that nobody can see: how accents are encoded, and kinds of space."""
    return " ".join(unicodedata.normalize("NFC", name).replace("\u200b", "").split())
