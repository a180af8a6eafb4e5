"""The input of the pollock assessment, and the constants that go with it."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float, Int

import sceam

AGES = np.arange(1, 11)
"""The last is a plus group."""

NATURAL_MORTALITY = np.array([1.39, 0.69, 0.48, 0.37, 0.34, 0.30, 0.30, 0.29, 0.28, 0.29])
SPAWNING_TIME = 0.21
FEMALE_SHARE = 0.5
TONNES = 1e6
"""Billions of fish times kilograms are million tonnes. Catch alone is in tonnes."""


@dataclasses.dataclass(frozen=True, eq=False)
class Index:
    """A series with lognormal error. A `log_sd` of 0 switches a row off."""

    years: Int[np.ndarray, " row"]
    values: Float[np.ndarray, " row"]
    log_sd: Float[np.ndarray, " row"]


@dataclasses.dataclass(frozen=True, eq=False)
class Compositions:
    """Proportions at age or length. A sample size of 0 switches a row off.

    The bins below `first_bin`, which counts from 1 as ages do, are added into it.
    """

    years: Int[np.ndarray, " row"]
    sample_sizes: Float[np.ndarray, " row"]
    proportions: Float[np.ndarray, "row bin"]
    first_bin: Int[np.ndarray, " row"]


@dataclasses.dataclass(frozen=True, eq=False)
class Fishery:
    """Catch in tonnes, its ages, weights in kg, and the sd of each yearly step in selectivity."""

    catch: Index
    ages: Compositions
    weight: Float[np.ndarray, "year age"]
    selectivity_walk_sd: Float[np.ndarray, " year-1"]


@dataclasses.dataclass(frozen=True, eq=False)
class Survey:
    """Biomass in million tonnes, compositions, weights in kg, and timing as a fraction of the year.

    `lengths` and `q_walk_sd`, the sd of each yearly step in log catchability, are None for a survey whose
    model has no use for them.
    """

    index: Index
    ages: Compositions
    lengths: Compositions | None
    weight: Float[np.ndarray, "year age"]
    timing: Float[np.ndarray, " year"]
    q_walk_sd: Float[np.ndarray, " year-1"] | None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Data:
    """All that the assessment uses of an input file. `dataclasses.replace` makes a changed copy.

    Attributes:
        age1: Billions of age-1 fish in the Shelikof survey. `age2` is its like.
        ageing_error: The probability of reading each age (columns) for each true age (rows).
        target_f: The harvest rule's largest F in each forecast year. The last carries on.
        b40: The spawning biomass, in million tonnes, below which the rule lowers F.
        synthetic: True for simulated data, which say nothing about the real stock.
    """

    years: Int[np.ndarray, " year"]
    fishery: Fishery
    shelikof: Survey
    bottom_trawl: Survey
    adfg: Survey
    summer_acoustic: Survey
    age1: Index
    age2: Index
    ageing_error: Float[np.ndarray, "age age"]
    age_to_length: Float[np.ndarray, "age bin"]
    maturity: Float[np.ndarray, " age"]
    target_f: Float[np.ndarray, " forecast"]
    b40: float
    synthetic: bool = False

    @property
    def surveys(self) -> dict[str, Survey]:
        """The four biomass surveys by name."""
        return {name: getattr(self, name) for name in ("shelikof", "bottom_trawl", "adfg", "summer_acoustic")}

    def __repr__(self) -> str:
        stock = "Synthetic pollock-like" if self.synthetic else "GOA pollock"
        return f"<{stock} data, {self.years[0]}-{self.years[-1]}>"


def levelled_after(data: Data, year: int) -> Data:
    """The data with each later catch and index at the geometric mean of its earlier values, if it has any."""

    def levelled(index: Index) -> Index:
        earlier = index.values[(index.years <= year) & (index.log_sd > 0) & (index.values > 0)]
        level = np.exp(np.log(earlier).mean()) if earlier.size else index.values
        return dataclasses.replace(index, values=np.where(index.years > year, level, index.values))

    surveys = {name: dataclasses.replace(one, index=levelled(one.index)) for name, one in data.surveys.items()}
    fishery = dataclasses.replace(data.fishery, catch=levelled(data.fishery.catch))
    changes: dict[str, Any] = {"fishery": fishery, "age1": levelled(data.age1), "age2": levelled(data.age2), **surveys}
    return dataclasses.replace(data, **changes)


def check_rows(data: Data) -> None:
    """Refuse rows of data edited in Python that would otherwise be misplaced or dropped without a word."""
    tables: dict[str, Index | Compositions | None] = {"age1": data.age1, "age2": data.age2}
    tables |= {"fishery.catch": data.fishery.catch, "fishery.ages": data.fishery.ages}
    for name, survey in data.surveys.items():
        tables |= {f"{name}.{part}": getattr(survey, part) for part in ("index", "ages", "lengths")}
    for name, table in tables.items():
        if table is None:
            continue
        if not np.isin(table.years, data.years).all():
            raise sceam.InputError(
                f"data.{name} has years outside {data.years[0]}-{data.years[-1]}. Remove those rows."
            )
        switch = table.log_sd if isinstance(table, Index) else table.sample_sizes
        if np.shape(switch) != np.shape(table.years) or not (switch >= 0).all():
            raise sceam.InputError(f"data.{name} needs a log sd or sample size of at least 0 for each of its years.")
        if isinstance(table, Index) and (table.values[switch > 0] <= 0).any():
            raise sceam.InputError(f"data.{name} must be positive, except where a log sd of 0 switches it off.")
