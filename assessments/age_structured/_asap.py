"""The reader of ASAP3 input files."""

import dataclasses
import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

import sceam

from .._text import Field, Real, Tokens
from . import _asap_layout as layout
from ._asap_report import ignored, refuse_unsupported, report
from ._curves import ByAge, Curve, DoubleLogistic, Logistic, Selectivity
from ._data import Data
from ._fields import Fleet, Index

_UNITS = {1: "biomass", 2: "numbers"}


def read_asap3(path: str | os.PathLike[str], *, strict: bool = True, real: Real = ()) -> Data:
    """Read an ASAP3 input file. The result's `report` says what was used and what was ignored.

    Args:
        strict: Refuse the lambdas and phases with which ASAP would weight, penalise or fix a part of the fit.
            False ignores them, as WHAM does, and lists them in the report.
        real: Numbers such as 9999 that are data, though they look like codes for a gap, or True for all.

    Raises:
        sceam.InputError: The file is damaged, or asks for something that would change the answer and that this
            model does not do. The message names the line and the field.
    """
    tokens = Tokens(path)
    fields: dict[str, Field] = {}
    for name, shape in layout.fields(lambda name: int(fields[name].values)):
        fields[name] = tokens.take(name, *shape)
        if name in layout.COUNTS:
            fields[name].whole(*layout.COUNTS[name])
        elif name.startswith("data of index"):
            # These labels show at once whether a number has been lost before them.
            years = fields[name][:, 0]
            years.require(years.values == _File(fields, real).years, "each row must begin with its year")
    check = fields["check value"]
    check.require(check.values == layout.CHECK_VALUE, f"it must be {layout.CHECK_VALUE}")
    refuse_unsupported(fields)

    file = _File(fields, real)
    used = np.flatnonzero(fields["index switches"].whole(0, 1))
    n_fleets, n_indices = int(fields["number of fleets"].values), int(fields["number of indices"].values)
    names = _names(tokens.rest(), n_fleets, n_indices)
    selectivities = file.fleet_selectivities(used)
    fleets = {names[row]: file.fleet(row, selectivities[row]) for row in range(n_fleets)}
    indices = {names[n_fleets + row]: file.index(row, selectivities) for row in used.tolist()}
    natural, maturity = fields["natural mortality"], fields["maturity"].between(0, 1)
    mean_f = fields["ages of mean F"].values
    usable = fields["F report option"].values == 1 and np.isin(mean_f, file.ages).all() and mean_f[0] <= mean_f[1]
    settings: dict[str, Any] = {
        "natural_mortality": file.at_age(natural.require(natural.values > 0, "it must be above 0").values),
        "maturity": file.at_age(maturity.values),
        "weight": file.weight(fields["weight pointers"][-2]),
        "spawning_time": float(fields["spawning time"].between(0, 1).values),
        "mean_f_ages": tuple(mean_f.astype(int).tolist()) if usable else None,
    }
    left_out = ignored(fields, file.penalties, used, strict)
    try:
        data = Data(fleets=fleets, indices=indices, synthetic=tokens.says(layout.SYNTHETIC), real=real, **settings)
    except sceam.InputError as error:
        raise sceam.InputError(f"{check.path}: {error}") from None
    off = [name for name in names[n_fleets:] if name not in indices]
    return dataclasses.replace(data, report=report(check.path, data, off, left_out))


def _names(lines: list[str], n_fleets: int, n_indices: int) -> list[str]:
    """The names that end the file, plain or after "#$", if there is a different one for each fleet and index."""
    plain = (line.strip().strip('"').removeprefix("#$").partition("#")[0] for line in lines)
    names = [name for line in plain if (name := re.sub(r"\W+", "_", line).strip("_")[:60])]
    if len(names) == len(set(names)) == n_fleets + n_indices:
        return names
    return [f"{kind}{row + 1}" for kind, count in (("fleet", n_fleets), ("index", n_indices)) for row in range(count)]


class _File:
    """The fields as tables.

    Attributes:
        penalties: The lambdas of the selectivity parameters that have been read and are estimated.
    """

    def __init__(self, fields: Mapping[str, Field], real: Real) -> None:
        self.fields, self.real = fields, real
        self.years = int(fields["first year"].values) + np.arange(int(fields["number of years"].values))
        self.ages = np.arange(1, int(fields["number of ages"].values) + 1)
        self.penalties: list[Field] = []

    def by_year(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values, index=pd.Index(self.years, name="year"))

    def at_age(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values, index=pd.Index(self.years, name="year"), columns=pd.Index(self.ages, name="age"))

    def weight(self, pointer: Field) -> pd.DataFrame:
        number = pointer.whole(1, int(self.fields["number of weight matrices"].values))
        matrix = self.fields[f"weight matrix {number}"]
        return self.at_age(matrix.between(0).refuse_codes(self.real, matrix.values > 0).values)

    def compositions(self, counts: Field, sizes: Field) -> dict[str, Any]:
        """ASAP marks a year without ages by a sample size of 0, or by zeros or negative codes at every age."""
        sampled = ((sizes.values > 0) & (counts.values > 0).any(1))[:, None]
        counts.require((counts.values >= 0) | ~sampled, "a sampled year needs 0 or more at every age")
        counts.refuse_codes(self.real, sampled & (counts.values > 0))
        sizes.refuse_codes(self.real, sizes.values > 0)
        ages = self.at_age(np.where(sampled, counts.values, np.nan))
        return {"ages": ages, "sample_size": self.by_year(np.maximum(sizes.values, 0.0))}

    def curve(self, form: Field, table: Field, shared: str | None = None) -> Curve:
        """Only what is fixed is taken from the table. The model finds its own starting values."""
        number = int(form.whole(1, 3))
        rows = table[: self.ages.size] if number == 1 else table[self.ages.size :][layout.LIMB_ROWS[number]]
        values, fixed = rows[:, 0], rows.values[:, 1] <= 0
        self.penalties.append(rows[~fixed, 2])
        if number == 1:
            values[fixed].between(0, 1)
            held = dict(zip(self.ages[fixed].tolist(), values.values[fixed].tolist(), strict=True))
            full = [age for age, value in held.items() if value == 1]
            return ByAge(full, {age: value for age, value in held.items() if value != 1}, shared=shared)
        values[1::2].require((values.values > 0)[1::2] | ~fixed[1::2], "a fixed width must be above 0")
        settings = [float(value) if held else None for value, held in zip(values.values, fixed, strict=True)]
        return (Logistic if number == 2 else DoubleLogistic)(*settings, shared=shared)

    def fleet_selectivities(self, used: np.ndarray) -> list[Selectivity]:
        """A block that recurs, in other years, another fleet or a linked index, is shared."""
        fields, n_fleets = self.fields, int(self.fields["number of fleets"].values)
        n_blocks = int(fields["number of selectivity blocks"].values)
        runs = []
        for row in range(n_fleets):
            blocks = fields[f"selectivity blocks of fleet {row + 1}"].whole(1, n_blocks)
            begins = np.diff(blocks, prepend=0) != 0
            runs.append(dict(zip(self.years[begins].tolist(), blocks[begins].tolist(), strict=True)))
        links = fields["index fleet links"][used].whole(-999, n_fleets)
        uses = [block for row in [*range(n_fleets), *(links[links > 0] - 1)] for block in runs[row].values()]
        curves = {
            block: self.curve(
                fields["selectivity forms"][block - 1],
                fields[f"selectivity of block {block}"],
                f"block{block}" if uses.count(block) > 1 else None,
            )
            for block in sorted(set(uses))
        }
        by_year = [{year: curves[block] for year, block in run.items()} for run in runs]
        return [blocks if len(blocks) > 1 else blocks[self.years[0]] for blocks in by_year]

    def fleet(self, row: int, selectivity: Selectivity) -> Fleet:
        table, cv = self.fields[f"catch of fleet {row + 1}"], self.fields["catch CV"][:, row]
        catch = table[:, -1]
        catch.require(catch.values >= 0, "every year needs a catch: 0 for no fishing, or a guess with a large CV")
        catch.refuse_codes(self.real, catch.values > 0)
        cv.require((cv.values > 0) | (catch.values == 0), "a catch needs a CV above 0")
        return Fleet(
            self.by_year(catch.values),
            cv=self.by_year(cv.values),
            weight=self.weight(self.fields["weight pointers"][2 * row]),
            selectivity=selectivity,
            **self.compositions(table[:, :-1], self.fields["catch sample size"][:, row]),
        )

    def index(self, row: int, of_fleets: list[Selectivity]) -> Index:
        own = {name[6:]: field[row] for name, field in self.fields.items() if name.startswith("index ")}
        table, month = self.fields[f"data of index {row + 1}"], own["months"]
        values = table[:, 1].refuse_codes(self.real, table.values[:, 1] > 0).values
        table[:, 2].require((table.values[:, 2] > 0) | (values <= 0), "an index value needs a CV above 0")
        month.require((month.values == -1) | (1 <= month.values <= 13), "it must be from 1 to 13, or -1 for all year")
        settings: dict[str, Any] = {"units": _UNITS[int(own["units"].whole(1, 2))]}
        if own["composition switches"].whole(0, 1):
            settings["age_units"] = _UNITS[int(own["composition units"].whole(1, 2))]
            settings |= self.compositions(table[:, 3:-1], table[:, -1])
        if "biomass" in (settings["units"], settings.get("age_units")):
            settings["weight"] = self.weight(own["weight pointers"])
        youngest = int(own["first ages"].whole(1, self.ages.size))
        link = int(own["fleet links"].values)
        return Index(
            self.by_year(np.where(values > 0, values, np.nan)),
            cv=self.by_year(table.values[:, 2]),
            timing=None if month.values == -1 else float(month.values - 1) / 12,
            age_range=(youngest, int(own["last ages"].whole(youngest, self.ages.size))),
            selectivity=of_fleets[link - 1]
            if link > 0
            else self.curve(own["selectivity forms"], self.fields[f"selectivity of index {row + 1}"]),
            **settings,
        )
