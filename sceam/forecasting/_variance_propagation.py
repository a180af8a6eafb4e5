"""The variance that a forecast owes to the future's own innovations, in time linear in its length."""

from collections.abc import Callable

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int
from scipy.sparse import csgraph

from ..dsem._effects import Paths
from ..dsem._recursion import Cells, Mask
from ..fitting._intervals import Column

Matrix = Float[np.ndarray, "row column"]

_FIRST_SPACING, _AGREEMENT = 47, 1e-7


def _times(weights: Matrix, matrix: Matrix) -> Matrix:
    """The product, in which a variable that has overflowed spoils only those that it acts on."""
    if (finite := np.isfinite(matrix)).all():
        return weights @ matrix
    return np.where((weights != 0) @ ~finite, np.nan, weights @ np.where(finite, matrix, 0.0))


@np.errstate(all="ignore")
def state_variances(
    paths: Paths, mu: Column, states: Cells, solved: Mask, loadings: Float[np.ndarray, "time variable noise"]
) -> Cells:
    """Of each cell, with the equations of the `solved` ones linearised at `states` and all others known.

    The covariance of the cells that a lag still reaches is carried forward as in a Kalman filter, in a ring of rows.
    """
    steps, size = states.shape
    moderated = np.flatnonzero(paths.moderator >= 0)
    # A moderated term is the moderator times the centred source, so it acts as an arrow from each.
    then = np.arange(steps)[:, None] - paths.lag[moderated]
    centred = np.where(then >= 0, (states - mu)[np.maximum(then, 0), paths.source[moderated]], 0.0)
    source, target = (
        np.append(paths.source, paths.moderator[moderated]),
        np.append(paths.target, paths.target[moderated]),
    )
    lag = np.append(paths.lag, np.zeros_like(moderated))
    slopes = np.where(solved[:, target], np.hstack([paths.slopes(states), centred]), 0.0)

    now, depths = lag == 0, np.zeros(size, dtype=int)
    np.maximum.at(depths, source, lag)
    firsts, kept = np.cumsum(depths) - depths, np.flatnonzero(depths)
    links = scipy.sparse.csr_array((np.ones(now.sum()), (target[now], source[now])), shape=(size, size))
    reached = np.isfinite(csgraph.shortest_path(links, unweighted=True))
    ring, variances = np.zeros((depths.sum(), depths.sum())), np.zeros((steps, size))
    for time in range(steps):
        within = np.eye(size)
        np.subtract.at(within, (target[now], source[now]), slopes[time, now])
        try:
            spread = np.where(reached, np.linalg.inv(within), 0.0)
        except np.linalg.LinAlgError:
            spread = np.full((size, size), np.nan)
        rows = firsts[source[~now]] + (time - lag[~now]) % depths[source[~now]]
        weights, noise = spread[:, target[~now]] * slopes[time, ~now], spread @ (loadings[time] * solved[time, :, None])
        with_past = _times(weights, ring[rows])
        own = _times(weights, with_past[:, rows].T) + noise @ noise.T
        slots = firsts[kept] + time % depths[kept]
        ring[slots], ring[:, slots] = with_past[kept], with_past[kept].T
        ring[slots[:, None], slots], variances[time] = own[kept[:, None], kept], np.diagonal(own)
    return np.maximum(variances, 0.0)


@np.errstate(all="ignore")
def fading_variances(
    slope: Callable[[np.ndarray], Column], sources: list[Int[np.ndarray, " time"]], rounding: Column
) -> Column:
    """The sum of the squared slopes of a function in each of some series of innovations.

    A stock forgets an innovation after a while. So `slope` takes those that lie a spacing apart together, and the
    spacing widens until that makes no difference. A model that never forgets ends with each on its own.

    Args:
        rounding: The size of a standard error that is rounding error alone.
    """

    def squares(spacing: int) -> Column:
        groups = (one[first::spacing] for one in sources for first in range(min(spacing, one.size)))
        return sum((slope(group) ** 2 for group in groups), np.zeros(rounding.size))

    longest, spacing, before = max((one.size for one in sources), default=0), _FIRST_SPACING, None
    while spacing * (4 if before is None else 1.5) < longest:
        found = squares(spacing)
        if before is not None and not (np.abs(found**0.5 - before**0.5) > _AGREEMENT * found**0.5 + rounding).any():
            return found
        before, spacing = found, 2 * spacing + 1  # no multiple, under which the same pairs would meet again
    return squares(longest)
