"""The data as checked arrays. Fleets and then indices are the gears. Those and then discards are the series."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

import sceam

from ._checks import check_choice, is_number
from ._fields import Discards, Fields
from ._tables import Grid, labels

MAX_YEARS, MAX_AGES = 500, 200
MIN_YEARS, MIN_AGES = 3, 2
MAX_M = 10
_OF_FLEETS = {"total_is_biomass": True, "ages_are_biomass": False, "timing": np.nan}


@dataclasses.dataclass(frozen=True, eq=False)
class Arrays:
    """Gaps are NaN."""

    years: Int[np.ndarray, " year"]
    ages: Int[np.ndarray, " age"]
    names: tuple[str, ...]
    n_fleets: int
    natural: Float[np.ndarray, "year age"]
    maturity: Float[np.ndarray, "year age"]
    spawning_weight: Float[np.ndarray, "year age"]
    spawning_time: float
    averaged: Bool[np.ndarray, " age"] | None  # the ages of the mean F
    landed: Float[np.ndarray, "fleet year age"]  # of the fish caught, within the fleet's range of ages
    discarded: Float[np.ndarray, "fleet year age"]  # the same for those that die after release
    killed: Float[np.ndarray, "fleet year age"]  # both, at any age
    discard_weight: Float[np.ndarray, "fleet year age"]
    gear_of: Int[np.ndarray, " series"]
    totals: Float[np.ndarray, "series year"]
    cv: Float[np.ndarray, "series year"]
    proportions: Float[np.ndarray, "series year age"]
    sample_sizes: Float[np.ndarray, "series year"]
    weight: Float[np.ndarray, "series year age"]
    total_is_biomass: Bool[np.ndarray, " series"]
    ages_are_biomass: Bool[np.ndarray, " series"]
    covered: Bool[np.ndarray, "series age"]
    timing: Float[np.ndarray, " series"]  # NaN for what goes on through the year

    @property
    def gears(self) -> tuple[str, ...]:
        return self.names[: self.gear_of.max() + 1]

    @property
    def removals(self) -> Float[np.ndarray, "fleet year"]:
        """The catch with the dead discards."""
        return (self.gear_of == np.arange(self.n_fleets)[:, None]) @ np.nan_to_num(self.totals)

    @property
    def fished(self) -> Bool[np.ndarray, "fleet year"]:
        return self.removals > 0

    @property
    def counted(self) -> Float[np.ndarray, "series year age"]:
        """The share of its gear's fish that each series counts."""
        indices = np.ones((len(self.gears) - self.n_fleets, *self.natural.shape))
        return np.concatenate([self.landed, indices, self.discarded[self.gear_of[len(self.gears) :]]])

    @property
    def mature_weight(self) -> Float[np.ndarray, "year age"]:
        return self.maturity * self.spawning_weight

    @property
    def aged(self) -> list[str]:
        """The series that have compositions."""
        return [name for name, sizes in zip(self.names, self.sample_sizes, strict=True) if (sizes > 0).any()]


def stack(data: Fields) -> Arrays:
    """Check the data and put them into arrays."""
    grid = grid_of(data)
    natural = grid.at_age("natural_mortality", data.natural_mortality)
    grid.require(
        "natural_mortality",
        natural,
        (natural > 0) & (natural <= MAX_M),
        f"it must be above 0 and at most {MAX_M} a year",
    )
    maturity = grid.at_age("maturity", data.maturity)
    grid.require("maturity", maturity, (maturity >= 0) & (maturity <= 1), "it must be a share from 0 to 1")
    weight = _weight(grid, "weight", data.weight)
    spawners = (maturity * weight).sum(1)
    grid.require("maturity times weight", spawners, spawners > 0, "some age must be mature and have a weight")
    if not is_number(data.spawning_time, 0, 1):
        raise sceam.InputError(f"spawning_time is a share of the year from 0 to 1, not {data.spawning_time!r}.")
    rows = [_fleet(grid, name, fleet, data.weight) for name, fleet in data.fleets.items()]
    rows += [_index(grid, name, index, data.weight) for name, index in data.indices.items()]
    names, gear_of, fates = [*data.fleets, *data.indices], list(range(len(rows))), []
    for row, (name, fleet) in enumerate(data.fleets.items()):
        fates.append(_fates(grid, name, fleet.discards, rows[row]))
        if fleet.discards and (fleet.discards.values is not None or fleet.discards.ages is not None):
            if (own := f"{name}_discards") in names:
                raise sceam.InputError(f"{own!r} names the discards of {name!r} too. Rename it.")
            rows.append(_discards(grid, own, fleet.discards, rows[row]["covered"], fates[-1]))
            names, gear_of = [*names, own], [*gear_of, row]
    return Arrays(
        grid.years,
        grid.ages,
        tuple(names),
        len(data.fleets),
        natural,
        maturity,
        weight,
        float(data.spawning_time),
        None if data.mean_f_ages is None else grid.span("mean_f_ages", data.mean_f_ages),
        gear_of=np.array(gear_of),
        **{key: np.array([one[key] for one in parts]) for parts in (fates, rows) for key in parts[0]},
    )


def grid_of(data: Fields) -> Grid:
    if not isinstance(data.maturity, pd.Series | pd.DataFrame):
        raise sceam.InputError("maturity sets the ages, so it must be a Series by age or a DataFrame by year and age.")
    ages = np.sort(labels("maturity", data.maturity.axes[-1], "age"))
    if not MIN_AGES <= ages.size <= MAX_AGES or (np.diff(ages) != 1).any() or ages[-1] > MAX_AGES:
        raise sceam.InputError(
            f"maturity must be labelled by {MIN_AGES} or more consecutive ages up to {MAX_AGES}, not "
            f"{ages.tolist()!s:.80}."
        )
    years: list[int] = []
    for name, fleet in data.fleets.items():
        if not isinstance(fleet.catch, pd.Series):
            raise sceam.InputError(f"The catch of {name!r} must be a pandas Series indexed by year.")
        years += labels(f"The catch of {name!r}", fleet.catch.index, "year").tolist()
    span = np.arange(min(years, default=0), max(years, default=-1) + 1)
    if not MIN_YEARS <= span.size <= MAX_YEARS:
        raise sceam.InputError(
            f"The catch spans {span.size} years, but must span {MIN_YEARS} to {MAX_YEARS}. Index it by year."
        )
    return Grid(span, ages)


def _weight(grid: Grid, what: str, given: object) -> Float[np.ndarray, "year age"]:
    weight = grid.at_age(what, given)
    grid.require(what, weight, weight >= 0, "it needs a value of 0 or more for every year and age")
    return weight


def _fleet(grid: Grid, name: str, fleet: Any, weight: object) -> dict[str, Any]:
    catch = grid.by_year(what := f"The catch of {name!r}", fleet.catch, observed=True)
    grid.require(what, catch, catch >= 0, "every year needs one. Write 0 for no fishing, or a guess with a large cv")
    covered = grid.span(f"The age_range of {name!r}", fleet.age_range)
    row = _series(grid, name, fleet, np.where(catch > 0, catch, np.nan), covered, weight)
    grid.require(what, catch, (catch > 0) | np.isnan(row["sample_sizes"]), "it has ages then. Correct one of the two")
    return row | _OF_FLEETS


def _fates(grid: Grid, name: str, discards: Any, fleet: dict[str, Any]) -> dict[str, Any]:
    """What becomes of the fish that a fleet catches."""
    if not isinstance(discards := Discards(0.0) if discards is None else discards, Discards):
        raise sceam.InputError(f"The discards of {name!r} must be Discards(released, mortality=...).")
    released = grid.at_age(what := f"The share released by {name!r}", discards.released)
    grid.require(what, released, (released >= 0) & (released <= 1), "it must be a share from 0 to 1")
    if not is_number(discards.mortality, 0, 1):
        raise sceam.InputError(f"The release mortality of {name!r} must be from 0 to 1, not {discards.mortality!r}.")
    landed, dead = (1 - released) * fleet["covered"], released * discards.mortality
    kept = (landed * fleet["weight"]).sum(1)
    grid.require(f"The catch of {name!r}", fleet["totals"], (kept > 0) | np.isnan(fleet["totals"]), "all is released")
    own = discards.weight is not None
    return {
        "landed": landed,
        "discarded": dead * fleet["covered"],
        "killed": 1 - released + dead,
        "discard_weight": _weight(grid, f"The discard weight of {name!r}", discards.weight) if own else fleet["weight"],
    }


def _discards(grid: Grid, name: str, given: Discards, covered: np.ndarray, fates: dict[str, Any]) -> dict[str, Any]:
    values = grid.by_year(what := f"The values of {name!r}", given.values, observed=True)
    grid.require(what, values, ~(values < 0), "it must be 0 or more. Mark a gap with NaN")
    dying = (fates["discarded"] * fates["discard_weight"]).any(1)
    grid.require(what, values, ~(values > 0) | dying, "no released fish dies then. Correct `released` or `mortality`")
    weight = pd.DataFrame(fates["discard_weight"], grid.years, grid.ages)
    return _series(grid, name, given, np.where(values > 0, values, np.nan), covered, weight) | _OF_FLEETS


def _index(grid: Grid, name: str, index: Any, weight: object) -> dict[str, Any]:
    values = grid.by_year(what := f"The index {name!r}", index.values, observed=True)
    grid.require(what, values, ~(values <= 0), "it must be above 0. Mark a gap with NaN")
    for field in ("units", "age_units"):
        check_choice(f"The {field} of {name!r}", getattr(index, field), ("numbers", "biomass"))
    if index.timing is not None and not is_number(index.timing, 0, 1):
        raise sceam.InputError(
            f"The timing of {name!r} is a share of the year from 0 to 1, not {index.timing!r}. For a month, write "
            "(month - 1) / 12."
        )
    row = _series(grid, name, index, values, grid.span(f"The age_range of {name!r}", index.age_range), weight)
    return row | {
        "total_is_biomass": index.units == "biomass",
        "ages_are_biomass": index.age_units == "biomass",
        "timing": np.nan if index.timing is None else index.timing,
    }


def _series(grid: Grid, name: str, given: Any, totals: np.ndarray, covered: np.ndarray, weight: object) -> dict:
    """What fleets and indices have in common."""
    if np.isnan(totals).all() and getattr(getattr(given, "discards", None), "values", None) is None:
        raise sceam.InputError(f"{name!r} has no value above 0 in any year. Leave it out.")
    cv = grid.by_year(what := f"The cv of {name!r}", given.cv)
    grid.require(what, cv, (cv > 1e-9) & (cv < 1e6) | np.isnan(totals), "every value needs a cv above 0, such as 0.2")
    proportions, sizes = np.full((grid.years.size, grid.ages.size), np.nan), np.full(grid.years.size, np.nan)
    if given.ages is not None:
        counts = grid.at_age(what := f"The age composition of {name!r}", given.ages, observed=True)
        empty = np.isnan(counts).all(1, keepdims=True)
        grid.require(what, counts, (counts >= 0) | empty, "a sampled year needs 0 or more at every age")
        counts = np.where(empty, 0.0, counts) * covered
        sizes = grid.by_year(what := f"The sample_size of {name!r}", given.sample_size)
        grid.require(what, sizes, (sizes >= 0) | ~counts.any(1), "a year with ages needs one. 0 switches it off")
        # One age alone says nothing about proportions.
        used = (sizes > 0) & ((counts > 0).sum(1) >= 2)
        proportions[used], sizes = counts[used] / counts[used].sum(1, keepdims=True), np.where(used, sizes, np.nan)
    weights = _weight(grid, what := f"The weight of {name!r}", weight if given.weight is None else given.weight)
    weighed = np.isfinite(totals) * (getattr(given, "units", "biomass") == "biomass")
    weighed |= np.isfinite(sizes) * (getattr(given, "age_units", "numbers") == "biomass")
    grid.require(what, weights @ covered, (weights @ covered > 0) | ~weighed, "a biomass needs a weight at some age")
    return {
        "totals": totals,
        "cv": np.where(np.isnan(totals), np.nan, cv),
        "proportions": proportions,
        "sample_sizes": sizes,
        "weight": weights,
        "covered": covered,
    }
