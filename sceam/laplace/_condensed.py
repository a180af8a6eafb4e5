"""A quadratic band solved once, which leaves a search over the border alone."""

import dataclasses

import numpy as np

from . import _band
from ._backends import HOST
from ._joint import Joint, Slope, System, Unknowns
from ._mode import Mode, follow_lagged, follow_mode


class _Condensed(Joint):
    """The band's cells are affine in the border, and its term is then a quadratic in the border."""

    def __init__(self, joint: Joint, near: Mode) -> None:
        band, problem = joint.problem.band, joint.problem
        assert band is not None
        self.problem, self.backend, self.dense = problem.border_only, HOST, joint.dense
        _, cells, self._centre = point = joint.band_point(near.unknowns)
        elimination = joint._eliminate(near.unknowns, 0.0, None)
        assert elimination is not None
        value, _, of_cells, of_border = _band.slope(band.term, *point)
        step = _band.solve(None, elimination.factor, of_cells).ravel()
        self._response = elimination.response.reshape(cells.size, band.border)
        self._cells = cells.ravel() - step
        self._value = value - of_cells.ravel() @ step / 2
        self._gradient = of_border - of_cells.ravel() @ self._response
        factor = elimination.factor._replace(sign=np.ones(()))
        self._remains = _band.Elimination(factor, elimination.response[:0], elimination.corner)

    def _eliminate(self, unknowns: Unknowns, damping: float, stale: System | None) -> _band.Elimination:
        return self._remains

    def band_value(self, border: Unknowns) -> tuple[float, Unknowns]:
        """The band's term, and its gradient in its own part of the border."""
        moved = border[: self._centre.size] - self._centre
        gradient = self._gradient + self._remains.corner @ moved
        return self._value + (self._gradient + gradient) @ moved / 2, gradient

    def slope(self, unknowns: Unknowns) -> Slope:
        slope, (value, gradient) = super().slope(unknowns), self.band_value(unknowns)
        slope.unknowns[: gradient.size] += gradient
        return Slope(slope.value + value, *slope[1:])

    def expanded(self, border: Unknowns) -> Unknowns:
        return np.append(self._cells - self._response @ (border[: self._centre.size] - self._centre), border)


def follow_border(joint: Joint, near: Mode, tolerance: float, lagged: bool) -> Mode:
    """`follow_mode` for a quadratic band. For pollock it has 118 unknowns in place of 1,416."""
    condensed, band = _Condensed(joint, near), joint.problem.band
    start = near._replace(unknowns=near.unknowns[joint.problem.cells :])
    mode = (follow_lagged if lagged else follow_mode)(condensed, start, tolerance)
    elimination = joint._eliminate(near.unknowns, 0.0, None)
    assert band and elimination
    system = dataclasses.replace(mode.system, elimination=elimination, sign=mode.system.sign * elimination.factor.sign)

    unknowns = condensed.expanded(mode.unknowns)
    value, of_parameters, of_cells, _ = _band.slope(band.term, *joint.band_point(unknowns))
    slope = Slope(
        mode.slope.value + value - condensed.band_value(mode.unknowns)[0],
        np.append(of_cells, mode.slope.unknowns),
        (of_parameters, *mode.slope.parameters),
        (value[None], *mode.slope.components),
    )
    return Mode(unknowns, mode.found and system.sign == near.system.sign, slope, system)
