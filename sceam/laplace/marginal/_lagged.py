"""A cheap stand-in for the marginal likelihood near an exact value of it, where an assessment reads links alone.

The dense terms keep the Hessian that they have at the exact point, the anchor, and a linear term stands for its
change. That is exact to first order, and needs no derivative of theirs but the first.
"""

import numpy as np
from jaxtyping import Float
from scipy.linalg import lapack

from ...linalg._determinants import determinant
from ..terms import _band
from ..terms._parameter_table import Free
from ._banded_joint import GaussianJoint
from ._joint import DenseSystem, Joint
from ._structure import Point, Trial

Links = Float[np.ndarray, " link"]

_SLOWEST = 0.7  # the ratio of two steps towards the mode at which the anchor's Hessian is of no more use


class Anchor:
    """An exact point, from which lagged values follow."""

    def __init__(self, point: Point) -> None:
        problem = point.problem
        assert problem.band and isinstance(point.mode.system, DenseSystem)
        self.point, self._band = point, problem.band
        self._copied = slice(problem.band.border - problem.copies.size, None)  # in the band's border
        self._inputs = [term.inputs - problem.band.border for term in problem.dense]  # among the linked states
        units = problem.units[problem.cells :]
        self._rows = np.append(units[: self._copied.start], units[problem.copies])  # the sizes that choose the pivots
        self.worn = False  # whether its Hessian has failed to lead to a mode
        self._hessian = point.mode.system.dense[np.ix_(problem.copies, problem.copies)]
        self._drift = point.through_hessians

    @np.errstate(all="ignore")
    def exact(self, trial: Trial, tolerance: float) -> Point:
        """The exact value at the same parameters."""
        structure = self.point.structure
        mode = structure.mode_near(trial.joint, trial.unknowns, self.point.mode.system, tolerance)
        return structure.at_mode(trial.free, trial.joint, mode)

    def _dense_slope(self, joint: Joint, states: Links) -> tuple[float, list, Links]:
        """The dense terms' value, and their gradient in each one's parameters and in the linked states."""
        value, of_parameters, of_states = 0.0, [], np.zeros(states.size)
        for at, inputs in zip(joint.dense, self._inputs, strict=True):
            slope = at.slope(states[inputs])
            value += slope.components.sum()
            of_parameters.append(slope.parameters)
            of_states[inputs] += slope.inputs
        return value, of_parameters, of_states

    @np.errstate(all="ignore")
    def evaluate(self, free: Free, near: Trial, tolerance: float, ceiling: float = np.inf) -> Trial:
        """As `Structure.evaluate`. The value is NaN where the anchor's Hessian does not lead to the mode."""
        problem, copied, hessian = self.point.problem, self._copied, self._hessian
        structure, joint = self.point.structure, GaussianJoint(problem, problem.table.expand(free))
        missing = Trial(structure, free, np.nan, free * np.nan, joint, near.unknowns)
        elimination = joint.eliminate(near.unknowns)
        assert elimination.settled
        corner, settled = elimination.corner, elimination.settled

        # The linked states are affine in the band's border, which leaves that border as the only unknown. Its
        # equations ask that each multiplier equal the dense terms' gradient in its state.
        weights = np.eye(len(corner))
        matrix = np.vstack([corner[: copied.start], hessian @ corner[copied] - weights[copied]])
        factor = lapack.dgetrf(self._rows[:, None] * matrix)[:2]
        logdet, sign = determinant(np, factor)
        logdet -= np.log(self._rows).sum()
        if sign * elimination.factor.sign != problem.sign:
            return missing
        states, size = near.unknowns[problem.cells + self._band.border :], np.inf
        while size > tolerance:
            value, of_parameters, of_states = self._dense_slope(joint, states)
            excess = of_states + hessian @ (settled.gradient[copied] - states) - settled.border[copied]
            move = -lapack.dgetrs(*factor, self._rows * np.append(settled.gradient[: copied.start], excess))[0]
            of_border = settled.gradient + corner @ move
            step, states, before = of_border[copied] - states, of_border[copied], size
            if not (size := np.sqrt(abs(step @ hessian @ step))) < _SLOWEST * before:
                self.worn = True
                return missing

        border = settled.border + move
        unknowns = np.concatenate([elimination.cells_at(border), border, states])
        value += (of_states + hessian @ step / 2) @ step - border[copied] @ states
        value += settled.value + (settled.gradient + of_border) @ move / 2
        value += (logdet + elimination.factor.logdet) / 2 + settled.offset + problem.constant
        value += self.point.shortfall + self._drift @ (free - self.point.free)
        if value > ceiling:
            return Trial(structure, free, float(value), missing.gradient, joint, unknowns)
        weights[copied, copied] = hessian
        covariance = lapack.dgetri(*factor)[0] * self._rows @ weights
        spread = _band.spread(self._band.term, joint.band_point(unknowns), elimination, covariance, variances=False)
        gradient = problem.collect([spread.slope[0], *of_parameters])
        return Trial(structure, free, float(value), gradient + self._drift, joint, unknowns)
