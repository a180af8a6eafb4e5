"""The marginal likelihood of a problem whose whole Hessian is sparse. All of it takes time linear in the years."""

from typing import ClassVar

import numpy as np
from jaxtyping import Bool, Float

from ...linalg._quadratic_forms import quadratic_forms
from ...linalg._sparsity import Places, coloured, find_sparsity, read_entries
from ..terms import _band, _dense
from ..terms._problem import Problem
from ._joint import Joint, System
from ._mode import Mode
from ._sparse_joint import SparseBandedJoint, SparseJoint, SparseSystem
from ._sparse_layout import as_dense
from ._structure import Covariance, Inverse, Point, Slopes, Structure, Values

_MOST_FOR_TRACES = 1500  # random effects


def _weights(system: System, covariance: Covariance, part: int) -> Float[np.ndarray, " entry"]:
    """The derivative of half the log-determinant in each entry of the band, for part 0, or of a dense term."""
    assert isinstance(system, SparseSystem)
    layout = system.layout
    return covariance[layout.places[layout.parts[part]]] * layout.scale[layout.parts[part]]


class Sparse(Structure):
    """States, or any random effects that each meet a few others. Only part of the inverse Hessian is worked out."""

    joint_class: ClassVar[type[Joint]] = SparseJoint

    def inverse(self, joint: Joint, mode: Mode, covariance: Covariance) -> Inverse:
        assert isinstance(mode.system, SparseSystem)
        variances = covariance[mode.system.layout.diagonal] * self.problem.units**2
        return Inverse(
            0.0, list(mode.slope.parameters), np.array(mode.slope.unknowns), np.array(mode.unknowns), variances
        )

    def logdet_slope(self, joint: Joint, mode: Mode, covariance: Covariance, term: int) -> list:
        assert isinstance(mode.system, SparseSystem)
        at, pattern, seeds = joint.dense[term], mode.system.layout.patterns[term], mode.system.layout.seeds[term]
        weights = np.zeros(seeds.shape)
        weights.ravel()[pattern.places] = _weights(mode.system, covariance, 1 + term)
        point = at.point(mode.unknowns[self.problem.cells + at.term.inputs])
        batches = (slice(first, first + _dense.PAIRS) for first in range(0, pattern.count, _dense.PAIRS))
        slopes = [_dense.weighted_slope(*point, seeds[:, batch], weights[:, batch]) for batch in batches]
        return [sum(parts) for parts in zip(*slopes, strict=True)]

    def rough_curvature(self, point: Point) -> Float[np.ndarray, "free free"]:
        direct, cross = point.joint.parameter_curvature(point.unknowns)
        absorbed = cross @ point.mode.system.solve_many(cross.T)
        # The log-determinant matters most for the states' variances, and REML's average information includes it.
        spread = np.isin(self.problem.table.names, self.problem.spreads)
        return np.where(spread[:, None] & spread, -absorbed / 2, (direct + direct.T) / 2 - absorbed)

    def delta_variances(self, point: Point, places: Places, slope: Slopes, count: int) -> Values:
        system, sds = point.mode.system, np.sqrt(np.maximum(point.variances[places], 0.0))
        assert isinstance(system, SparseSystem)

        def times(seeds: Float[np.ndarray, "input seed"]) -> Float[np.ndarray, "value seed"]:
            return np.nan_to_num(np.column_stack([slope(seed) for seed in seeds.T]), posinf=0.0, neginf=0.0)

        # Most values, such as a year's biomass, read a few states.
        rows, columns, crowded = find_sparsity(times, count, sds)
        colours = coloured(rows, columns, places.size)
        slopes = read_entries(times, sds, colours, rows, colours[columns]) / sds[columns]
        layout = system.layout
        variances = quadratic_forms(
            system.matrix(), layout.units, layout.keys, layout.dual, (rows, places[columns], slopes), count
        )
        if crowded.any():
            # The others read all, as an unfished biomass does, and take a solve each.
            full = np.column_stack(
                [slope(sd * (np.arange(sds.size) == at))[crowded] / (sd or 1.0) for at, sd in enumerate(sds)]
            )
            variances[crowded] += [
                row @ system.solve(np.bincount(places, row, point.states.size))[places] for row in full
            ]
        # A slope that is not finite was no entry.
        return np.maximum(variances, 0.0) + 0 * slope(sds * np.cos(np.arange(sds.size)))

    @property
    def cheap(self) -> Bool[np.ndarray, " free"]:
        return ~super().cheap

    def without_pattern(self) -> Problem | None:
        problem = self.problem
        return as_dense(problem) if problem.border_start.size <= _MOST_FOR_TRACES and not problem.states.size else None


class SparseWithBand(Sparse):
    """The same beside a DSEM of any kind."""

    joint_class: ClassVar[type[Joint]] = SparseBandedJoint

    def inverse(self, joint: Joint, mode: Mode, covariance: Covariance) -> Inverse:
        assert isinstance(joint, SparseBandedJoint) and isinstance(mode.system, SparseSystem)
        _, slopes, of_unknowns, states, variances = super().inverse(joint, mode, covariance)
        layout, cells = mode.system.layout, self.problem.cells
        weights = np.zeros(layout.in_band.size)
        weights[layout.in_band] = _weights(mode.system, covariance, 0)
        offset, gradient, own, scales = _band.weighted_slope(joint.band.term, joint.band_point(mode.unknowns), weights)
        of_unknowns[: cells + joint.band.border] += np.append(*gradient[1:])
        states[:cells], variances[:cells] = own.ravel(), variances[:cells] * scales.ravel() ** 2
        return Inverse(offset, [slopes[0] + gradient[0], *slopes[1:]], of_unknowns, states, variances)
