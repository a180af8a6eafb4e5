"""The streams of numbers that ADMB-style programs read from their input files."""

import dataclasses
import math
import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

import sceam
from sceam.io import gap_codes, read_text

Real = bool | float | Collection[float]
"""Numbers that are data, though they look like codes for a gap. True stands for all."""

MAX_BYTES = 20_000_000
"""Some two hundred times the size of a real input file."""

MAX_LINES = 500_000

# Stricter than float(), which also takes "nan", "inf", "1_000" and the digits of other scripts.
_NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
# A spreadsheet puts quotes around a comment that holds a comma.
_COMMENT = re.compile(r'"?#')


def read_lines(path: Path) -> list[str]:
    if path.is_file() and path.stat().st_size > MAX_BYTES:
        raise sceam.InputError(f"{path} is larger than {MAX_BYTES // 10**6} MB. Is it the right file?")
    try:
        text = read_text(path)
    except sceam.InputError:
        # Numbers are the same in every code page, so the choice among them touches only comments and names.
        text = read_text(path, encoding="latin-1")
    if text.count("\n") > MAX_LINES:
        raise sceam.InputError(f"{path} has more than {MAX_LINES:,} lines. Is it the right file?")
    # str.splitlines would also break at characters that can occur inside a comment.
    return text.split("\n")


def parse_number(word: str) -> float | None:
    """The finite number that a word spells, or None."""
    word = word.replace("\N{MINUS SIGN}", "-")
    return float(word) if _NUMBER.fullmatch(word) and math.isfinite(float(word)) else None


@dataclasses.dataclass(frozen=True, eq=False)
class Field:
    """Numbers that were read together, each with its line, so that a complaint can point at one."""

    path: Path
    name: str
    values: Float[np.ndarray, "..."]
    lines: Int[np.ndarray, "..."]

    def __getitem__(self, part: Any) -> "Field":
        return Field(self.path, self.name, np.asarray(self.values[part]), np.asarray(self.lines[part]))

    def require(self, valid: Bool[ArrayLike, "..."], rule: str) -> "Field":
        """Refuse the first value that is not `valid`. `rule` says what would be."""
        wrong = np.flatnonzero(~np.broadcast_to(np.asarray(valid), self.values.shape))
        if wrong.size:
            raise sceam.InputError(
                f"{self.path}, line {self.lines.flat[wrong[0]]}, {self.name}: "
                f"found {self.values.flat[wrong[0]]:.10g}, but {rule}. "
                "If that number belongs to another field, one is missing or extra before it."
            )
        return self

    def between(self, low: float, high: float = math.inf) -> "Field":
        """Refuse values outside a closed range."""
        rule = f"it must be at least {low:g}" if high == math.inf else f"it must be from {low:g} to {high:g}"
        return self.require((self.values >= low) & (self.values <= high), rule)

    def whole(self, low: int, high: int) -> Int[np.ndarray, "..."]:
        """The values as integers in a closed range."""
        valid = (self.values >= low) & (self.values <= high) & (self.values == np.round(self.values))
        self.require(valid, f"it must be a whole number from {low} to {high}")
        return self.values.astype(int)

    def refuse_codes(self, real: Real, used: Bool[ArrayLike, "..."] = True) -> "Field":
        """Refuse a number such as 9999 that stands for a gap, among the values that are `used`."""
        part = self[np.broadcast_to(np.asarray(used), self.values.shape)]
        for code in gap_codes(part.values, real):
            raise sceam.InputError(
                f"{self.path}, line {part.lines[part.values == code][0]}, {self.name}: {code:.15g} looks like a code "
                f"for a missing value, but would be taken as data. Correct it, or if real, pass real=[{code:.15g}]."
            )
        return self

    def row_sums(self) -> "Field":
        """The sum of each row of a matrix, placed on the line where the row starts."""
        return Field(self.path, f"sum of a row of {self.name}", self.values.sum(1), self.lines[:, 0])


class Tokens:
    """The words of a file, taken in order as named fields. `#` comments out the rest of a line."""

    def __init__(self, path: str | os.PathLike[str], real: Real = ()) -> None:
        if not isinstance(path, str | os.PathLike):
            raise sceam.InputError(f"Give the path of the input file, not a {type(path).__name__}.")
        self._path, self.real = Path(path).expanduser(), real
        self._words: list[str] = []
        self._lines: list[int] = []
        self._taken = 0
        self._text = read_lines(self._path)
        self._unread = enumerate(self._text, start=1)

    def _has(self, count: int) -> bool:
        """Whether so many more words follow. Lines are split only as they are needed, so a wrong count fails early."""
        while len(self._words) < self._taken + count and (entry := next(self._unread, None)):
            words = (_COMMENT.split(entry[1], maxsplit=1)[0] if "#" in entry[1] else entry[1]).split()
            self._words += words
            self._lines += [entry[0]] * len(words)
        return len(self._words) >= self._taken + count

    @property
    def remaining(self) -> bool:
        """Whether any word has not been taken."""
        return self._has(1)

    def take(self, name: str, *shape: int) -> Field:
        """The next numbers, row by row. Nothing is allocated for more of them than the file holds."""
        self._has(count := math.prod(shape))
        span = slice(self._taken, self._taken + count)
        values = [
            self._number(name, word, line) for word, line in zip(self._words[span], self._lines[span], strict=True)
        ]
        if len(values) < count:
            raise sceam.InputError(
                f"{self._path}, line {self._lines[-1] if self._lines else 1}, {name}: the file ends after "
                f"{len(values)} of its {count} numbers. Restore the rest of the file, or correct the count."
            )
        self._taken += count
        lines = np.array(self._lines[span], dtype=int)
        return Field(self._path, name, np.array(values, dtype=float).reshape(shape), lines.reshape(shape))

    def says(self, comment: str) -> bool:
        """Whether a line holds these words."""
        return any(comment in " ".join(line.split()) for line in self._text if "#" in line)

    def rest(self) -> list[str]:
        """The lines after that of the last word taken, comments included."""
        return self._text[self._lines[self._taken - 1] :]

    def finish(self, last: str) -> None:
        """Refuse anything after the field named `last`."""
        if self.remaining:
            raise sceam.InputError(
                f"{self._path}, line {self._lines[self._taken]}: {self._words[self._taken][:40]!r} follows "
                f"the {last}, which ends the file. Remove it, or put # before it."
            )

    def _number(self, name: str, word: str, line: int) -> float:
        value = parse_number(word)
        if value is None:
            cure = (
                "Separate numbers by spaces or tabs, with a decimal point and no thousands separator."
                if re.search("[,;]", word)
                else "Correct it, or put # before a comment."
            )
            raise sceam.InputError(f"{self._path}, line {line}, {name}: {word[:40]!r} is not a number. {cure}")
        return value
