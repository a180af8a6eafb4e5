"""The stock at equilibrium under a constant F and constant deviations."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..coupling._dynamics import Deviations, Dynamics
from ._roots import Scalar, crossing, peak

_YEARS, _SETTLED, _GONE = 3000, 1e-14, 1e-9


def flat_state(one: Dynamics) -> tuple[Float[Array, " cell"], Callable[[Any], Any]]:
    """The state as a vector, and the function that turns such a vector back."""
    return ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=float), one.state))


def _recruits(one: Dynamics, spawners: Scalar, multiplier: Scalar) -> Scalar:
    """Negative where none replace themselves, and NaN without a long run."""
    if callable(one.recruits):
        return one.recruits(spawners, multiplier)
    return multiplier * (jnp.nan if one.recruits is None else one.recruits)


def by_spr(one: Dynamics, deviations: Deviations, numbers: Float[Array, "2"]) -> dict[str, Scalar]:
    """Quantities for each recruit, and the long-run recruits. F is NaN where even the most leaves too many spawners."""
    (multiplier, spr), function = numbers, one.per_recruit
    assert function
    per_recruit = jax.jit(lambda f: function(f, deviations))
    unfished = per_recruit(jnp.zeros(()))[0]
    f = crossing(lambda f: spr * unfished - per_recruit(f)[0], 0.0, one.most_f)
    spawners, catch = per_recruit(f := jnp.where(f < one.most_f, f, jnp.nan))
    recruits = [jnp.maximum(_recruits(one, own, multiplier), 0.0) for own in (unfished, spawners)]
    return {"f": f, "unfished": unfished, "spawners": spawners, "catch": catch, "r0": recruits[0], "r": recruits[1]}


def _by_stepping(one: Dynamics, deviations: Deviations, f: Scalar) -> tuple[Scalar, Scalar]:
    """The biomass and the catch where the steps end up. NaN if they go on cycling."""
    first, unravel = flat_state(one)

    def year(state: Array) -> tuple[Array, Array]:
        after, quantities, *_ = one.step(unravel(state), f, deviations)
        return ravel_pytree(after)[0], jnp.array([quantities[one.biomass], quantities[one.catch]])

    def step(carried: tuple) -> tuple:
        state, _, _, count = carried
        after, values = year(state)
        settled = jnp.all(jnp.abs(after - state) <= _SETTLED * jnp.abs(after)) | (values[0] < _GONE * start[0])
        return after, values, settled, count + 1

    start = year(first)[1]
    _, values, settled, _ = jax.lax.while_loop(lambda c: ~c[2] & (c[3] < _YEARS), step, (first, start, False, 0))
    biomass, catch = jnp.where(settled, values, jnp.nan)
    return biomass, catch


def by_msy(one: Dynamics, deviations: Deviations, multiplier: Scalar) -> dict[str, Scalar]:
    @jax.jit
    def settled(f: Scalar) -> tuple[Scalar, Scalar]:
        if not one.per_recruit:
            return _by_stepping(one, deviations, f)
        spawners, catch = one.per_recruit(f, deviations)
        recruits = _recruits(one, spawners, multiplier)
        return recruits * spawners, recruits * catch

    f = peak(lambda f: settled(f)[1], one.most_f)
    biomass, catch = settled(f)
    return {"f": f, "biomass": biomass, "catch": catch, "b0": jnp.maximum(settled(jnp.zeros(()))[0], 0.0)}
