"""A quadratic band solved once, which leaves a search over the border alone."""

import dataclasses

import numpy as np

from ._band import Elimination
from ._joint import Joint, Slope, System, Unknowns
from ._mode import Mode


class Condensed(Joint):
    """The border's own problem, in which the band is a quadratic. For pollock it has 118 unknowns in place of 1,416."""

    def __init__(self, joint: Joint, unknowns: Unknowns) -> None:
        elimination = joint.eliminate(unknowns)
        assert elimination and elimination.settled
        super().__init__(joint.problem.border_only, joint.values)
        self.dense = joint.dense
        self._problem, self._whole, self._settled = joint.problem, elimination, elimination.settled
        factor = elimination.factor._replace(sign=np.ones(()))
        self._remains = elimination._replace(factor=factor, response=elimination.response[:0])

    def eliminate(self, unknowns: Unknowns, damping: float = 0.0, stale: System | None = None) -> Elimination:
        return self._remains

    def slope(self, unknowns: Unknowns) -> Slope:
        slope, settled = super().slope(unknowns), self._settled
        moved = unknowns[: settled.border.size] - settled.border
        gradient = settled.gradient + self._whole.corner @ moved
        value = settled.value + (settled.gradient + gradient) @ moved / 2
        slope.unknowns[: moved.size] += gradient
        # The band's gradient in its parameters comes later, with its spread.
        return Slope(slope.value + value, slope.unknowns, (None, *slope.parameters), ([value], *slope.components))

    def expanded(self, mode: Mode) -> Mode:
        """The mode of all unknowns, from that of the border."""
        whole = self._whole
        system = dataclasses.replace(mode.system, elimination=whole, sign=mode.system.sign * whole.factor.sign)
        cells = whole.cells_at(mode.unknowns[: len(whole.corner)])
        slope = mode.slope._replace(unknowns=np.append(np.zeros(cells.size), mode.slope.unknowns))
        return Mode(np.append(cells, mode.unknowns), mode.found and system.sign == self._problem.sign, slope, system)
