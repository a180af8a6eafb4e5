"""Dates as people and spreadsheets write them."""

import datetime
import re
from collections.abc import Sequence

from .._errors import InputError
from ._cells import Cell, text_in

_MONTHS = "january february march april may june july august september october november december"
_CLOCK = r"(?:[ T]\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AP]M|Z|[+-]\d\d:?\d\d)?)?"
_FORMS = [
    re.compile(form + _CLOCK, re.IGNORECASE | re.ASCII)
    for form in (
        r"(?P<year>\d{4})([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)",
        r"(?P<year>\d{4})[-/M](?P<month>\d\d?)",
        r"(?P<month>\d\d?)[-/](?P<year>\d{4})",
        r"(?P<year>\d{4})[- ]?Q(?P<quarter>[1-4])",
        r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4})",
        r"(?P<first>\d\d?)([-/])(?P<second>\d\d?)\2(?P<year>\d{4})",
        r"(?:(?P<day>\d\d?)[- ])?(?P<name>[a-z]{3,9})\.?[- ](?P<year>\d{4})",
        r"(?P<name>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})",
        r"(?P<year>\d{4})[- ](?P<name>[a-z]{3,9})",
    )
]
_PACKED = re.compile(r"(?P<year>(?:18|19|20|21)\d\d)(?P<month>0[1-9]|1[0-2])(?P<day>0[1-9]|[12]\d|3[01])?")
CURE = "Write dates as 2024-01-31 or 2024-01."


def month_named(name: str) -> int | None:
    months = enumerate(_MONTHS.split(), 1)
    return next((number for number, month in months if len(name) > 2 and month.startswith(name.lower())), None)


def _groups(found: re.Match[str]) -> dict[str, str]:
    return {key: text for key, text in found.groupdict().items() if text}


def _parts(cell: Cell) -> dict[str, str] | None:
    if not isinstance(cell, str) or len(cell) >= 50:
        return None
    for form in _FORMS:
        if found := form.fullmatch(cell):
            parts = _groups(found)
            return parts if "name" not in parts or month_named(parts["name"]) else None
    return None


def is_date(cell: Cell) -> bool:
    return _parts(cell) is not None


def year_in(cell: Cell) -> int | None:
    """The year of a date."""
    return int(parts["year"]) if (parts := _parts(cell)) else None


def dates_in(
    numbers: Sequence[int], name: str, cells: Sequence[Cell], day_first: bool | None
) -> list[datetime.date] | None:
    """The dates in a time column, or None if it holds none. 202401 counts as one only if all the cells are like it."""
    packed = [_PACKED.fullmatch(text_in(cell)) for cell in cells]
    found = [_groups(one) for one in packed if one]
    every: Sequence[dict[str, str] | None] = found if len(found) == len(cells) else [_parts(cell) for cell in cells]
    if not any(every):
        return None
    places = [f"row {number}, column {name!r}: {str(cell)[:80]!r}" for number, cell in zip(numbers, cells, strict=True)]
    unclear = [(place, parts) for place, parts in zip(places, every, strict=True) if parts and "first" in parts]
    if unclear and day_first is None:
        day_first = _order_of(unclear)
    dates = []
    for place, parts in zip(places, every, strict=True):
        try:
            dates.append(_date(parts or {}, bool(day_first)))
        except (KeyError, ValueError):
            raise InputError(f"{place} is not a date, in a column of dates. {CURE}") from None
    return dates


def _order_of(unclear: Sequence[tuple[str, dict[str, str]]]) -> bool:
    """Whether the day comes first. Only a number above 12 can tell."""
    first, second = (any(int(parts[key]) > 12 for _, parts in unclear) for key in ("first", "second"))
    doubtful = [place for place, parts in unclear if int(parts["first"]) != int(parts["second"])]
    if doubtful and not (first or second):
        raise InputError(f"{doubtful[0]} could have the day or the month first. {CURE} Or set day_first.")
    return first


def _date(parts: dict[str, str], day_first: bool) -> datetime.date:
    if "first" in parts:
        day, month = (int(parts[key]) for key in (("first", "second") if day_first else ("second", "first")))
    else:
        day = int(parts.get("day", 1))
        month = 3 * int(parts["quarter"]) - 2 if "quarter" in parts else month_named(parts.get("name", "")) or 0
        month = month or int(parts["month"])
    return datetime.date(int(parts["year"]), month, day)
