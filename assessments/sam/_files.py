"""The ICES (Lowestoft) files of a stock. docs/sam.md describes them."""

import math
import os
import re
from pathlib import Path
from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd
from jaxtyping import Float

import sceam
from sceam.io import gap_codes

from .._text import Real, parse_number, read_lines
from ._stock import MEANINGS, PROPORTIONS, WHOLE_STOCK, Stock, Survey

# SAM's names are whole stems, and the older ones may be any word of a stem.
_OLDER = {"cn": "canum", "nm": "natmor", "sw": "west", "mo": "matprop", "pf": "fprop", "pm": "mprop", "cw": "weca"}
_OLDER |= {"lw": "weland", "dw": "wedis", "ln": "lanum", "lf": "lf", "survey": "survey|surveys|index|fleet|tun"}
_NEEDED = ("cn", "survey", "nm", "sw", "mo")
_MOST_YEARS, _MOST_AGES = 10_000, 200
_GAPS = ("na", "nan")


class _Line(NamedTuple):
    number: int
    text: str
    words: list[str]  # before any comment

    @property
    def is_data(self) -> bool:
        first = self.words[0].split(",")[0].split(";")[0] if self.words else ""
        return first.lower() in _GAPS or parse_number(first) is not None


class _File:
    """The lines that are not blank, from the third on."""

    def __init__(self, path: Path, real: Real) -> None:
        texts = (text.replace("\x1a", "").strip() for text in read_lines(path))
        lines = [
            _Line(n, text, re.split('"?#', text, maxsplit=1)[0].split()) for n, text in enumerate(texts, 1) if text
        ]
        untitled = (
            bool(lines) and lines[0].number == 2 and all(parse_number(word) is not None for word in lines[0].words)
        )
        skipped = (
            1
            if untitled or (len(lines) > 1 and lines[0].number == 1 and lines[1].number == 3 and self._starts(lines[1]))
            else 2
        )
        self.path, self.real, self.left, self.last = path, real, lines[skipped:][::-1], lines[-1].number if lines else 1

    @staticmethod
    def _starts(line: _Line) -> bool:
        """Whether this is a name or a range of years, and so the second line was blank."""
        return bool(line.words) and (not line.is_data or (parse_number(line.words[0]) or 0) > 1200)

    def refuse(self, line: int, text: str) -> NoReturn:
        raise sceam.InputError(f"{self.path}, line {line}: {text}")

    def skip_comments(self) -> None:
        while self.left and not self.left[-1].words:
            self.left.pop()

    def numbers(self, what: str, count: int) -> tuple[int, list[float]]:
        """The first numbers of the next line. Any others are dropped."""
        self.skip_comments()
        if not self.left:
            self.refuse(self.last, f"the file ends before {what}. Restore the rest, or correct the years.")
        line, values = self.left.pop(), []
        for word in line.words[:count]:
            if (value := math.nan if word.lower() in _GAPS else parse_number(word)) is None:
                cure = "Separate numbers by spaces or tabs, with a decimal point." if re.search("[,;]", word) else ""
                self.refuse(
                    line.number, f"{word[:40]!r} is no number, in {what}. {cure or 'Correct it, or the years.'}"
                )
            values.append(value)
        if len(values) < count:
            self.refuse(line.number, f"found {len(values)} of the {count} numbers of {what}. Write NA for a gap.")
        return line.number, values

    def span(self, what: str, least: int, most: int) -> range:
        line, (first, last) = self.numbers(f"the first and last {what}", 2)
        if not (first % 1 == last % 1 == 0 and least <= first <= last <= most):
            self.refuse(line, f"{first:g} and {last:g} are no first and last {what}. Is a line above missing or extra?")
        return range(int(first), int(last) + 1)

    def rows(self, what: str, labels: list[str], count: int) -> tuple[list[int], Float[np.ndarray, "row column"]]:
        lines, values = zip(*(self.numbers(f"{what}{label}", count) for label in labels), strict=True)
        ahead = next((line for line in reversed(self.left) if line.words), None)
        if ahead and ahead.is_data:
            self.refuse(ahead.number, f"this row follows the last of {what}. Remove it, or correct the years.")
        return list(lines), np.array(values)

    def check(
        self, what: str, lines: list[int], values: Float[np.ndarray, "row column"], most: float = math.inf
    ) -> None:
        for code in gap_codes(values[values > 0], self.real):
            text = f"{code:.15g} in {what} looks like a code for a gap. Write NA, or pass real=[{code:.15g}]."
            self.refuse(lines[np.argwhere(values == code)[0, 0]], text)
        for row, column in np.argwhere(values > most)[:1]:
            self.refuse(lines[row], f"found {values[row, column]:g}, but {what} is a share from 0 to 1.")


def _table(path: Path, name: str, real: Real) -> pd.DataFrame:
    file, what = _File(path, real), f"the {MEANINGS.get(name, 'landed numbers')}"
    years, ages = file.span("year", 0, _MOST_YEARS), file.span("age", 0, _MOST_AGES)
    line, (code,) = file.numbers("the format code", 1)
    if code not in (1, 2, 3, 5):
        file.refuse(
            line, f"the format code is {code:g}. Use 1 (by year and age), 2 (by age), 3 (one number) or 5 (by year)."
        )
    labels = [f" of {year}" for year in years] if code in (1, 5) else [""]
    lines, values = file.rows(what, labels, len(ages) if code in (1, 2) else 1)
    file.skip_comments()
    if file.left:
        file.refuse(
            file.left[-1].number, f"{file.left[-1].text[:40]!r} follows the table. Remove it, or put # before it."
        )
    file.check(what, lines, values, 1 + 1e-6 if name in PROPORTIONS else math.inf)
    return pd.DataFrame(np.broadcast_to(values, (len(years), len(ages))), years, ages)


def _surveys(path: Path, real: Real) -> list[Survey]:
    file, surveys = _File(path, real), list[Survey]()
    while file.left:
        heading: list[_Line] = []
        while file.left and (not file.left[-1].words or not any(one.words for one in heading)):
            if file.left[-1].is_data and all(parse_number(word) is not None for word in file.left[-1].words):
                break
            heading.append(file.left.pop())
        if not heading:
            file.refuse(file.left[-1].number, "a survey must start with a line that holds its name.")
        if not file.left and not any(one.words for one in heading):
            break
        name = " ".join(next((one for one in heading if one.words), heading[0]).text.strip("#\"',; \t").split())
        what, years = f"the survey {name[:60]!r}", file.span("year", 0, _MOST_YEARS)
        line, (*_, start, end) = file.numbers(f"the two flags, the start and the end of {what}", 4)
        if not (0 <= start <= 1 and 0 <= end <= 1):
            file.refuse(line, f"{what} runs from {start:g} to {end:g}. Give both as shares of the year, from 0 to 1.")
        ages = file.span("age", WHOLE_STOCK, _MOST_AGES)
        if ages[0] == WHOLE_STOCK and len(ages) > 1:
            file.refuse(line + 1, f"the ages of {what} must be from 0, or both -1 for an index of the whole stock.")
        lines, values = file.rows(what, [f" in {year}, effort first" for year in years], 1 + len(ages))
        file.check(what, lines, values[:, 1:])
        with np.errstate(over="ignore"):
            index = values[:, 1:] / np.where(values[:, :1] > 0, values[:, :1], np.nan)
        surveys.append(
            Survey(name or f"survey {len(surveys) + 1}", pd.DataFrame(index, years, ages), (start + end) / 2)
        )
    if not surveys:
        file.refuse(file.last, "the file ends before its first survey.")
    return surveys


def _found(folder: Path, name: str) -> Path | None:
    files = sorted(one for one in folder.iterdir() if one.suffix.lower() in (".dat", ".txt", "") and one.is_file())
    files = [one for one in files if not one.name.startswith((".", "~"))]
    matches = [one for one in files if one.stem.lower() == name]
    matches = matches or [one for one in files if re.search(f"(?<![a-z])({_OLDER[name]})(?![a-z])", one.stem.lower())]
    if len(matches) > 1:
        names = " and ".join(one.name for one in matches)
        raise sceam.InputError(f"In {folder}, {names} could each be {name}. Choose one with {name}='FILE'.")
    if not matches and name in _NEEDED:
        raise sceam.InputError(
            f"{folder} has no file of {MEANINGS.get(name, 'surveys')}, such as {name}.dat. Give any other name for "
            f"it: read_stock(folder, {name}='FILE')."
        )
    return matches[0] if matches else None


def read_stock(folder: str | os.PathLike[str], *, real: Real = (), **files: str | os.PathLike[str] | None) -> Stock:
    """Read the files in a folder, by SAM's names (cn.dat, survey.dat, ...) or the older ones (CANUM, WEST, ...).

    Args:
        folder: The folder that holds them.
        real: Numbers that are data, though they look like a code for a gap, such as 9999.
        files: Other names, such as `survey="tuning.txt"`. `ln` is landed numbers, which give `lf`. None skips a file.

    Example:
        data = sam.read_stock("nscod", survey="tuning.txt")
    """
    if not isinstance(folder, str | os.PathLike) or not (folder := Path(folder).expanduser()).is_dir():
        raise sceam.InputError(
            f"read_stock takes the folder that holds cn.dat and the other files, and {folder} is none."
        )
    for name, file in files.items():
        if name not in _OLDER or not isinstance(
            file, (str, os.PathLike) if name in _NEEDED else (str, os.PathLike, type(None))
        ):
            raise sceam.InputError(
                f"read_stock cannot take {name}={file!r:.60}. It takes a file for: {', '.join(_OLDER)}."
            )
    home = Path(folder)
    paths = {name: _found(home, name) for name in _OLDER if name not in files}
    paths |= {name: home / file if file else None for name, file in files.items()}
    for name in ("pf", "pm"):
        if not paths[name] and name not in files:
            raise sceam.InputError(
                f"{folder} has no file of the {MEANINGS[name]}, such as {name}.dat. Name it with {name}='FILE', or "
                f"pass {name}=None if spawning is on 1 January."
            )
    tables = {name: _table(Path(path), name, real) for name, path in paths.items() if path and name != "survey"}
    if (landed := tables.pop("ln", None)) is not None and "lf" not in tables:
        catch = tables["cn"].where(tables["cn"] > 0)
        tables["lf"] = (landed.reindex_like(catch) / catch).where(catch.notna(), 1.0)
    return Stock(surveys=_surveys(Path(paths["survey"] or ""), real), **tables)
