"""The outer problem: quasi-Newton steps within bounds, from a good first guess at the Hessian."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool

from ._marginal import Point, evaluate
from ._mode import TOLERANCE
from ._preconditioner import Matrix, precondition
from ._table import Free, Table

_GRADIENT = 1e-5  # a tenth of what the verdict asks
_DECREASE = 1e-10  # also required, since a parameter in large units has a small gradient anywhere
_ITERATIONS = 1000
_REMEMBERED = 8  # steps whose curvature survives a refresh


class Optimum(NamedTuple):
    point: Point
    curvature: Matrix  # a positive definite stand-in for the Hessian
    evaluations: int


def bounds(table: Table) -> tuple[Free, Free]:
    return table.lower[table.free], table.upper[table.free]


def at_bound(point: Point) -> Bool[np.ndarray, " free"]:
    """The parameters that rest on a bound and would go further."""
    lower, upper = bounds(point.joint.problem.table)
    return ((point.free <= lower) & (point.gradient >= 0)) | ((point.free >= upper) & (point.gradient <= 0))


def free_gradient(point: Point) -> Free:
    """The gradient, without the parts that bounds absorb."""
    return np.where(at_bound(point), 0.0, point.gradient)


def _update(curvature: Matrix, step: Free, change: Free) -> Matrix:
    """BFGS, with Powell's damping to keep the matrix positive definite."""
    expected = curvature @ step
    believed, seen = step @ expected, step @ change
    if not believed > 0:
        return curvature
    if seen < 0.1 * believed:
        weight = 0.9 * believed / (believed - seen)
        change, seen = weight * change + (1 - weight) * expected, 0.1 * believed
    return curvature + np.column_stack([change, expected]) @ np.array([change / seen, -expected / believed])


def _step(point: Point, curvature: Matrix, radius: float) -> tuple[Free, bool]:
    """A step within the bounds, and whether it had to be held to `radius` times each parameter's size."""
    lower, upper = bounds(point.joint.problem.table)
    # A bound is often a pole or a saddle, so it is approached in stages and touched only from close by.
    close = 1e-2 / np.sqrt(np.diagonal(curvature))
    down, up = (np.where(room < close, room, 0.9 * room) for room in (point.free - lower, upper - point.free))
    size, shift = np.maximum(1, np.abs(point.free)), 0.0
    while True:
        matrix = curvature + np.diag(shift / size**2) if shift else curvature
        step, moving = np.zeros(size.size), ~at_bound(point)
        try:
            while moving.any():
                step[moving] = 0.0
                # The transpose is the same matrix, in the order that spares LAPACK a copy.
                own = (matrix if moving.all() else matrix[np.ix_(moving, moving)]).T
                factor = scipy.linalg.cho_factor(own, lower=True, check_finite=False)
                slope = point.gradient + matrix @ step
                step[moving] = -scipy.linalg.cho_solve(factor, slope[moving], check_finite=False)
                outside = (step < -down) | (step > up)
                step, moving = np.clip(step, -down, up), moving & ~outside & outside.any()
        except np.linalg.LinAlgError:
            step = np.full(size.size, np.inf)
        excess = np.max(np.abs(step) / size) / radius
        if excess <= 1 and (step @ point.gradient < 0 or not step.any() or shift > 1e30):
            return step, shift > 0
        # The first shift is about the least that could matter, judged by the curvature along the step.
        along = -step @ point.gradient / np.sum((step / size) ** 2) if np.isfinite(excess) else 0.0
        shift = max(3 * shift, along * min(excess - 1, 10), 1e-8)


def _line_search(point: Point, step: Free, tick: Callable[[float], None]) -> tuple[Point | None, float]:
    """A better point along the step, if there is one, and the multiple of the step at which it lies."""
    problem, slope = point.joint.problem, point.gradient @ step
    lower, upper = bounds(problem.table)
    noise = 1e-11 * max(100.0, abs(point.value))

    def at(length: float, near: Point, ceiling: float) -> Point:
        free = point.free + length * step
        for bound in (lower, upper):
            free = np.where(np.abs(free - bound) <= 1e-12 * np.abs(step), bound, free)
        tick(point.value)
        # A long step does not need the mode to many digits.
        tolerance = np.clip(1e-3 * np.sqrt(-length * slope), TOLERANCE, 1e-3)
        return evaluate(problem, np.clip(free, lower, upper), near, tolerance, ceiling + 1e-2)

    length = 1.0
    for _ in range(20):
        trial = at(length, point, point.value)
        rise = trial.value - point.value
        if trial.finite and abs(rise) < noise:
            # The change is lost in rounding, but the slopes at both ends still measure it.
            rise = length * (slope + trial.gradient @ step) / 2
        if trial.finite and rise <= 1e-4 * length * slope:
            break
        parabola = -slope * length / (2 * (rise - length * slope)) if rise > 0 or trial.finite else 0.25
        length *= np.clip(parabola, 0.1, 0.5)
    else:
        return None, length

    # Where the slope has not eased, as on leaving a saddle, BFGS learns nothing from a short step.
    reach = np.min(np.minimum(np.maximum(1, np.abs(point.free)), _room(point, step) / 2) / np.abs(step))
    while 1 <= length < reach / 3 and trial.gradient @ step < 0.9 * slope and rise < -noise:
        further = at(3 * length, trial, trial.value)
        if not (further.finite and further.value < trial.value):
            break
        trial, length = further, 3 * length
    return trial, length


def _room(point: Point, step: Free) -> Free:
    """How far each parameter is from the bound towards which it steps."""
    lower, upper = bounds(point.joint.problem.table)
    return np.where(step < 0, point.free - lower, np.where(step > 0, upper - point.free, np.inf))


@np.errstate(all="ignore")
def minimise(point: Point, curvature: Matrix | None, progress: Callable[[float], None]) -> Optimum:
    """Descend from a finite point. `curvature` is an earlier fit's, if there is one."""
    evaluations = 1

    def tick(value: float) -> None:
        nonlocal evaluations
        evaluations += 1
        progress(value)

    if curvature is None:
        curvature = precondition(point)
    history: list[tuple[Free, Free]] = []
    radius, age, patience, value_at_refresh, failed = 1.0, 0, 3 + point.free.size // 50, point.value, False
    best, stagnant = (np.inf, np.inf), 0
    for _ in range(_ITERATIONS):
        gradient = free_gradient(point)
        if not gradient.any():
            break
        step, held = _step(point, curvature, radius)
        largest = np.abs(gradient).max()
        if largest < _GRADIENT and -step @ gradient < _DECREASE:
            break
        improved = point.value < best[0] - 1e-8 or largest < best[1] / 2
        best, stagnant = ((point.value, largest), 0) if improved else (best, stagnant + 1)
        trial, length = _line_search(point, step, tick) if step.any() else (None, 0.0)
        if stagnant > 30 or (trial is None and failed):
            break
        failed = trial is None
        if trial is None:
            history.clear()
        else:
            history.append((trial.free - point.free, trial.gradient - point.gradient))
            curvature = _update(curvature, *history[-1])
            taken = np.max(np.abs(history[-1][0]) / np.maximum(1, np.abs(point.free)))
            radius = max(taken, radius / 4, 0.05) if length < 1 else min(radius * (2 if held else 1), 4.0)
            point, age = trial, age + 1
        # The Hessian goes out of date while the likelihood falls by much. A large one is renewed less often.
        if failed or (age >= patience and value_at_refresh - point.value > 5):
            curvature = precondition(point)
            for pair in history[-min(age, _REMEMBERED) :] if age > 5 else []:
                curvature = _update(curvature, *pair)
            age, patience, value_at_refresh = 0, 2 * patience, point.value
    if (exact := evaluate(point.joint.problem, point.free, point)).finite:
        point = exact
    return Optimum(point, curvature, evaluations)
