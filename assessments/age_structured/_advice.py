"""Reference points: the stock at equilibrium under constant conditions."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

import sceam

from ..population import caught_fraction, per_recruit, solve_f, spawning_biomass
from ._recruitment import Recruitment

MAX_F = 5.0
"""The most that a projection takes, and the end of the search for a reference point."""

_GRID = np.r_[0.0, np.geomspace(1e-3, MAX_F, 100)]


class Conditions(NamedTuple):
    """All that turns numbers at age and an F into spawners and catch."""

    natural: Float[Array, "*year age"]
    selectivity: Float[Array, "*year age"]  # of all fleets together, with a maximum of 1
    catch_weight: Float[Array, "*year age"]  # landed, for each fish killed
    discard_weight: Float[Array, "*year age"]
    mature_weight: Float[Array, "*year age"]

    def rows(self, index: Any) -> "Conditions":
        return Conditions(*(jnp.asarray(one)[index] for one in self))

    def total(self, f: Float[ArrayLike, "*year"]) -> Float[Array, "*year age"]:
        return self.natural + jnp.asarray(f)[..., None] * self.selectivity

    def ssb(self, numbers: Float[Array, "*year age"], f: Float[ArrayLike, "*year"], timing: float) -> Array:
        return spawning_biomass(numbers, self.total(f), self.mature_weight, timing)

    def catch(self, numbers: Float[Array, "*year age"], f: Float[ArrayLike, "*year"]) -> Float[Array, "*year"]:
        caught = caught_fraction(jnp.asarray(f)[..., None] * self.selectivity, self.total(f))
        return (numbers * caught * self.catch_weight).sum(-1)

    def discards(self, numbers: Float[Array, "*year age"], f: Float[ArrayLike, "*year"]) -> Float[Array, "*year"]:
        return self._replace(catch_weight=self.discard_weight).catch(numbers, f)


def conditions_of(
    natural: Float[Array, "year age"],
    fishing: Float[Array, "fleet year age"],
    killed: Float[ArrayLike, "fleet year age"],
    landed_weight: Float[Array, "fleet year age"],
    discarded_weight: Float[Array, "fleet year age"],
    mature_weight: Float[Array, "year age"],
) -> Conditions:
    """The fleets as one. Only the proportions within a year of `fishing` matter. The next three are per fish caught."""
    together = (fishing * killed).sum(0)
    landed, dead = (
        (fishing * one).sum(0) / jnp.where(together > 0, together, 1.0) for one in (landed_weight, discarded_weight)
    )
    highest = together.max(-1, keepdims=True)
    return Conditions(natural, together / jnp.where(highest > 0, highest, 1.0), landed, dead, mature_weight)


def reference_points(
    conditions: Conditions, recruitment: Recruitment, gain: Float[ArrayLike, ""], timing: float, spr: float
) -> tuple[dict[str, Float[Array, ""]], dict[str, sceam.Target]]:
    """Each is NaN where no F below `MAX_F` meets its definition, which the targets then show.

    `gain` is added to log recruitment.
    """
    recruitment = recruitment.times(jnp.exp(gain))

    def spawners(f: Float[ArrayLike, "..."]) -> Array:
        return conditions.ssb(per_recruit(conditions.total(f)), f, timing)

    def harvest(f: Float[ArrayLike, "..."]) -> Array:
        return recruitment.equilibrium(spawners(f)) * conditions.catch(per_recruit(conditions.total(f)), f)

    def ssb(f: Float[ArrayLike, ""]) -> Array:
        return jnp.maximum(recruitment.equilibrium(spawners(f)) * spawners(f), 0.0)

    unfished = spawners(0.0)
    f = solve_f(lambda f: spr * unfished - spawners(f), 0.0, MAX_F)
    targets = {
        f"spr, the share of spawners that defines f_spr, by an F of at most {MAX_F:g}": sceam.Target(
            spr, spawners(f) / unfished, tolerance=1e-9
        )
    }
    f = jnp.where(f < MAX_F, f, jnp.nan)
    points = {"b0": ssb(0.0), "f_spr": f, "ssb_spr": ssb(f), "yield_spr": jnp.maximum(harvest(f), 0.0)}
    if recruitment.form == "mean":
        return points, targets
    # The grid finds the highest of any several peaks, and the slope its top.
    best = jnp.argmax(harvest(_GRID))
    low, high = (jnp.asarray(ends)[best] for ends in (np.r_[0.0, _GRID[:-1]], np.r_[_GRID[1:], MAX_F]))
    f = solve_f(lambda f: -jax.jvp(harvest, (f,), (jnp.ones(()),))[1], low, high)
    f = jnp.where((f > 0) & (f < MAX_F), f, jnp.nan)
    steepness = recruitment(0.2 * points["b0"]) / recruitment(points["b0"])
    targets[f"f_msy, a peak of the yield at an F between 0 and {MAX_F:g}"] = sceam.Target(jnp.nan_to_num(f), f)
    return points | {"f_msy": f, "ssb_msy": ssb(f), "msy": harvest(f), "steepness": steepness}, targets
