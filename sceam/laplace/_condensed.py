"""A quadratic band solved once, which leaves a search over the border alone."""

import dataclasses

import numpy as np

from ._backends import HOST
from ._band import Elimination
from ._joint import Joint, Slope, System, Unknowns
from ._mode import Mode, follow_lagged, follow_mode


class _Condensed(Joint):
    """The band's cells are affine in the border, and its term is then a quadratic in the border."""

    def __init__(self, joint: Joint, elimination: Elimination) -> None:
        assert elimination.settled
        self.problem, self.backend, self.dense = joint.problem.border_only, HOST, joint.dense
        self.values = joint.values
        self._settled, self._corner = elimination.settled, elimination.corner
        factor = elimination.factor._replace(sign=np.ones(()))
        self._remains = elimination._replace(factor=factor, response=elimination.response[:0])

    def _eliminate(self, unknowns: Unknowns, damping: float, stale: System | None) -> Elimination:
        return self._remains

    def slope(self, unknowns: Unknowns) -> Slope:
        slope, settled = super().slope(unknowns), self._settled
        moved = unknowns[: settled.border.size] - settled.border
        gradient = settled.gradient + self._corner @ moved
        value = settled.value + (settled.gradient + gradient) @ moved / 2
        slope.unknowns[: moved.size] += gradient
        # The band's gradient in its parameters comes later, with its spread.
        return Slope(slope.value + value, slope.unknowns, (None, *slope.parameters), ([value], *slope.components))


def condense(joint: Joint, near: Mode, tolerance: float, lagged: bool) -> tuple[Joint, Mode]:
    """The border's own problem, and its mode. For pollock it has 118 unknowns in place of 1,416."""
    elimination = joint._eliminate(near.unknowns, 0.0, None)
    assert elimination
    condensed, start = _Condensed(joint, elimination), near._replace(unknowns=near.unknowns[joint.problem.cells :])
    return condensed, (follow_lagged if lagged else follow_mode)(condensed, start, tolerance)


def expanded(joint: Joint, near: Mode, mode: Mode) -> Mode:
    """The mode of all unknowns, from that of the border."""
    cells, elimination = joint.problem.cells, joint._eliminate(near.unknowns, 0.0, None)
    assert elimination and elimination.settled
    system = dataclasses.replace(mode.system, elimination=elimination, sign=mode.system.sign * elimination.factor.sign)
    settled = elimination.settled
    moved = mode.unknowns[: settled.border.size] - settled.border
    unknowns = np.append(settled.cells.ravel() - elimination.response.reshape(cells, moved.size) @ moved, mode.unknowns)
    slope = mode.slope._replace(unknowns=np.append(np.zeros(cells), mode.slope.unknowns))
    return Mode(unknowns, mode.found and system.sign == near.system.sign, slope, system)
