"""The Hessian of the marginal likelihood from the mode and the inverse Hessian S of one point.

Half the log-determinant, to second order in a change dH, is tr(S dH) / 2 - tr(S dH S dH) / 4. The first part is a
sum over the terms, with S held still, and its gradient is differenced along the tangent of the mode. The second
follows from the changes in H that the same calls give. So no step needs a search for the mode or a factorisation.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..marginal._joint import Joint, Unknowns
from ..marginal._structure import Point
from ..terms import _dense
from ..terms._parameter_table import Free
from ._band_expansion import band_expansion

Steps = Float[np.ndarray, "free step"]
Square = Float[np.ndarray, "input input"]

_SHORTER = 0.1  # than a step between exact gradients, since no search for the mode leaves an error to be divided by it
_MOST_NUMBERS = 50_000_000  # in all the changes of the dense terms' Hessian


class Block(NamedTuple):
    curvature: Float[np.ndarray, "step step"]
    states: Float[np.ndarray, "state step"]  # how far each step moves their mode


class _Held:
    """The inverse Hessian of a point, with a root for the unknowns that dense terms read."""

    def __init__(self, point: Point) -> None:
        self.problem = problem = point.problem
        self.inputs = np.unique(np.concatenate([np.zeros(0, dtype=int), *(term.inputs for term in problem.dense)]))
        self._rows = [np.searchsorted(self.inputs, term.inputs) for term in problem.dense]
        covariance = point.covariance[np.ix_(self.inputs, self.inputs)]
        scale = np.sqrt(np.maximum(np.diagonal(covariance), 1e-60 * problem.units[problem.cells + self.inputs] ** 2))
        values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
        # Orthogonal columns can be undone without loss, however short they are.
        lengths = np.sqrt(np.maximum(values, 1e-30))
        self._root, self.inverse_root = scale[:, None] * vectors * lengths, vectors / lengths / scale[:, None]
        # The mode's path bends, which moves the log-determinant too.
        self._shift = -point.mode.system.solve(self._logdet(point.joint, point.unknowns)[1])

    def _logdet(self, joint: Joint, unknowns: Unknowns) -> tuple[list, Unknowns, Square]:
        extras, of_unknowns, hessian = [], np.zeros(unknowns.size), np.zeros(self._root.shape)
        for at, rows in zip(joint.dense, self._rows, strict=True):
            extras.append(at.term.no_extra)
            if rows.size:
                places, root = self.problem.cells + at.term.inputs, self._root[rows]
                extras[-1], of_inputs, products = _dense.logdet_slope(*at.point(unknowns[places]), root)
                of_unknowns[places] += of_inputs
                hessian += root.T @ products
        return extras, of_unknowns, hessian

    def slope(self, joint: Joint, unknowns: Unknowns) -> tuple[Free, Unknowns, Square]:
        """The gradient in the parameters and in the unknowns, and the dense terms' Hessian between the roots."""
        extras, of_unknowns, hessian = self._logdet(joint, unknowns)
        of_band: list = []
        if self.inputs.size:
            parts, along = joint.curvature_along(unknowns, self._shift)
            of_band, of_unknowns = parts[: -len(extras)], of_unknowns + along
            extras = list(map(np.add, extras, parts[-len(extras) :]))
        slope = joint.slope(unknowns, extras)
        parts = [*map(np.add, of_band, slope.parameters), *slope.parameters[len(of_band) :]]
        return self.problem.collect(parts), slope.unknowns + of_unknowns, hessian


def expansion(point: Point, steps: Steps, progress: Callable[[int], None]) -> Block | None:
    """The Hessian between steps in `cheap` parameters. None where that would be no saving, or is not finite."""
    problem, unknowns, count = point.problem, point.unknowns, steps.shape[1]
    if count * sum(term.inputs.size for term in problem.dense) ** 2 > _MOST_NUMBERS:
        return None
    held, own = _Held(point), steps[problem.band_slots]
    of_band = band_expansion(point, problem.cells + held.inputs, held.inverse_root) if own.any() else None
    if own.any() and not of_band:
        return None

    before, balance = held.slope(point.joint, unknowns), point.joint.slope(unknowns).unknowns
    changes = [np.zeros((count, part.size)) for part in before]
    moves, states = np.zeros((2, count, unknowns.size))
    for row, step in enumerate(steps.T):
        progress(row)
        joint = point.structure.joint(point.free + _SHORTER * step)
        move = point.mode.system.solve(balance - joint.slope(unknowns).unknowns)
        for change, now, was in zip(changes, held.slope(joint, unknowns + move), before, strict=True):
            change[row] = (now - was).ravel() / _SHORTER
        moves[row] = move / _SHORTER
        states[row] = point.joint.states_along(unknowns, joint.values - point.joint.values, move)[1] / _SHORTER

    of_free, of_unknowns, of_hessian = changes
    curvature = of_free @ steps + of_unknowns @ moves.T - of_hessian @ of_hessian.T / 2
    if of_band:
        curvature += own.T @ (of_band.curvature @ own - of_band.passed @ of_hessian.T)
    return Block((curvature + curvature.T) / 2, states.T) if np.isfinite(curvature).all() else None
