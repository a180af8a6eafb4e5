"""The conditions that the recent years set, for forecasts and reference points."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ._advice import Conditions, conditions_of
from ._arrays import Arrays
from ._dynamics import Effects, Table
from ._recruitment import Recruitment

Weights = Any  # Float[..., " year"], which sum to 1. In NumPy where the years are known before tracing.
ByGear = Float[Array, "gear year age"]


def recent_weights(n_years: int, count: int, last: ArrayLike) -> Weights:
    """Equal for the `count` years up to the row `last`."""
    inside = (np.arange(n_years) <= last) & (np.arange(n_years) > last - count)
    return inside / inside.sum()


@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """The stock over the years with data.

    Attributes:
        effects: With rows for any forecast years too.
        last_selectivity: The last year's curves under other effects.
    """

    arrays: Arrays
    numbers: Table
    f: Float[Array, "fleet year"]
    fishing: Table  # of all fleets
    conditions: Conditions
    recruitment: Recruitment
    usual_m: Table  # before any effect
    random_m: Table | None  # the part of the effects on it that is its `Deviations`
    effects: Effects
    last_selectivity: Callable[[Effects], ByGear]

    def shares(self, recent: Weights) -> Float[Array, " fleet"]:
        """Of F. Should no fleet have fished lately, they are equal."""
        shares = self.f @ recent + 1e-100
        return shares / shares.sum()

    def held(self, recent: Weights, effects: Effects, selectivity: ByGear) -> Conditions:
        """The data's recent means and the fleets' recent shares of F, under these effects."""
        arrays, growth = self.arrays, jnp.exp(effects.weight)
        killed, landed, weight, discarded, discard_weight = (
            (recent @ one[: arrays.n_fleets])[:, None]
            for one in (arrays.killed, arrays.landed, arrays.weight, arrays.discarded, arrays.discard_weight)
        )
        return conditions_of(
            (recent @ self.usual_m) * jnp.exp(effects.mortality),
            self.shares(recent)[:, None, None] * selectivity[: arrays.n_fleets],
            killed,
            landed * weight * growth,
            discarded * discard_weight * growth,
            (recent @ arrays.mature_weight) * growth,
        )

    def usual(self, recent: Weights) -> Conditions:
        """Those of the reference points. Linked effects are at their recent mean, and so are the rates that vary."""
        past = self.effects.during(slice(len(recent)))
        level = jax.tree.map(lambda one: (recent @ one)[None], past)
        if past.curves:
            each = level._replace(selectivity=level.selectivity + 0 * past.selectivity, curves=past.curves)
            weights = ((self.f + 1e-100) * recent)[..., None]
            selectivity = (weights * self.last_selectivity(each)[: len(weights)]).sum(1, keepdims=True)
            selectivity /= weights.sum(1, keepdims=True)
        else:
            selectivity = self.last_selectivity(level)
        if self.random_m is not None:
            mean = recent @ (self.usual_m * jnp.exp(self.random_m - recent @ self.random_m))
            level = level._replace(mortality=level.mortality + jnp.log(mean / (recent @ self.usual_m)))
        return self.held(recent, level, selectivity).rows(0)
