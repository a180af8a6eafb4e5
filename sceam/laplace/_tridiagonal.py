"""Symmetric block-tridiagonal matrices, definite or not, in time linear in the number of blocks.

Pivoting stays within a block. For a state-space model in time order, that elimination is the Kalman filter.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._inverse import invert
from ._programs import AnyArray

Blocks = Float[Array, "block cell cell"]
Block = Float[Array, "cell cell"]
Columns = Float[Array, "block cell column"]


class Factor(NamedTuple):
    """L D L', with L unit block-bidiagonal."""

    inverses: Blocks  # of the blocks of D
    gains: Blocks  # L[t, t - 1]
    logdet: Float[AnyArray, ""]  # of the absolute determinant
    sign: Float[AnyArray, ""]


def factorise(diagonal: Blocks, lower: Blocks) -> Factor:
    """Factorise the matrix with `diagonal[t]` at (t, t) and `lower[t]` at (t, t - 1)."""

    def step(previous: Block, blocks: tuple[Block, Block]) -> tuple[Block, tuple]:
        own, link = blocks
        gain = link @ previous
        inverse, logdet, sign = invert(own - gain @ link.T)
        inverse = (inverse + inverse.T) / 2
        return inverse, (inverse, gain, logdet, sign)

    _, (inverses, gains, logdets, signs) = jax.lax.scan(step, jnp.zeros(diagonal.shape[1:]), (diagonal, lower))
    return Factor(inverses, gains, logdets.sum(), 1.0 - 2.0 * (jnp.sum(signs < 0) & 1))


def _next(gains: Blocks) -> Blocks:
    """L[t + 1, t]. The first gain is zero, so it also serves as the one past the end."""
    return jnp.roll(gains, -1, axis=0)


def solve(factor: Factor, right: Columns) -> Columns:
    """The inverse of the matrix, times `right`."""

    def forward(before: Float[Array, "cell column"], item: tuple) -> tuple:
        gain, inverse, value = item
        value = value - gain @ before
        return value, inverse @ value

    def back(after: Float[Array, "cell column"], item: tuple) -> tuple:
        gain, value = item
        value = value - gain.T @ after
        return value, value

    zero = jnp.zeros(right.shape[1:])
    scaled: Columns = jax.lax.scan(forward, zero, (factor.gains, factor.inverses, right))[1]
    return jax.lax.scan(back, zero, (_next(factor.gains), scaled), reverse=True)[1]


def selected_inverse(factor: Factor) -> tuple[Blocks, Blocks]:
    """The blocks (t, t) and (t, t - 1) of the inverse, by Takahashi's recursion."""

    def step(later: Block, item: tuple) -> tuple:
        inverse, gain = item
        below = -later @ gain
        own = inverse - gain.T @ below
        return own, (own, below)

    start = jnp.zeros_like(factor.inverses[0])
    blocks: tuple = jax.lax.scan(step, start, (factor.inverses, _next(factor.gains)), reverse=True)[1]
    return blocks[0], jnp.roll(blocks[1], 1, axis=0)
