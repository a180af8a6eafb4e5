"""Text files as people save them, and the streams of numbers that ADMB-style programs read from them."""

import codecs
import dataclasses
import math
import os
import re
from pathlib import Path

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

import sceam

MAX_BYTES = 20_000_000
"""Some two hundred times the size of a real input file."""

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Stricter than float(), which also takes "nan", "inf", "1_000" and the digits of other scripts.
_NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
# A spreadsheet puts quotes around a comment that holds a comma.
_COMMENT = re.compile(r'"?#')


def read_bytes(path: Path) -> bytes:
    """The content of a file of reasonable size."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise sceam.InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(content) > MAX_BYTES:
        raise sceam.InputError(f"{path} is larger than {MAX_BYTES // 10**6} MB. Is it the right file?")
    return content


def read_lines(path: Path) -> list[str]:
    """The lines of a text file, whatever its encoding and line ends."""
    content = read_bytes(path)
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and content.count(0) > len(content) // 4:
        encoding = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Numbers are the same in every code page, so the choice among them touches only comments.
        text = content.decode(encoding or "cp1252", errors="replace")
    if "\0" in text:
        raise sceam.InputError(f"{path} is not a text file. Save it as plain text.")
    # Joined files carry a mark in the middle, and DOS editors end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    # str.splitlines would also break at characters that can occur inside a comment.
    return re.split(r"\r\n|\r|\n", text)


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

    def row_sums(self) -> "Field":
        """The sum of each row of a matrix, placed on the line where the row starts."""
        return Field(self.path, f"sum of a row of {self.name}", self.values.sum(1), self.lines[:, 0])


class Tokens:
    """The words of a file, taken in order as named fields. `#` comments out the rest of a line."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = Path(path).expanduser()
        self._words: list[str] = []
        self._lines: list[int] = []
        self._taken = 0
        for number, line in enumerate(read_lines(self._path), start=1):
            words = _COMMENT.split(line, maxsplit=1)[0].split()
            self._words += words
            self._lines += [number] * len(words)

    @property
    def remaining(self) -> int:
        """How many words have not been taken."""
        return len(self._words) - self._taken

    def take(self, name: str, *shape: int) -> Field:
        """The next numbers, row by row. Nothing is allocated for more of them than the file holds."""
        count = math.prod(shape)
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
