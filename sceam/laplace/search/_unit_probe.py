"""The units of the parameters and random effects of a user's own function, which declares none.

Most are logs, logits and rates, for which 1 serves. Only one that is far from that gets another unit.
"""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float, Int

from ..marginal._structure import Point
from ..terms._parameter_table import Free
from ..terms._problem import Problem
from ._quasi_newton import bounds

_SHORTEST, _LONGEST = 1e-5, 1e4  # the reach, in units, within which a search works as well as in any other
_DECADES = 40


def is_ordinary(problem: Problem, curvature: Float[np.ndarray, "free free"]) -> bool:
    """Whether the Hessian of an earlier fit leaves no doubt about the units."""
    reach = np.abs(np.diagonal(curvature)) ** -0.5 / problem.table.unit[problem.table.free]
    return bool(np.all((reach > _SHORTEST) & (reach < _LONGEST)))


def _bend(point: Point, slots: Int[np.ndarray, " slot"], steps: Float[np.ndarray, " slot"]) -> np.ndarray:
    """For each parameter, its step times the change that the step makes in its own gradient."""
    problem, bend = point.problem, np.zeros(slots.size)
    for term in problem.dense:
        moves = np.vstack([np.zeros(term.parameters.index.size), problem.slots(term.parameters) == slots[:, None]])
        moves[1:] *= steps[:, None]
        points, inputs = term.parameters(point.joint.values) + moves, point.unknowns[problem.cells + term.inputs]
        slopes = term.slopes(points, inputs)[0].parameters
        bend += np.sum((slopes[1:] - slopes[0]) * moves[1:], axis=1, where=moves[1:] != 0)
    return np.nan_to_num(np.abs(bend), nan=np.inf, posinf=np.inf)


def _reaches(point: Point, slots: Int[np.ndarray, " slot"]) -> Float[np.ndarray, " slot"]:
    """How far each parameter must move, in its unit, to bend the joint likelihood by much. 1 if nothing does.

    A curvature alone would not do: a log that has run to a plateau has none, and yet a unit of 1.
    """
    table, (lower, upper) = point.problem.table, bounds(point.problem.table)
    units, rooms = table.unit[table.free][slots], ((upper - point.free)[slots], (point.free - lower)[slots])
    much = max(1.0, abs(point.mode.slope.value) / 100)

    def bends(chosen: Bool[np.ndarray, " slot"], lengths: Free, side: Free | float) -> Free:
        room = np.where(np.greater(side, 0), *rooms)
        return _bend(point, slots[chosen], (side * np.minimum(lengths * units, room / 2))[chosen]) / much

    widths, lengths = np.maximum(*rooms) / units, np.full(slots.size, 1e-3)
    roomier = np.where(rooms[0] >= rooms[1], 1.0, -1.0)
    reaches = lengths / np.sqrt(bends(lengths > 0, lengths, roomier))
    short, long = (reaches < _SHORTEST) | (widths < 1e-3), (reaches > _LONGEST) & (widths > _LONGEST)
    reaches[:] = 1.0
    for _ in range(_DECADES):
        lengths = lengths * np.where(short, 0.1, 10.0)
        if (going := short | long).any():
            bent = np.zeros(slots.size, dtype=bool)
            bent[going] = np.maximum(bends(going, lengths, 1.0), bends(going, lengths, -1.0)) >= 1
            bent |= lengths > widths
            found = (short & ~bent) | (long & bent)
            reaches[found], short, long = lengths[found], short & ~found, long & ~found
    return reaches


@np.errstate(all="ignore")
def in_better_units(point: Point) -> Problem | None:
    """The problem with other units where the present ones are far off, as seen from this point. None if none are."""
    problem, table = point.problem, point.problem.table
    if not np.isfinite(point.mode.slope.value):
        return None
    slots = np.setdiff1d(np.arange(point.free.size), problem.band_slots)
    unit, reaches = table.unit.copy(), _reaches(point, slots)
    unit[table.free[slots]] *= np.where((reaches < _SHORTEST) | (reaches > _LONGEST), 10 * reaches, 1.0)

    border = problem.units[problem.cells :].copy()
    own = problem.outside_band
    spreads = np.abs(point.mode.system.diagonal(border.size)[own]) ** -0.5 / border[own]
    border[own] *= np.where(np.isfinite(np.log(spreads)) & ((spreads < _SHORTEST) | (spreads > _LONGEST)), spreads, 1.0)
    if np.array_equal(unit, table.unit) and np.array_equal(border, problem.units[problem.cells :]):
        return None
    return dataclasses.replace(problem, table=dataclasses.replace(table, unit=unit), border_units=border)
