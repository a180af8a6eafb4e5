"""Parameters whose best value is infinite, such as the log of something whose best value is zero.

The search ends on a plateau. That is an answer, like a bound, if the likelihood stays flat further out and is worse
further in. A parameter that the likelihood never reads is flat both ways.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..marginal._structure import Point
from ..terms._parameter_table import Free
from ._preconditioner import Matrix
from ._quasi_newton import bounds

_FLAT = 1e-6  # a change in the likelihood that counts as none
_WORSE = 1e-3
_WAY_BACK = (0.25, 0.5, 0.65, 0.8, 0.9, 1.0, 1.25)  # the shares of it at which to look


class Plateaus(NamedTuple):
    sides: Free  # -1 or 1 for a parameter that runs to that infinity, and 0 for the others
    further: tuple[Point, ...] = ()  # for each of them, a point further out
    lower: Point | None = None  # a better point, where the search had overshot


def _moved(point: Point, slot: int, step: float, ceiling: float = -np.inf) -> Point:
    free = point.free.copy()
    free[slot] += step
    return point.structure.evaluate(np.clip(free, *bounds(point.problem.table)), point, ceiling=ceiling)


def suspects(point: Point, curvature: Matrix) -> Bool[np.ndarray, " free"]:
    """The parameters with hardly any curvature. A search's own guess at it can lag behind the last long steps."""
    table, diagonal = point.problem.table, np.abs(np.diagonal(curvature))
    unit, size = table.unit[table.free], table.size(point.free)
    far = np.maximum(size, np.abs(point.free - table.first[table.free])) > 5 * unit
    return (far & (diagonal * unit**2 < 1)) | (diagonal * size**2 < 1e-2)


@np.errstate(all="ignore")
def find_plateaus(point: Point, suspected: Bool[np.ndarray, " free"]) -> Plateaus:
    table, (lower, upper) = point.problem.table, bounds(point.problem.table)
    sides, further = np.zeros(point.free.size), []
    unit, origin, first = (array[table.free] for array in (table.unit, table.origin, table.first))
    for slot in np.flatnonzero(suspected).tolist():
        # It may have started on the plateau.
        way = point.free[slot] - (first[slot] if abs(point.free[slot] - first[slot]) > 5 * unit[slot] else origin[slot])
        if not way or np.isfinite(upper[slot] if way > 0 else lower[slot]):
            continue
        beyond = _moved(point, slot, np.sign(way) * max(abs(way) / 2, 5 * unit[slot]))
        if not abs(beyond.value - point.value) < _FLAT:
            continue
        for share in _WAY_BACK:
            back = _moved(point, slot, -share * way, point.value - _FLAT)
            if back.finite and back.value < point.value - _FLAT:
                return Plateaus(sides, lower=back)
            if back.value > point.value + _WORSE:
                sides[slot] = np.sign(way)
                further.append(beyond)
                break
    return Plateaus(sides, tuple(further))


def _derived(point: Point) -> dict[str, Float[np.ndarray, "..."]]:
    if (report := point.problem.report) is None:
        return {}
    inputs = point.unknowns[point.problem.cells + report.inputs]
    return report.code.plainly(report.parameters(point.joint.values), inputs)


@np.errstate(all="ignore")
def dragged_along(point: Point, further: Point) -> tuple[dict[str, Bool[np.ndarray, "..."]], list[str]]:
    """The elements of derived quantities that run off with the parameter, and the quantities that explode with it."""
    here, there = _derived(point), _derived(further)
    growth = {name: np.nan_to_num(np.abs(there[name] / value), nan=1.0, posinf=np.inf) for name, value in here.items()}
    # Rounding makes anything of an element that is nearly 0, so it is judged against its neighbours too.
    # A difference of equal numbers, such as a deviation whose variance is 0, is rounding alone.
    sizes = {name: np.max(np.abs(value), where=np.isfinite(value), initial=0.0) for name, value in here.items()}
    running = {name: (growth[name] > 1.05) & (np.abs(there[name]) > max(1e-6 * sizes[name], 1e-13)) for name in here}
    return running, [name for name in here if np.any(running[name] & (growth[name] > 20))]
