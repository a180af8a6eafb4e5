"""The Hessian of the marginal likelihood, and what it says about a supposed optimum."""

import dataclasses
from collections.abc import Callable

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float

from ...linalg._definite import positive_definite
from ..marginal._structure import Point
from ..search._preconditioner import Matrix
from ..search._quasi_newton import bounds
from ..terms._parameter_table import Free
from ._band_expansion import Steps
from ._expansion import Block, expansion

STEP = 1e-4  # in standard errors
_PROBE = 1e-2  # in standard errors
_CONFIRMED = 3e-4  # a few times the error of the difference itself
_SAME_NLL = 1e-4


@dataclasses.dataclass(frozen=True)
class Curvature:
    """The estimates vary as `root @ z` for standard normal z, and the mode of the states as `response @ z`.

    Parameters on a bound or a plateau are held there. Where the Hessian is not positive definite both arrays are NaN.
    """

    hessian: Matrix
    root: Float[np.ndarray, "free z"]
    response: Float[np.ndarray, "state z"]
    flat: tuple[Free, ...]  # directions without reliable curvature, as each parameter's share in them
    lower: Point | None = None  # a better point, where this one is a saddle, or an equal one on a bound


def _inside(point: Point, step: Free) -> bool:
    lower, upper = bounds(point.problem.table)
    return bool(np.all((point.free + step >= lower) & (point.free + step <= upper)))


def _neighbour(point: Point, step: Free) -> tuple[Point, float]:
    """A usable point along a direction, at the signed fraction of `step` that is returned with it."""
    for fraction in (1.0, -1.0, 0.1, -0.1, 0.01, -0.01):
        if _inside(point, fraction * step):
            trial = point.structure.evaluate(point.free + fraction * step, point)
            if trial.finite:
                return trial, fraction
    return point, np.nan


def _holds(point: Point, direction: Free, curvature: float) -> bool:
    """Whether the curvature persists over a hundredth of a standard error. On a ridge it is only noise."""
    if not curvature > 0:
        return False
    step = direction * _PROBE / np.sqrt(curvature)
    for sign in (1.0, -1.0):
        trial, fraction = _neighbour(point, sign * step)
        if not 1 / 3 < (trial.gradient - point.gradient) @ step / (sign * fraction * _PROBE**2) < 3:
            return False
    return True


@np.errstate(all="ignore")
def distance_to_minimum(point: Point, slot: int, curvature: float) -> float:
    """In one parameter, and in its standard error given the others. Infinite at a kink, where no curvature holds."""
    direction = (np.arange(point.free.size) == slot) / np.sqrt(curvature)
    seen = []
    for length in (_PROBE, -10 * _PROBE):
        trial, fraction = _neighbour(point, length * direction)
        seen.append((trial.gradient - point.gradient)[slot] / (fraction * length * direction[slot]))
    return abs(point.gradient[slot]) / np.sqrt(seen[0]) if seen[0] > 0 and 1 / 3 < seen[1] / seen[0] < 3 else np.inf


def _downhill(point: Point, direction: Free) -> Point | None:
    step = direction / np.max(np.abs(direction) / point.problem.table.size(point.free))
    trials = (_neighbour(point, length * step)[0] for length in (0.3, -0.3, 0.03, -0.03))
    return next((trial for trial in trials if trial.value < point.value - 1e-5), None)


def _level_to_a_bound(point: Point, shares: Free) -> Point | None:
    """The point with a lone flat parameter on a bound, if it is level that far and rises towards the other one."""
    slot, ends = int(shares.argmax()), bounds(point.problem.table)
    if (shares > 0.02 * shares[slot]).sum() > 1 or not np.isfinite([end[slot] for end in ends]).all():
        return None
    trials = [
        point.structure.evaluate(np.where(np.arange(shares.size) == slot, end, point.free), point) for end in ends
    ]
    level = [trial for trial in trials if trial.finite and trial.value < point.value + _SAME_NLL]
    return level[0] if len(level) == 1 and level[0].free[slot] != point.free[slot] else None


def _difference(point: Point, step: Free) -> tuple[Free, Float[np.ndarray, " state"]]:
    """The change in the gradient and in the states."""
    trial, fraction = _neighbour(point, step)
    return (trial.gradient - point.gradient) / fraction, (trial.states - point.states) / fraction


def _expanded(point: Point, steps: Steps, progress: Callable[[int], None]) -> Block | None:
    """The expansion, if an exact gradient confirms it. Its terms can cancel, and then lose digits."""
    if not all(_inside(point, step) for step in steps.T) or (block := expansion(point, steps, progress)) is None:
        return None
    mix = np.random.default_rng(0).choice([-1.0, 1.0], steps.shape[1]) / np.sqrt(steps.shape[1])
    error = steps.T @ _difference(point, steps @ mix)[0] - block.curvature @ mix
    return block if np.linalg.norm(error) * np.sqrt(mix.size) < _CONFIRMED * STEP**2 else None


@np.errstate(all="ignore")
def measure_curvature(
    point: Point, guess: Matrix, held: Bool[np.ndarray, " free"], progress: Callable[[int, int], None]
) -> Curvature:
    """Difference the exact gradient, and the mode with it, along directions that `guess` makes orthonormal.

    In those directions one step size suits all, however the parameters are scaled or correlated.
    """
    # With the cheap parameters first and a band's last, the earlier directions move no others.
    moving, cheap = np.flatnonzero(~held), point.structure.cheap
    moving = moving[np.lexsort((np.isin(moving, point.problem.band_slots), ~cheap[moving]))]
    count, size = moving.size, point.problem.table.size(point.free)
    basis = np.eye(size.size)[:, moving]
    factor = np.linalg.cholesky(positive_definite(guess[np.ix_(moving, moving)], size[moving]))
    steps = basis @ scipy.linalg.solve_triangular(factor.T, STEP * np.eye(count))
    steps /= np.maximum(1, np.max(np.abs(steps) / size[:, None], axis=0, initial=0.0) / STEP)

    of_gradient, of_states = np.zeros(steps.shape), np.zeros((point.states.size, count))
    own = int(cheap[moving].sum())
    block = _expanded(point, steps[:, :own], lambda done: progress(done, count)) if own else None
    own = own if block else 0
    for column in range(own, count):
        progress(column, count)
        of_gradient[:, column], of_states[:, column] = _difference(point, steps[:, column])
    whitened = steps.T @ of_gradient
    if block:
        whitened[:own, :own], of_states[:, :own] = block
    whitened[own:, :own] = whitened[:own, own:].T
    whitened = (whitened + whitened.T) / 2

    failed = Curvature(guess, steps * np.nan, of_states * np.nan, ())
    if not np.isfinite(whitened).all():
        return dataclasses.replace(failed, flat=tuple(basis.T[np.isnan(of_gradient).any(axis=0)]))
    inverse = scipy.linalg.solve_triangular(steps[moving], np.eye(count))
    hessian = inverse.T @ whitened @ inverse

    # A unit diagonal shows parameters that trade off; their own sizes show one that has run far away.
    diagonal, flat = np.abs(np.diagonal(hessian)), []
    for scale, weak in ((np.where(diagonal > 0, diagonal, 1.0) ** -0.5, 1e-3), (size[moving], 1e-2)):
        values, vectors = np.linalg.eigh(hessian * np.outer(scale, scale))
        for value, vector in zip(values[values < weak], vectors.T, strict=False):
            direction = basis @ (vector * scale)
            if value < 0 and (lower := _downhill(point, direction)):
                return dataclasses.replace(failed, flat=(basis @ vector**2,), lower=lower)
            if _holds(point, direction, value):
                break  # the remaining directions are stronger still
            flat.append(basis @ vector**2)
        if flat:
            lower = next(filter(None, (_level_to_a_bound(point, shares) for shares in flat)), None)
            return dataclasses.replace(failed, flat=tuple(flat), lower=lower)

    turn = scipy.linalg.solve_triangular(np.linalg.cholesky(whitened).T, np.eye(count))
    full = basis @ hessian @ basis.T + np.diag(np.diagonal(guess) * held)
    return Curvature(full, steps @ turn, of_states @ turn, ())
