"""The fields of an ASAP3 file as fleets, indices and biology."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

import sceam
from sceam.io import gap_codes

from .._text import Field, Real
from . import _asap_layout as layout
from ._arrays import stack
from ._asap_settings import Settings
from ._curves import ByAge, Curve, DoubleLogistic, Logistic, Selectivity
from ._data import Data
from ._fields import Discards, Fleet, Index
from ._selectivity import Curves

_UNITS = {1: "biomass", 2: "numbers"}


class Tables:
    """The fields as tables."""

    def __init__(self, fields: Mapping[str, Field], real: Real, settings: Settings, month_zero: float | None) -> None:
        self.fields, self.real, self.settings, self._month_zero = fields, real, settings, month_zero
        self.years = int(fields["first year"].values) + np.arange(int(fields["number of years"].values))
        self.ages = np.arange(1, int(fields["number of ages"].values) + 1)
        self._priors: list[tuple[Curve, dict[str, Any]]] = []

    def by_year(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values, index=pd.Index(self.years, name="year"))

    def at_age(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values, index=pd.Index(self.years, name="year"), columns=pd.Index(self.ages, name="age"))

    def weight(self, pointer: Field) -> pd.DataFrame:
        number = pointer.whole(1, int(self.fields["number of weight matrices"].values))
        matrix = self.fields[f"weight matrix {number}"]
        return self.at_age(matrix.between(0).refuse_codes(self.real, matrix.values > 0).values)

    def biology(self) -> dict[str, Any]:
        fields = self.fields
        natural, mean_f = fields["natural mortality"], fields["ages of mean F"].values
        usable = fields["F report option"].values == 1 and np.isin(mean_f, self.ages).all() and mean_f[0] <= mean_f[1]
        return {
            "natural_mortality": self.at_age(natural.require(natural.values > 0, "it must be above 0").values),
            # With the fecundity option, this table is each fish's whole output, and may be above 1.
            **self._spawners(fields["maturity"], bool(fields["fecundity option"].whole(0, 1))),
            "spawning_time": float(fields["spawning time"].between(0, 1).values),
            "mean_f_ages": tuple(mean_f.astype(int).tolist()) if usable else None,
        }

    def _spawners(self, maturity: Field, is_fecundity: bool) -> dict[str, Any]:
        if not is_fecundity:
            weight = self.weight(self.fields["weight pointers"][-2])
            return {"maturity": self.at_age(maturity.between(0, 1).values), "weight": weight}
        most = max(float(maturity.between(0).refuse_codes(self.real, maturity.values > 0).values.max()), 1.0)
        return {"maturity": self.at_age(maturity.values / most), "weight": most}

    def age_range(self, first: Field, last: Field) -> tuple[int, int]:
        youngest = int(first.whole(1, self.ages.size))
        return youngest, int(last.whole(youngest, self.ages.size))

    def compositions(self, counts: Field, sizes: Field, ages: tuple[int, int]) -> dict[str, Any]:
        """ASAP marks a year without ages by a sample size of 0, or by zeros or negative codes at every age."""
        counted = (self.ages >= ages[0]) & (self.ages <= ages[1])
        sampled = ((sizes.values > 0) & (counts.values[:, counted] > 0).any(1))[:, None]
        counts.require((counts.values >= 0) | ~sampled | ~counted, "a sampled year needs 0 or more at every age")
        counts.refuse_codes(self.real, sampled & counted & (counts.values > 0))
        sizes.refuse_codes(self.real, sizes.values > 0)
        codes = list(gap_codes(counts.values[counts.values > 0], self.real))
        values = np.where(counted | ((counts.values > 0) & ~np.isin(counts.values, codes)), counts.values, 0.0)
        return {
            "ages": self.at_age(np.where(sampled, values, np.nan)),
            "sample_size": self.by_year(np.maximum(sizes.values, 0.0)),
        }

    def curve(self, form: Field, table: Field, shared: str | None = None) -> Curve:
        """Only what is fixed, or has a prior, is taken from the table. The model finds its own starting values."""
        number = int(form.whole(1, 3))
        rows = table[: self.ages.size] if number == 1 else table[self.ages.size :][layout.LIMB_ROWS[number]]
        values, fixed = rows[:, 0], rows.values[:, 1] <= 0
        curve: Curve
        if number == 1:
            values[fixed].between(0, 1)
            held = dict(zip(self.ages[fixed].tolist(), values.values[fixed].tolist(), strict=True))
            full = [age for age, value in held.items() if value == 1]
            curve = ByAge(full, {age: value for age, value in held.items() if value != 1}, shared=shared)
        else:
            values[1::2].require((values.values > 0)[1::2] | ~fixed[1::2], "a fixed width must be above 0")
            settings = [float(value) if held else None for value, held in zip(values.values, fixed, strict=True)]
            curve = (Logistic if number == 2 else DoubleLogistic)(*settings, shared=shared)
        free = ((key, rows[at]) for at, key in enumerate(curve._ranges(self.ages)) if not fixed[at])
        self._priors.append((curve, {key: self.settings.prior(row[0], row[2], row[3]) for key, row in free}))
        return curve

    def selectivity_priors(self, data: Data) -> dict[str, Any]:
        if not any(prior is not None for _, priors in self._priors for prior in priors.values()):
            return {}
        curves = Curves(stack(data), [one.selectivity for one in data._series.values()]).curves
        pairs = ((label, priors) for label, one in curves.items() for curve, priors in self._priors if curve is one)
        return {f"{label}_{key}": prior for label, priors in pairs for key, prior in priors.items()}

    def fleet_selectivities(self, fishing: np.ndarray, indices: np.ndarray) -> dict[int, Selectivity]:
        """A block that recurs, in other years, another fleet or a linked index, is shared."""
        fields, n_fleets = self.fields, int(self.fields["number of fleets"].values)
        n_blocks = int(fields["number of selectivity blocks"].values)
        links = fields["index fleet links"][indices].whole(-999, n_fleets)
        users, runs = [*fishing.tolist(), *(links[links > 0] - 1).tolist()], {}
        for row in users:
            blocks = fields[f"selectivity blocks of fleet {row + 1}"].whole(1, n_blocks)
            begins = np.diff(blocks, prepend=0) != 0
            runs[row] = dict(zip(self.years[begins].tolist(), blocks[begins].tolist(), strict=True))
        uses = [block for row in users for block in runs[row].values()]
        curves = {
            block: self.curve(
                fields["selectivity forms"][block - 1],
                fields[f"selectivity of block {block}"],
                f"block{block}" if uses.count(block) > 1 else None,
            )
            for block in sorted(set(uses))
        }
        by_year = {row: {year: curves[block] for year, block in run.items()} for row, run in runs.items()}
        return {row: blocks if len(blocks) > 1 else blocks[self.years[0]] for row, blocks in by_year.items()}

    def fleet(self, row: int, selectivity: Selectivity) -> Fleet:
        fields = self.fields
        table = fields[f"catch of fleet {row + 1}"]
        ages = self.age_range(fields["first selected ages"][row], fields["last selected ages"][row])
        catch = table[:, -1]
        catch.require(catch.values >= 0, "every year needs a catch: 0 for no fishing, or a guess with a large CV")
        catch.refuse_codes(self.real, catch.values > 0)
        sizes = fields["catch sample size"][:, row]
        return Fleet(
            self.by_year(catch.values),
            cv=self.by_year(
                self.settings.weighted(fields["catch CV"][:, row], fields["lambda of catch"][row], catch.values > 0)
            ),
            weight=self.weight(fields["weight pointers"][2 * row]),
            selectivity=selectivity,
            discards=self.discards(row, ages),
            age_range=None if ages == (1, self.ages.size) else ages,
            **self.compositions(table[:, :-1], sizes, ages),
        )

    def discards(self, row: int, ages: tuple[int, int]) -> Discards | None:
        fields = self.fields
        table, released = fields[f"discards of fleet {row + 1}"], fields[f"released share of fleet {row + 1}"]
        totals, mortality = table[:, -1], fields["release mortality"][row]
        dying = released.between(0, 1).values.any(1) & (mortality.values != 0)
        totals.require((totals.values <= 0) | dying, "no released fish dies in that year: see the shares released")
        if not released.values.any():
            return None
        settings: dict[str, Any] = {"weight": self.weight(fields["weight pointers"][2 * row + 1])}
        if (seen := totals.refuse_codes(self.real, totals.values > 0).values > 0).any():
            cv = self.settings.weighted(fields["discard CV"][:, row], fields["lambda of discards"][row], seen)
            settings |= {"values": self.by_year(np.where(seen, totals.values, np.nan)), "cv": self.by_year(cv)}
            settings |= self.compositions(table[:, :-1], fields["discard sample size"][:, row], ages)
        return Discards(self.at_age(released.values), mortality=float(mortality.between(0, 1).values), **settings)

    def timing(self, month: Field) -> float | None:
        if (value := self._month_zero if month.values == 0 else float(month.values)) is None:
            raise sceam.InputError(
                f"{month.path}, line {month.lines}, {month.name}: found 0, which is no month. Say what it stands for: "
                "month_zero=1 for 1 January, or month_zero=-1 for the mean over the year."
            )
        month.require(value == -1 or 1 <= value <= 13, "it must be from 1 to 13, or -1 for all year")
        return None if value == -1 else (value - 1) / 12

    def index(self, row: int, of_fleets: Mapping[int, Selectivity]) -> Index:
        own = {name[6:]: field[row] for name, field in self.fields.items() if name.startswith("index ")}
        table, ages = self.fields[f"data of index {row + 1}"], self.age_range(own["first ages"], own["last ages"])
        values = table[:, 1].refuse_codes(self.real, table.values[:, 1] > 0).values
        settings: dict[str, Any] = {"units": _UNITS[int(own["units"].whole(1, 2))]}
        if own["composition switches"].whole(0, 1):
            settings["age_units"] = _UNITS[int(own["composition units"].whole(1, 2))]
            settings |= self.compositions(table[:, 3:-1], table[:, -1], ages)
        if "biomass" in (settings["units"], settings.get("age_units")):
            settings["weight"] = self.weight(own["weight pointers"])
        link = int(own["fleet links"].values)
        return Index(
            self.by_year(np.where(values > 0, values, np.nan)),
            cv=self.by_year(self.settings.weighted(table[:, 2], self.fields["lambda of indices"][row], values > 0)),
            timing=self.timing(own["months"]),
            age_range=ages,
            selectivity=of_fleets[link - 1]
            if link > 0
            else self.curve(own["selectivity forms"], self.fields[f"selectivity of index {row + 1}"]),
            **settings,
        )
