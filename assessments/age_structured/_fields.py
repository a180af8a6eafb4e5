"""A stock's fleets, indices and biology, as the user gives them."""

import dataclasses
from collections.abc import Mapping
from typing import TypeAlias

import pandas as pd

from sceam.distributions import Distribution

from .._text import Real
from ._curves import Logistic, Selectivity

ByYear: TypeAlias = pd.Series | float
AtAge: TypeAlias = pd.DataFrame | pd.Series | float


_OPTIONAL = {"optional": True}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Discards:
    """The fish that a fleet releases, and what is known of those among them that die.

    Args:
        released: The share of the fish caught, at age, that is released.
        mortality: The share of those that dies.
        values: The weight of the dead by year, with gaps where it is unknown.
        cv: Of those values: a number, or a Series by year.
        ages: The numbers or proportions at age of the dead, with a row for each sampled year.
        sample_size: Of those rows: a number, or a Series by year.
        weight: At age in the discards. The default is the fleet's.

    Example:
        age.Discards(released=pd.Series({1: 0.9, 2: 0.4, 3: 0.0}), mortality=0.5)
    """

    released: AtAge
    _: dataclasses.KW_ONLY
    mortality: float = 1.0
    values: pd.Series | None = None
    cv: ByYear | None = None
    ages: pd.DataFrame | None = None
    sample_size: ByYear | None = None
    weight: AtAge | None = None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fleet:
    """A fishery.

    Args:
        catch: Total weight removed in every year of the assessment. 0 means no fishing. It includes the dead discards,
            unless `discards` describes them.
        cv: Of the catch: a number, or a Series by year.
        ages: Numbers or proportions, with a row for each sampled year and a column for each age.
        sample_size: Of those rows: a number, or a Series by year. 0 switches a row off.
        weight: At age in the catch. The default is the stock's.
        selectivity: A curve, or blocks as {first year: curve}.
        discards: A `Discards`, if the fleet releases fish.
        age_range: The youngest and oldest age that its catch and ages count. It still kills the others.

    Example:
        age.Fleet(pd.Series({2022: 900, 2023: 850, 2024: 700}), cv=0.05, selectivity=age.Logistic())
    """

    catch: pd.Series
    _: dataclasses.KW_ONLY
    cv: ByYear
    ages: pd.DataFrame | None = None
    sample_size: ByYear | None = None
    weight: AtAge | None = None
    selectivity: Selectivity = dataclasses.field(default_factory=Logistic)
    discards: Discards | None = dataclasses.field(default=None, metadata=_OPTIONAL)
    age_range: tuple[int, int] | None = dataclasses.field(default=None, metadata=_OPTIONAL)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Index:
    """A survey or a catch rate.

    Args:
        values: By year. Leave out a year without a value, or make it NaN.
        cv: Of the values: a number, or a Series by year.
        timing: The share of the year that has passed. None takes the mean abundance over the year.
        units: "numbers" or "biomass".
        ages: Its composition, with a row for each sampled year and a column for each age.
        sample_size: Of those rows: a number, or a Series by year. 0 switches a row off.
        age_units: Whether `ages` holds "numbers" or "biomass".
        age_range: The youngest and oldest age that it counts. The default is all.
        weight: At age in the index. The default is the stock's.
        selectivity: A curve, or blocks as {first year: curve}.

    Example:
        age.Index(pd.Series({2020: 31.0, 2022: 28.0, 2024: 25.0}), cv=0.2, timing=0.5, units="biomass")
    """

    values: pd.Series
    _: dataclasses.KW_ONLY
    cv: ByYear
    timing: float | None
    units: str
    ages: pd.DataFrame | None = None
    sample_size: ByYear | None = None
    age_units: str = "numbers"
    age_range: tuple[int, int] | None = None
    weight: AtAge | None = None
    selectivity: Selectivity = dataclasses.field(default_factory=Logistic)


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fields:
    """What `Data` holds, before it is checked."""

    fleets: Mapping[str, Fleet]
    indices: Mapping[str, Index]
    natural_mortality: AtAge
    maturity: pd.DataFrame | pd.Series
    weight: AtAge
    spawning_time: float = 0.0
    mean_f_ages: tuple[int, int] | None = None
    synthetic: bool = False
    report: str = dataclasses.field(default="", metadata={"label": True})
    real: Real = dataclasses.field(default=(), metadata={"label": True})
    priors: Mapping[str, Distribution | float] | None = dataclasses.field(default=None, metadata=_OPTIONAL)
    set_aside: tuple[str, ...] = dataclasses.field(default=(), metadata={"label": True})

    @property
    def _series(self) -> dict[str, Fleet | Index]:
        return {**self.fleets, **self.indices}
