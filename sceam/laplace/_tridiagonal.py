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


def solve(factor: Factor, right: Columns) -> Columns:
    """The inverse of the matrix, times `right`."""

    def forward(before: Float[Array, "cell column"], item: tuple) -> tuple:
        gain, inverse, value = item
        value = value - gain @ before
        return value, inverse @ value

    def back(passed: Float[Array, "cell column"], item: tuple) -> tuple:
        gain, value = item
        return gain.T @ (value - passed), value - passed

    zero = jnp.zeros(right.shape[1:])
    scaled: Columns = jax.lax.scan(forward, zero, (factor.gains, factor.inverses, right))[1]
    return jax.lax.scan(back, zero, (factor.gains, scaled), reverse=True)[1]


def selected_inverse(factor: Factor) -> tuple[Blocks, Blocks]:
    """The blocks (t, t) and (t, t - 1) of the inverse, by Takahashi's recursion."""

    def step(passed: Block, item: tuple) -> tuple:
        inverse, gain = item
        own = inverse - passed
        beside = -own @ gain
        return gain.T @ beside, (own, beside)

    return jax.lax.scan(step, jnp.zeros_like(factor.inverses[0]), (factor.inverses, factor.gains), reverse=True)[1]
