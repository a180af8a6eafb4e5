"""How the stock is fished in the forecast years, and its projection."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

import sceam

from ..population import harvest_rule, next_year, solve_f
from ._advice import MAX_F, Conditions
from ._checks import check_choice, is_number
from ._recruitment import Recruitment


@dataclasses.dataclass(frozen=True)
class Harvest:
    """The fishing of the forecast years. The default carries on the last year's F.

    Args:
        f: F at the most selected age: a number, "f_spr" or "f_msy". In a dict by year, each holds from its year on.
        catch: The total catch of every year, or of the years in a dict. It goes before `f`. A catch that an F of 5
            cannot take is not taken in full: a warning names its years, and the derived `catch` shows what is.
        trigger: Makes `f` a harvest rule. Below this spawning biomass, F falls linearly. A number, "ssb_spr" or
            "ssb_msy".
        cut_off: The share of the trigger at which F reaches 0.

    Example:
        age.Harvest(catch={2025: 900}, f="f_spr", trigger="ssb_spr")
    """

    _: dataclasses.KW_ONLY
    f: float | str | Mapping[int, float | str] | None = None
    catch: float | Mapping[int, float] | None = None
    trigger: float | str | None = None
    cut_off: float = 0.0

    def __post_init__(self) -> None:
        for name in ("f", "catch"):
            if isinstance(getattr(self, name), pd.Series):
                object.__setattr__(self, name, getattr(self, name).to_dict())
        for f in _values(self.f):
            if not (isinstance(f, str) or is_number(f, 0, MAX_F)):
                raise sceam.InputError(
                    f"Harvest's f must be from 0 to {MAX_F:g}, a reference point such as 'f_spr', or a dict of those "
                    f"by year, not {f!r:.60}."
                )
        for catch in _values(self.catch):
            if not is_number(catch, 0):
                raise sceam.InputError(f"Harvest's catch must be 0 or more, or a dict by year, not {catch!r:.60}.")
        if is_number(self.catch) and (self.f is not None or self.trigger is not None):
            raise sceam.InputError("One catch for all years leaves none for f. Name its years: catch={2025: 1000}.")
        if not (self.trigger is None or isinstance(self.trigger, str) or is_number(self.trigger, 1e-300)):
            raise sceam.InputError(f"Harvest's trigger must be above 0, or such as 'ssb_spr', not {self.trigger!r}.")
        if not is_number(self.cut_off, 0, 0.99) or (self.cut_off and self.trigger is None):
            raise sceam.InputError("Harvest's cut_off is a share from 0 to 0.99 of a trigger, and needs that trigger.")

    def _catches(self, years: Int[np.ndarray, " forecast"]) -> Float[np.ndarray, " forecast"]:
        """NaN where F is set instead."""
        by_year: Any = self.catch if isinstance(self.catch, Mapping) else dict.fromkeys(years, self.catch)
        return np.array([by_year.get(year) for year in years], dtype=float)

    def _caps(self, years: Int[np.ndarray, " forecast"]) -> Float[np.ndarray, " forecast"]:
        """The most that F can be. The last year's F is an estimate, which is carried on without one."""
        first = min(self.f, default=np.inf) if isinstance(self.f, Mapping) else np.inf if self.f is None else years[0]
        return np.where((years >= first) | ~np.isnan(self._catches(years)), MAX_F, np.inf)

    def _check(self, last_year: int, has_msy: bool) -> None:
        kinds = ("spr", "msy") if has_msy else ("spr",)
        for prefix, name, values in (("f", "f", _values(self.f)), ("ssb", "trigger", [self.trigger])):
            for value in (value for value in values if isinstance(value, str)):
                check_choice(f"With this recruitment, Harvest's {name}", value, [f"{prefix}_{kind}" for kind in kinds])
        for year in (year for given in (self.f, self.catch) if isinstance(given, Mapping) for year in given):
            if not is_number(year, last_year + 1) or year % 1:
                raise sceam.InputError(f"Harvest names {year!r}, but the forecast years start in {last_year + 1}.")


def _values(given: Any) -> list[Any]:
    return list(given.values()) if isinstance(given, Mapping) else [] if given is None else [given]


def _targets(given: Any, years: Int[np.ndarray, " forecast"], last: Array, points: Mapping[str, Array]) -> Array:
    targets = jnp.full(years.size, last)
    steps = given if isinstance(given, Mapping) else {} if given is None else {years[0]: given}
    for year, f in sorted(steps.items()):
        targets = jnp.where(years >= year, points.get(f, f), targets)
    return targets


def entering(
    before: tuple[Any, ...], now: Conditions, deviation: Float[Array, " age"], recruitment: Recruitment, timing: float
) -> tuple[Callable[[Array], Float[Array, " age"]], list[Array]]:
    """A year's numbers as a function of its F, on which recruits of age 0 depend, and the spawners still to count.

    `before` has the last year's numbers, F and conditions, and lists the spawning biomasses whose recruits are to come.
    """
    numbers, last_f, then, earlier = before
    spawned: list[Array] = [*earlier, then.ssb(numbers, last_f, timing)]
    parents, *waiting = spawned
    survivors, youngest = next_year(numbers, then.total(last_f), 0.0), np.eye(deviation.size)[0]

    def stock(f: Array) -> Array:
        ssb = parents if recruitment.lag else now.ssb(survivors * jnp.exp(deviation), f, timing)
        return (survivors + recruitment(ssb) * youngest) * jnp.exp(deviation)

    return stock, waiting


def project(
    harvest: Harvest,
    years: Int[np.ndarray, " forecast"],
    last_year: tuple[Float[Array, " age"], Float[Array, ""], Conditions, list[Array]],
    conditions: Conditions,
    deviations: Float[Array, "forecast age"],
    recruitment: Recruitment,
    timing: float,
    points: Mapping[str, Array],
) -> tuple[Float[Array, "forecast age"], Float[Array, " forecast"]]:
    """Numbers at age and F, from the last year with data as `entering` takes it."""
    catches = harvest._catches(years)
    trigger = points[harvest.trigger] if isinstance(harvest.trigger, str) else harvest.trigger

    def advance(before: tuple[Any, ...], year: tuple[Any, ...]) -> tuple[tuple, tuple[Array, Array]]:
        now, deviation, target, catch, by_catch = year
        stock, waiting = entering(before, now, deviation, recruitment, timing)
        f = target
        if trigger is not None:
            f = harvest_rule(lambda f: now.ssb(stock(f), f, timing) / trigger, target, harvest.cut_off)
        if harvest.catch is not None:
            f = jnp.where(by_catch, solve_f(lambda f: now.catch(stock(f), f) - catch, 0.0, MAX_F), f)
        return (stock(f), f, now, waiting), (stock(f), f)

    targets = _targets(harvest.f, years, last_year[1], points)
    given = conditions, deviations, targets, np.nan_to_num(catches), ~np.isnan(catches)
    return jax.lax.scan(advance, last_year, given)[1]
