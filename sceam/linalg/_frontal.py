"""Sparse symmetric matrices, definite or not, factorised in the steps that `_fronts.py` plans.

Pivoting stays within a step. Each function runs in JAX, or in NumPy where a single use would not repay compiling.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..compiler._programs import AnyArray
from ._fronts import Moves
from ._small_inverse import invert

Panels = Float[AnyArray, "step slot pivot"]
Pivots = Float[AnyArray, "step pivot"]


class Library(NamedTuple):
    np: Any
    scan: Callable[..., Any]
    invert: Callable[..., Any]
    take: Callable[..., Any]


def _scan(step: Callable[..., Any], carried: Any, items: tuple, reverse: bool = False) -> tuple:
    order, results = slice(None, None, -1 if reverse else 1), []
    for item in zip(*(one[order] for one in items), strict=True):
        carried, result = step(carried, item)
        results.append(result)
    return carried, jax.tree.map(lambda *parts: np.array(parts)[order], *results)


def _invert(matrix: Float[np.ndarray, "n n"]) -> tuple:
    sign, logdet = np.linalg.slogdet(matrix)
    return np.linalg.inv(matrix) if sign else matrix * np.nan, logdet, sign


NUMPY = Library(np, _scan, _invert, lambda array, index: array[index])
JAX = Library(
    jnp, jax.lax.scan, invert, lambda array, index: array.at[index].get(mode="clip", wrap_negative_indices=False)
)


class Factor(NamedTuple):
    """L D L', with D block-diagonal."""

    inverses: Float[AnyArray, "step pivot pivot"]  # of the blocks of D
    gains: Float[AnyArray, "step front pivot"]  # the columns of L, below the diagonal
    logdets: Float[AnyArray, " step"]  # of the absolute determinants of the blocks
    signs: Float[AnyArray, " step"]


def _square(library: Library, matrix: Any, index: Any) -> Any:
    return library.take(library.take(matrix, index).T, index)


def factorise(moves: Moves, panels: Panels, library: Library = JAX) -> Factor:
    """The panels hold each entry off the diagonal once, and half of each on it."""
    width, front = panels.shape[2], moves.after.shape[1]

    def step(update: Any, item: tuple) -> tuple:
        panel, before = item
        passed = _square(library, update, before)
        side = passed[width:, :width] + panel[width:]
        inverse, logdet, sign = library.invert(passed[:width, :width] + panel[:width] + panel[:width].T)
        inverse = (inverse + inverse.T) / 2
        gain = side @ inverse
        return passed[width:, width:] - gain @ side.T, (inverse, gain, logdet, sign)

    return Factor(*library.scan(step, library.np.zeros((front, front)), (panels, moves.before))[1])


def solve(moves: Moves, factor: Factor, right: Pivots, library: Library = JAX) -> Pivots:
    """The inverse of the matrix, times `right`."""
    xp, (_, front, width) = library.np, factor.gains.shape

    def forward(update: Any, item: tuple) -> tuple:
        inverse, gain, value, before = item
        passed = library.take(update, before)
        value = value + passed[:width]
        return passed[width:] - gain @ value, inverse @ value

    def back(later: Any, item: tuple) -> tuple:
        gain, value, after = item
        known = library.take(later, after)
        value = value - known @ gain
        return xp.concatenate([value, known]), value

    scaled = library.scan(forward, xp.zeros(front), (factor.inverses, factor.gains, right, moves.before))[1]
    return library.scan(back, xp.zeros(width + front), (factor.gains, scaled, moves.after), reverse=True)[1]


def selected_inverse(moves: Moves, factor: Factor, library: Library = JAX) -> Panels:
    """The entries of the inverse in the panels' places, by Takahashi's recursion."""
    xp, size = library.np, moves.before.shape[1]

    def step(later: Any, item: tuple) -> tuple:
        inverse, gain, after = item
        known = _square(library, later, after)
        side = -known @ gain
        panel = xp.concatenate([inverse - gain.T @ side, side])
        return xp.concatenate([panel, xp.concatenate([side.T, known])], axis=1), panel

    return library.scan(step, xp.zeros((size, size)), (factor.inverses, factor.gains, moves.after), reverse=True)[1]
