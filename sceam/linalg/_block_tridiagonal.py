"""Symmetric block-tridiagonal matrices, definite or not, in time linear in the number of blocks.

Pivoting stays within a block. For a state-space model in time order, that elimination is the Kalman filter.

The block at (t, t - 1) is given by its bottom left corner, a square outside which it is zero. Where only the
equations of one time read the states of the last, that is a quarter of it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..compiler._programs import AnyArray
from ._small_inverse import invert_in_units

Blocks = Float[Array, "block cell cell"]
Corners = Float[Array, "block corner corner"]
Block = Float[Array, "cell cell"]
Columns = Float[Array, "block cell column"]


class Factor(NamedTuple):
    """L D L', with L unit block-bidiagonal."""

    inverses: Blocks  # of the blocks of D
    gains: Float[Array, "block corner cell"]  # the last rows of L[t, t - 1]
    logdet: Float[AnyArray, ""]  # of the absolute determinant
    sign: Float[AnyArray, ""]


def factorise(diagonal: Blocks, lower: Corners, units: Float[AnyArray, "block cell"]) -> Factor:
    """Factorise the matrix with `diagonal[t]` at (t, t) and `lower[t]` at (t, t - 1), with pivots chosen in `units`."""
    size, corner = diagonal.shape[1], lower.shape[1]

    def step(previous: Float[Array, "corner cell"], blocks: tuple) -> tuple:
        own, link, unit = blocks
        gain = link @ previous
        inverse, logdet, sign = invert_in_units(own - jnp.pad(gain[:, :corner] @ link.T, (size - corner, 0)), unit)
        inverse = (inverse + inverse.T) / 2
        return inverse[:corner], (inverse, gain, logdet, sign)

    stacked: tuple = jax.lax.scan(step, jnp.zeros((corner, size)), (diagonal, lower, units))[1]
    inverses, gains, logdets, signs = stacked
    return Factor(inverses, gains, logdets.sum(), 1.0 - 2.0 * (jnp.sum(signs < 0) & 1))


def solve(factor: Factor, right: Columns) -> Columns:
    """The inverse of the matrix, times `right`."""
    _, corner, size = factor.gains.shape

    def forward(before: Float[Array, "cell column"], item: tuple) -> tuple:
        gain, inverse, value = item
        value = value - jnp.pad(gain @ before, ((size - corner, 0), (0, 0)))
        return value, inverse @ value

    def back(passed: Float[Array, "cell column"], item: tuple) -> tuple:
        gain, value = item
        return gain.T @ (value - passed)[-corner:], value - passed

    zero = jnp.zeros(right.shape[1:])
    scaled: Columns = jax.lax.scan(forward, zero, (factor.gains, factor.inverses, right))[1]
    return jax.lax.scan(back, zero, (factor.gains, scaled), reverse=True)[1]


def solve_many(factor: Factor, right: Float[np.ndarray, "block cell column"]) -> Float[np.ndarray, "block cell column"]:
    """The same in NumPy, which compiles nothing for a new number of columns, and is the faster at large products."""
    inverses, gains = np.asarray(factor.inverses), np.asarray(factor.gains)
    corner, first, result = gains.shape[1], int(right.any(axis=(1, 2)).argmax()), right.copy()
    for block in range(first + 1, len(result)):
        result[block, -corner:] -= gains[block] @ result[block - 1]
    result[first:] = inverses[first:] @ result[first:]
    for block in range(len(result) - 1, 0, -1):
        result[block - 1] -= gains[block].T @ result[block, -corner:]
    return result


def selected_inverse(factor: Factor) -> tuple[Blocks, Corners]:
    """The blocks (t, t) of the inverse and the corners of those at (t, t - 1), by Takahashi's recursion."""
    corner = factor.gains.shape[1]

    def step(passed: Block, item: tuple) -> tuple:
        inverse, gain = item
        own = inverse - passed
        beside = -own[-corner:, -corner:] @ gain
        return gain.T @ beside, (own, beside[:, :corner])

    return jax.lax.scan(step, jnp.zeros_like(factor.inverses[0]), (factor.inverses, factor.gains), reverse=True)[1]
