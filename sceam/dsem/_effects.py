"""How a push on one variable spreads along the paths, in NumPy.

Nothing here takes an absolute value or a conjugate, so complex inputs give exact derivatives.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Float, Inexact, Int

from .._errors import InputError
from ._graph import Graph

States = Inexact[np.ndarray, "time variable"]
Effects = Inexact[np.ndarray, "3 source target lag"]  # direct, indirect and total

_WIDEST = 10_000  # time steps


class Paths(NamedTuple):
    """The one-headed arrows as arrays. A moderator of -1 is none; a moderated arrow has the value 0."""

    source: Int[np.ndarray, " path"]
    target: Int[np.ndarray, " path"]
    lag: Int[np.ndarray, " path"]
    moderator: Int[np.ndarray, " path"]
    value: Inexact[np.ndarray, " path"]

    def slopes(self, states: States) -> Inexact[np.ndarray, "time path"]:
        """Each arrow's coefficient at each time of its target."""
        return self.value + np.where(self.moderator >= 0, states[:, self.moderator], 0.0)


def paths_of(graph: Graph, params: Mapping[str, float]) -> Paths:
    place = {name: index for index, name in enumerate(graph.variables)}
    rows = [(place[a.source], place[a.target], a.lag, place[a.moderator] if a.moderator else -1) for a in graph.paths]
    source, target, lag, moderator = np.array(rows, dtype=int).reshape(-1, 4).T
    values = [params[arrow.name] if arrow.name else arrow.start or 0.0 for arrow in graph.paths]
    return Paths(source, target, lag, moderator, np.array(values, dtype=float))


def path_matrix(paths: Paths, slopes: Inexact[np.ndarray, "time path"], size: int) -> scipy.sparse.csc_array:
    """P over the times of `slopes`, time by time. Arrows from outside those times vanish."""
    steps = len(slopes)
    times = np.arange(steps)[:, None]
    inside = (times >= paths.lag) & (times - paths.lag < steps)
    rows, columns = times * size + paths.target, (times - paths.lag) * size + paths.source
    return scipy.sparse.csc_array((slopes[inside], (rows[inside], columns[inside])), (steps * size,) * 2)


def factorise(matrix: scipy.sparse.csc_array) -> scipy.sparse.linalg.SuperLU:
    """The factors of I - P. Keeping to the diagonal leaves an exact 0 wherever no path leads."""
    system = scipy.sparse.eye_array(matrix.shape[0], format="csc") - matrix
    try:
        return scipy.sparse.linalg.splu(system, permc_spec="NATURAL", diag_pivot_thresh=0.0)
    except RuntimeError:
        raise InputError(
            "A loop returns exactly what it is given, or a coefficient is NaN, so the effects are not "
            "finite. Change the loop's coefficients, or the values at which the effects are taken."
        ) from None


def local_matrix(
    paths: Paths, mu: Inexact[np.ndarray, " variable"], states: States, window: range
) -> scipy.sparse.csc_array:
    """The derivative of each cell's equation in the other cells of the window, at the given states.

    A moderated term is moderator times centred source, so it acts as two arrows: one from each factor.
    """
    moderated = np.flatnonzero(paths.moderator >= 0)
    source, then = paths.source[moderated], np.array(window)[:, None] - paths.lag[moderated]
    centred = states[np.clip(then, 0, len(states) - 1), source] - mu[source]
    centred = np.where((then >= 0) & (then < len(states)), centred, 0.0)
    both = paths._replace(
        source=np.append(paths.source, paths.moderator[moderated]),
        target=np.append(paths.target, paths.target[moderated]),
        lag=np.append(paths.lag, np.zeros_like(moderated)),
    )
    return path_matrix(both, np.hstack([paths.slopes(states[window.start : window.stop]), centred]), len(mu))


class Push(NamedTuple):
    """A unit added to the equation of each source in turn: at one time, or from then on."""

    sources: Sequence[int]
    lags: range
    press: bool

    def window(self, time: int, margin: int, steps: int) -> range:
        return range(max(time + self.lags[0] - margin, 0), min(time + self.lags[-1] + margin + 1, steps))

    def follow(
        self, paths: Paths, mu: Inexact[np.ndarray, " variable"], states: States, time: int, margin: int
    ) -> Effects:
        """The effects of a push at row `time`, along the routes that stay within `margin` of the lags."""
        window = self.window(time, margin, len(states))
        matrix, since = local_matrix(paths, mu, states, window), np.array(window) - time
        pushed = (since >= 0 if self.press else since == 0)[:, None]
        push = np.kron(pushed, np.eye(len(mu))[:, self.sources])
        direct = matrix @ push
        indirect = factorise(matrix).solve(matrix @ direct)
        effects = np.stack([direct, indirect, push + direct + indirect]).reshape(3, len(window), len(mu), -1)
        return effects[:, np.isin(since, self.lags)].transpose(0, 3, 2, 1)

    def follow_steadily(
        self,
        paths: Paths,
        mu: Inexact[np.ndarray, " variable"],
        levels: Inexact[np.ndarray, " variable"],
        margin: int,
    ) -> Effects:
        """The same where the states have always been at `levels`, and always will be."""
        time = max(map(abs, self.lags)) + margin + np.abs(paths.lag).max(initial=0)
        return self.follow(paths, mu, np.tile(levels, (2 * time + 1, 1)), time, margin)


def margins(paths: Paths) -> list[int]:
    """How far to look past the lags asked for. Only a negative lag lets a route leave them and come back."""
    if (paths.lag >= 0).all():
        return [0]
    # No loop is longer than all lags together, so each doubling takes in another turn of every loop.
    first = int(np.abs(paths.lag).sum())
    return [first * 2**power for power in range(14) if power < 3 or first * 2**power < _WIDEST]


def settle(
    paths: Paths,
    mu: Inexact[np.ndarray, " variable"],
    stated: Mapping[int, float],
    following: Sequence[int],
) -> Inexact[np.ndarray, " variable"]:
    """Steady levels: as `stated`, in balance with those for the `following` variables, and else the means.

    NaN where Newton's method finds no balance.
    """
    levels = mu.astype(np.result_type(mu, paths.value))
    levels[list(stated)] = list(stated.values())
    if not len(following):
        return levels
    timeless = paths._replace(lag=np.zeros_like(paths.lag))
    for _ in range(100):
        excess = levels - mu
        np.subtract.at(excess, paths.target, paths.slopes(levels[None])[0] * (levels - mu)[paths.source])
        system = np.eye(len(mu)) - local_matrix(timeless, mu, levels[None], range(1)).toarray()
        try:
            step = np.linalg.solve(system[np.ix_(following, following)], excess[following])
        except np.linalg.LinAlgError:
            break
        levels[following] -= step
        if (np.abs(step.real) <= 1e-11 * (np.abs(levels) + np.abs(mu))[following]).all():
            return levels
    return levels * np.nan


def variance_parts(
    matrix: scipy.sparse.csc_array,
    variances: Float[np.ndarray, "time variable variable"],
    inherited: Float[np.ndarray, "variable variable first first"] | None,
    cells: Sequence[int],
) -> Float[np.ndarray, "cell variable variable"]:
    """What each entry of the innovations' covariance adds to the variance of each cell.

    `inherited` is what that entry, acting before the first time, adds to the first innovations' covariance.
    """
    factor, parts = factorise(matrix), []
    for cell in cells:
        weights = factor.solve(np.eye(1, matrix.shape[0], cell)[0], trans="T")
        by_time = weights.reshape(len(variances), -1)
        parts.append(np.einsum("ti,tij,tj->ij", by_time, variances, by_time))
        if inherited is not None:
            first = weights[: inherited.shape[-1]]
            parts[-1] += inherited @ first @ first
    return np.array(parts)
