"""Roots and peaks in F. Their errors come from differences, so they need no derivatives, but every digit."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

Scalar = Float[Array, ""]

_HALVINGS = 55
_GRID = np.r_[0.0, np.geomspace(2e-4, 1.0, 40)]


def crossing(excess: Callable[[Scalar], Scalar], low: Float[ArrayLike, ""], high: Float[ArrayLike, ""]) -> Scalar:
    """Where a rising function passes 0, by a jump if need be. Without a crossing, the nearer limit."""

    def halve(state: tuple) -> tuple:
        count, low, high = state
        # The first two rounds try the limits, which lets one copy of the function serve for all.
        trial = jnp.where(count == 0, high, jnp.where(count == 1, low, (low + high) / 2))
        value = excess(trial)
        trial = jnp.where(jnp.isnan(value), jnp.nan, trial)
        return count + 1, jnp.where(value > 0, low, trial), jnp.where(value < 0, high, trial)

    start: Any = 0, jnp.asarray(low, dtype=float), jnp.asarray(high, dtype=float)
    return jax.lax.while_loop(lambda state: (state[0] < _HALVINGS + 2) & (state[1] < state[2]), halve, start)[1]


def peak(harvest: Callable[[Scalar], Scalar], most: float) -> Scalar:
    """The F of the highest yield, or NaN if that is at 0 or at `most`. A grid finds the highest of several peaks."""
    grid = most * _GRID
    best = jnp.argmax(jnp.nan_to_num(jax.lax.map(harvest, grid)))
    low, high = (jnp.asarray(ends)[best] for ends in (np.r_[0.0, grid[:-1]], np.r_[grid[1:], most]))
    f = crossing(lambda f: -jnp.nan_to_num(jax.jvp(harvest, (f,), (jnp.ones(()),))[1], nan=-1.0), low, high)
    return jnp.where((f > 0) & (f < most), f, jnp.nan)
