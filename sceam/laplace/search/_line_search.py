"""How far to go along a step of the outer search."""

from collections.abc import Callable

import numpy as np

from ..marginal._mode import TOLERANCE
from ..marginal._structure import Point, StandIn, Trial
from ..terms._parameter_table import Free
from ._quasi_newton import bounds

ROUGH = 1e-3  # the loosest tolerance for a mode


def rounding(point: Trial) -> float:
    """The change in the value that rounding can hide."""
    return 1e-11 * max(100.0, abs(point.value))


def mode_tolerance(decrease: float) -> float:
    """A long step does not need the mode to many digits."""
    return min(max(1e-3 * np.sqrt(abs(decrease)), TOLERANCE), ROUGH)


def line_search(
    point: Trial, step: Free, anchor: StandIn | None, tick: Callable[[float], None]
) -> tuple[Trial | None, float]:
    """A better point along the step, if there is one, and the multiple of the step at which it lies."""
    problem, slope = point.problem, point.gradient @ step
    lower, upper = bounds(problem.table)
    noise = rounding(point)

    def at(length: float, near: Trial, ceiling: float) -> Trial:
        free = point.free + length * step
        for bound in (lower, upper):
            free = np.where(np.abs(free - bound) <= 1e-12 * np.abs(step), bound, free)
        tick(point.value)
        free, tolerance = np.clip(free, lower, upper), mode_tolerance(length * slope)
        if anchor:  # a lagged value is rougher anyway
            return anchor.evaluate(free, near, 20 * tolerance, ceiling + 1e-2)
        assert isinstance(near, Point)
        return point.structure.evaluate(free, near, tolerance, ceiling + 1e-2)

    length = 1.0
    for _ in range(8 if anchor else 20):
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
    reach = np.min(np.minimum(problem.table.size(point.free), _room(point, step) / 2) / np.abs(step))
    while 1 <= length < reach / 3 and trial.gradient @ step < 0.9 * slope and rise < -noise:
        further = at(3 * length, trial, trial.value)
        if not (further.finite and further.value < trial.value):
            break
        trial, length = further, 3 * length
    return trial, length


def _room(point: Trial, step: Free) -> Free:
    """How far each parameter is from the bound towards which it steps."""
    lower, upper = bounds(point.problem.table)
    return np.where(step < 0, point.free - lower, np.where(step > 0, upper - point.free, np.inf))
