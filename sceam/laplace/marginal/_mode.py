"""The inner problem: Newton's method for the mode of the unknowns."""

from typing import Any, NamedTuple

import numpy as np

from ._joint import Joint, Slope, System, Unknowns

# The log-determinant is not stationary at the mode, so it inherits the mode's error at first order.
TOLERANCE = 1e-9
_ROUNDING_FLOOR = 1e-6  # a step this small that no longer shrinks is rounding error
_ITERATIONS = 200
_HALVINGS = 12
_LEAST_DAMPING, _MOST_DAMPING = 1e-4, 1e10


class Mode(NamedTuple):
    """Where the search ended. The system is for use on the host alone."""

    unknowns: Unknowns
    found: Any
    slope: Slope
    system: System


class _Search(NamedTuple):
    unknowns: Unknowns
    slope: Slope
    damping: Any
    size: Any  # of the last undamped step
    iteration: Any
    found: Any


def _measure(joint: Joint, unknowns: Unknowns, slope: Slope, step: Unknowns) -> tuple[Any, Any]:
    """The curvature along a Newton step, and the step's size: relative, or in standard deviations if more."""
    xp = joint.backend.np
    curvature = (joint.problem.signs * slope.unknowns) @ step
    relative = (xp.abs(step) / (joint.problem.units + xp.abs(unknowns))).max(initial=0.0)
    return curvature, xp.maximum(relative, xp.sqrt(xp.abs(curvature)))


def _line_search(joint: Joint, search: _Search, step: Unknowns, curvature: Any, unmoved: tuple, wanted: Any) -> tuple:
    """Halve the step until it lowers the objective plus an exact penalty on the multipliers' equations."""
    xp, dual = joint.backend.np, joint.problem.dual
    multipliers = xp.where(dual, search.unknowns + step, 0.0)
    weights = 1.5 * xp.abs(multipliers)

    def merit(unknowns: Unknowns, slope: Slope) -> Any:
        return slope.value - xp.where(dual, unknowns, 0.0) @ slope.unknowns + weights @ xp.abs(slope.unknowns)

    before = merit(search.unknowns, search.slope)
    descent = curvature - multipliers @ search.slope.unknowns + weights @ xp.abs(search.slope.unknowns)
    # Near the mode a full step is right even where curved constraints or rounding make it look slightly worse.
    slack = xp.where(descent < 1e-3, 1e-3, 0.0) + 1e-12 * xp.abs(before)

    def attempt(state: tuple) -> tuple:
        length = state[0] / 2
        unknowns = joint.restored(search.unknowns + length * step)
        slope = joint.slope(unknowns)
        return length, merit(unknowns, slope) <= before - 1e-4 * length * descent + slack, unknowns, slope

    def going(state: tuple) -> Any:
        return wanted & ~state[1] & (state[0] > 0.5**_HALVINGS)

    return joint.backend.while_loop(going, attempt, unmoved)


def find_mode(joint: Joint, start: Unknowns, slope: Slope | None = None, tolerance: float = TOLERANCE) -> Mode:
    """Search from `start`, damping the Hessian wherever it is not that of a minimum."""
    backend, xp = joint.backend, joint.backend.np
    start = start if slope else joint.restored(start)
    # Built ahead of the loop, so that a traced quadratic band is eliminated outside it.
    latest = [joint.system(start)]

    def iterate(search: _Search) -> _Search:
        latest[0] = backend.spare(
            search.iteration > 0, lambda: joint.system(search.unknowns, search.damping), latest[0]
        )
        step = -latest[0].solve(search.slope.unknowns)
        curvature, size = _measure(joint, search.unknowns, search.slope, step)
        usable = (latest[0].sign == joint.problem.sign) & ((curvature >= 0) | (size < _ROUNDING_FLOOR))
        stalled = (size < _ROUNDING_FLOOR) & (size > search.size / 2)
        found = usable & (search.damping == 0) & ((size < tolerance) | stalled)

        unmoved, wanted = (xp.asarray(2.0), xp.asarray(False), search.unknowns, search.slope), usable & ~found
        length, moved, unknowns, slope = backend.spare(
            wanted, lambda: _line_search(joint, search, step, curvature, unmoved, wanted), unmoved
        )
        eased = xp.where(search.damping > _LEAST_DAMPING, search.damping / 8, 0.0)
        damping = xp.where(length < 0.25, xp.maximum(4 * search.damping, _LEAST_DAMPING), eased)
        return _Search(
            unknowns=xp.where(moved, unknowns, search.unknowns),
            slope=backend.choose(moved | found, slope, search.slope),
            damping=xp.where(moved, damping, xp.maximum(10 * search.damping, 100 * _LEAST_DAMPING)),
            size=xp.where(search.damping == 0, size, np.inf),
            iteration=search.iteration + 1,
            found=found,
        )

    def going(search: _Search) -> Any:
        hopeful = xp.isfinite(search.slope.value) & (search.damping < _MOST_DAMPING)
        return ~search.found & hopeful & (search.iteration < _ITERATIONS)

    settings = (xp.asarray(value) for value in (0.0, np.inf, 0, False))
    end = backend.while_loop(going, iterate, _Search(start, slope or joint.slope(start), *settings))
    return Mode(end.unknowns, end.found, end.slope, latest[0])


def _coast(joint: Joint, system: System, unknowns: Unknowns, slope: Slope, tolerance: float) -> tuple:
    """Step with one Hessian for as long as the steps shrink fast. Gives the end, and the size of the next step."""
    step = -system.solve(slope.unknowns)
    _, size = _measure(joint, unknowns, slope, step)
    while size > tolerance / 2:
        moved = joint.restored(unknowns + step)
        trial = joint.slope(moved)
        following = -system.solve(trial.unknowns)
        _, left = _measure(joint, moved, trial, following)
        if not left < size / 2:
            break
        unknowns, slope, step, size, slow = moved, trial, following, left, left > size / 3
        if slow:
            break
    return unknowns, slope, size


def follow_mode(joint: Joint, start: Unknowns, stale: System | None, tolerance: float) -> Mode:
    """Search from near the mode, sparing Hessians, which cost several gradients each. A `stale` one serves first."""
    unknowns = joint.restored(start)
    system = joint.system(unknowns, stale=stale)
    slope = joint.slope(unknowns)
    unknowns, slope, size = _coast(joint, system, unknowns, slope, tolerance)
    if 30 * tolerance < size < 3:
        unknowns, slope, _ = _coast(joint, joint.system(unknowns), unknowns, slope, tolerance)
    return find_mode(joint, unknowns, slope, tolerance)
