"""SAM's configuration: its keys as they are written, and those that sceam refuses."""

import difflib
import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

import sceam

from .._text import parse_number, read_lines

_SUPPORTED = [
    "minAge",
    "maxAge",
    "maxAgePlusGroup",
    "keyLogFsta",
    "corFlag",
    "keyVarF",
    "keyVarLogN",
    "keyLogFpar",
    "keyQpow",
    "keyVarObs",
    "obsCorStruct",
    "keyCorObs",
    "stockRecruitmentModelCode",
    "constRecBreaks",
    "noScaledYears",
    "keyScaledYears",
    "keyParScaledYA",
    "fbarRange",
    "keyBiomassTreat",
    "predVarObsLink",
]
# These matter only with observation weights, or with one of the models below.
_HARMLESS = [
    "fixVarToWeight",
    "keyStockWeightMean",
    "keyStockWeightObsVar",
    "keyCatchWeightMean",
    "keyCatchWeightObsVar",
    "keyMatureMean",
    "keyMortalityMean",
    "keyMortalityObsVar",
]
_ONLY: dict[str, tuple[Any, ...]] = {
    "corFlag": (0, 1, 2),
    "stockRecruitmentModelCode": (0, 1, 2, 3),
    "keyBiomassTreat": (-1, 0, 1, 2, 5, 6, 10),
    "obsCorStruct": ("ID", "AR", "US"),
    "obsLikelihoodFlag": ("LN",),
    "maxAgePlusGroup": (0, 1),
    **dict.fromkeys(("fracMixF", "fracMixN", "fracMixObs", "logNMeanAssumption", "initState"), (0,)),
    **dict.fromkeys(("stockWeightModel", "catchWeightModel", "matureModel", "mortalityModel"), (0,)),
    **dict.fromkeys(("keyXtraSd", "keyVarLogP"), ()),
}
_KNOWN = [*_SUPPORTED, *_HARMLESS, *_ONLY]


class Config(Mapping[str, np.ndarray]):
    """SAM's configuration, with its keys under their own names. An absent key takes its default.

    Args:
        earlier: Another configuration, of which `keys` change some.
        keys: The keys. A matrix is a list of rows, and NaN or -1 means no key.

    Example:
        config = sam.Config(fbarRange=[2, 4], corFlag=1)
        ricker = sam.Config(config, stockRecruitmentModelCode=1)
    """

    def __init__(self, earlier: Mapping[str, Any] | None = None, /, **keys: Any) -> None:
        if not isinstance(earlier, Mapping | None):
            raise sceam.InputError(
                f"A configuration comes from read_config(path) or Config(key=...), not {earlier!r:.60}."
            )
        places = getattr(earlier, "_places", {})
        self._places: dict[str, str] = {name: place for name, place in places.items() if name not in keys}
        self._values: dict[str, np.ndarray] = {}
        for name, value in {**(earlier or {}), **keys}.items():
            if value is not None:
                self._add(name, value)

    def _add(self, name: str, given: Any) -> None:
        try:
            value = np.array(given, dtype=str if name in ("obsCorStruct", "obsLikelihoodFlag") else float)
        except (TypeError, ValueError):
            self.refuse(name, "must be numbers, in rows of equal length.")
        if name not in _KNOWN and value.size:
            close = "".join(f" Did you mean {one}?" for one in difflib.get_close_matches(name, _KNOWN, 1))
            self.refuse(name, f"is not supported, and may change the model.{close} Otherwise remove it.")
        for wrong in value[~np.isin(value, _ONLY[name]) & (value == value)][:1].tolist() if name in _ONLY else ():
            allowed = f"Use {' or '.join(map(str, _ONLY[name]))}" if _ONLY[name] else "Leave it empty"
            self.refuse(
                name,
                f"is {wrong if isinstance(wrong, str) else f'{wrong:g}'}, a model that is not supported. {allowed}.",
            )
        if value.size:
            value.setflags(write=False)
            self._values[name] = value

    def refuse(self, name: str, text: str) -> NoReturn:
        raise sceam.InputError(f"{self._places.get(name, '')}{name[:60]} {text}")

    def __getitem__(self, name: str) -> np.ndarray:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Config) and repr(sorted(self._listed())) == repr(sorted(other._listed()))

    def _listed(self) -> list[tuple[str, Any]]:
        return [(name, value.squeeze().tolist()) for name, value in self.items()]

    def __repr__(self) -> str:
        return (
            "Config(\n"
            + "".join(
                f"    {name}={value},\n".replace(".0,", ",").replace(".0]", "]") for name, value in self._listed()
            )
            + ")"
        )


def _word(word: str) -> float | str | None:
    if (text := word.strip("\"'\N{LEFT DOUBLE QUOTATION MARK}\N{RIGHT DOUBLE QUOTATION MARK}")) in ("NA", "NaN"):
        return math.nan
    return text if text != word or text.isalpha() else parse_number(word)


def read_config(path: str | os.PathLike[str]) -> Config:
    """Read a file that SAM's `saveConf` wrote. A key that would change the model and is not supported is refused.

    Args:
        path: The file.

    Example:
        config = sam.read_config("nscod/model.cfg")
    """
    if not isinstance(path, str | os.PathLike):
        raise sceam.InputError(f"Give the path of the configuration file, not a {type(path).__name__}.")
    config, entries = Config(), dict[str, list[list[Any]]]()
    rows: list[list[Any]] | None = None
    for number, line in enumerate(read_lines(Path(path).expanduser()), 1):
        words, place = line.replace("\x1a", "").replace('"#', "#").partition("#")[0].split(), f"{path}, line {number}: "
        if words and words[0].startswith("$"):
            if (name := words.pop(0)[1:]) in entries:
                raise sceam.InputError(f"{place}{name[:60]} is set a second time. Remove one.")
            config._places[name], rows = place, entries.setdefault(name, [])
        if not words:
            continue
        values = list(map(_word, words))
        if rows is None or None in values:
            wrong = words[values.index(None) if None in values else 0][:40]
            raise sceam.InputError(
                f"{place}{wrong!r} is no value of a $key. Separate values by spaces, and put # before a comment."
            )
        if rows and len(values) != len(rows[0]):
            raise sceam.InputError(f"{place}this row has {len(values)} values, but the one above has {len(rows[0])}.")
        rows.append(values)
    if not entries:
        raise sceam.InputError(f"{path}, line 1: the file has no key such as $minAge. Is it the right file?")
    for name, table in entries.items():
        config._add(name, table)
    return config
