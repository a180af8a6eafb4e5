"""The random effects of the stock's rates: which processes there are, and how their deviations are correlated."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import sceam

from ._arrays import Arrays
from ._checks import check_choice, is_number
from ._selectivity import Curves

_START_SDS = {"recruitment": 0.7, "survival": 0.3}
_START_SD, _START_RHO = 0.2, 0.3
_OF_NUMBERS = ("recruitment", "survival", "numbers")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Deviations:
    """Yearly random effects on one of the stock's rates. By default they are independent, with one sd.

    Args:
        over_years: "ar1", or "walk" for a random walk.
        over_ages: "ar1" or "equal": the correlation between ages, or between the parameters of a selectivity curve.
        shared: One deviation a year moves all ages or parameters together.
        on: The ages, or parameters such as "a50", that vary. By default all do that are not held.
        ceiling: For a catchability, puts the deviations on the logit scale from 0 to this. WHAM's is 1000. By default
            they are on the log scale.

    Example:
        deviations = {"survival": age.Deviations(over_years="ar1", over_ages="ar1")}
    """

    over_years: str | None = None
    over_ages: str | None = None
    shared: bool = False
    on: Sequence[int | str] | None = None
    ceiling: float | None = None

    def __post_init__(self) -> None:
        for name, choices in (("over_years", ("ar1", "walk")), ("over_ages", ("ar1", "equal"))):
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), choices)
        check_choice("shared", self.shared, (False, True))
        if self.shared and self.over_ages:
            raise sceam.InputError("Shared deviations are the same at all ages, so leave `over_ages` out.")
        if self.on is not None and (np.ndim(self.on) != 1 or not len(self.on)):
            raise sceam.InputError("`on` takes a list, such as on=[1, 2, 3] or on=['a50'].")
        if self.ceiling is not None and not is_number(self.ceiling, 1e-300):
            raise sceam.InputError(f"The ceiling of a catchability must be above 0, not {self.ceiling!r:.60}.")


@dataclasses.dataclass(frozen=True)
class Varying:
    """One rate's `Deviations`, with the ages or parameters that they move."""

    rate: str
    settings: Deviations
    moved: tuple[int | str, ...]

    @property
    def name(self) -> str:
        """That of the process."""
        return self.rate if self.rate in _OF_NUMBERS else f"{self.rate}_deviations"

    @property
    def labels(self) -> list[int | str] | None:
        return None if self.settings.shared or not self.moved else list(self.moved)

    def declare(self) -> dict[str, sceam.Parameter]:
        sd = sceam.Parameter(_START_SDS.get(self.rate, _START_SD))
        if self.rate == "numbers":
            older = len(self.moved) - 1
            sd = sceam.Parameter(np.repeat([*_START_SDS.values()], [1, older]), shared=[None, *["sd[numbers]"] * older])
        declared = {f"sd[{self.name}]": sd}
        if self.settings.over_years == "ar1":
            declared[f"rho_years[{self.name}]"] = sceam.Parameter(_START_RHO)
        if self.settings.over_ages and len(self.moved) > 1:
            declared[f"rho_labels[{self.name}]"] = sceam.Parameter(_START_RHO)
        return declared

    def process(self, declared: Mapping[str, sceam.Parameter], bias_correction: bool) -> sceam.Process:
        return sceam.Process(
            declared[f"sd[{self.name}]"],
            labels=self.labels,
            bias_correction=bias_correction and self.rate in _OF_NUMBERS,
            over_years=self.settings.over_years,
            over_labels=self.settings.over_ages if len(self.moved) > 1 else None,
            rho_years=declared.get(f"rho_years[{self.name}]"),
            rho_labels=declared.get(f"rho_labels[{self.name}]"),
            recruits=self.rate in ("recruitment", "numbers"),
        )

    def columns(self, processes: Mapping[str, Any]) -> dict[int | str, Any]:
        """The series that moves each age or parameter."""
        series = processes[self.name]
        return {key: series if self.labels is None else series[:, place] for place, key in enumerate(self.moved)}


def varying_rates(given: Mapping[str, Any], arrays: Arrays, curves: Curves, all_ages: bool) -> dict[str, Varying]:
    """By rate, beginning with the numbers at age."""
    ages = arrays.ages.tolist()
    movable: dict[str, list] = {"recruitment": [], "survival": ages[1:], "numbers": ages, "mortality": ages}
    movable |= {f"{name}_selectivity": curves.free_keys(row) for row, name in enumerate(arrays.gears)}
    movable |= {f"{name}_catchability": [] for name in arrays.gears[arrays.n_fleets :]}
    for rate, one in given.items():
        check_choice("A name in `deviations`", rate, movable)
        _check(rate, one, movable[rate])
        if rate in ("survival", "numbers") and not all_ages:
            raise sceam.InputError(f"Deviations of {rate!r} need random_ages='all'.")
        if rate in ("recruitment", "survival") and "numbers" in given:
            raise sceam.InputError(f"The deviations of 'numbers' include those of {rate!r}. Keep one of the two.")
    usual = ["numbers"] if "numbers" in given else list(_START_SDS)[: 1 + all_ages]
    chosen = dict.fromkeys(usual, Deviations()) | {rate: given[rate] for rate in movable if rate in given}
    return {
        rate: Varying(rate, one, tuple(key for key in movable[rate] if one.on is None or key in list(one.on)))
        for rate, one in chosen.items()
    }


def _check(rate: str, one: Any, movable: list) -> None:
    if not isinstance(one, Deviations):
        raise sceam.InputError(f"Write deviations={{{rate!r}: Deviations(over_years='ar1')}}, not {one!r:.60}.")
    if rate.endswith("_selectivity") and not movable:
        raise sceam.InputError(f"{rate!r} has no estimated parameter that could vary. Free one, or link the process.")
    refused = {
        "over_ages": not movable,
        "shared": not movable or rate in _OF_NUMBERS,
        "on": not movable or rate in _OF_NUMBERS,
        "ceiling": not rate.endswith("_catchability"),
    }
    for option in refused:
        if refused[option] and getattr(one, option) is not None and getattr(one, option) is not False:
            raise sceam.InputError(f"`{option}` does not apply to the deviations of {rate!r}. Leave it out.")
    for key in () if one.on is None else one.on:
        check_choice(f"What varies in {rate!r}", key, movable)
