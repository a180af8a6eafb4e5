"""The joint likelihood of a problem with a band, which is eliminated before the border is factorised."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import Float

from ...compiler._programs import AnyArray
from ...linalg._block_tridiagonal import solve_many
from ...linalg._sparsity import sparse_matrix
from ..terms import _band
from ..terms._parameter_table import Vector
from ..terms._problem import Problem
from ._backends import HOST, Backend
from ._joint import Columns, DenseSystem, Joint, Slope, States, System, Unknowns
from ._mode import Mode


@dataclasses.dataclass(frozen=True)
class BandedSystem(DenseSystem):
    elimination: _band.Elimination

    def solve(self, right: Unknowns) -> Unknowns:
        backend, factor, (blocks, size, own) = self.backend, self.elimination.factor, self.elimination.response.shape
        response = self.elimination.response.reshape(blocks * size, own)
        cells, border = right[: blocks * size], right[blocks * size :]

        def eliminated() -> tuple[Unknowns, Unknowns]:
            solved = backend.run(_band.solve, None, factor, cells.reshape(blocks, size)).ravel()
            return solved, backend.add_at(border, slice(own), -cells @ response)

        solved, remaining = backend.spare(not border.size or cells.any(), eliminated, (cells, border))
        remaining = self._solve_border(remaining)
        return backend.np.concatenate([solved - response @ remaining[:own], remaining])

    def solve_many(self, right: Columns) -> Columns:
        blocks, size, own = self.elimination.response.shape
        response, (cells, border) = (
            self.elimination.response.reshape(blocks * size, own),
            np.split(right, [blocks * size]),
        )
        used = np.flatnonzero(cells.any(axis=1))
        border = self._solve_border(HOST.add_at(border, slice(own), -response[used].T @ cells[used]))
        result = np.empty(right.shape)
        result[len(cells) :], solved = border, np.matmul(response, -border[:own], out=result[: len(cells)])
        if used.size:
            solved += solve_many(self.elimination.factor, cells.reshape(blocks, size, -1)).reshape(cells.shape)
        return result

    def pivots(self, units: Float[np.ndarray, " unknown"]) -> list[Float[np.ndarray, "block n n"]]:
        inverses = np.asarray(self.elimination.factor.inverses)
        sizes = units[: inverses[..., 0].size].reshape(inverses.shape[:2])
        return [*super().pivots(units), inverses / sizes[:, :, None] / sizes[:, None, :]]


class BandedJoint(Joint):
    """The band's term comes first, wherever the terms are listed."""

    def __init__(self, problem: Problem, values: Float[AnyArray, " element"], backend: Backend = HOST) -> None:
        super().__init__(problem, values, backend)
        assert problem.band
        self.band, self.band_parameters = problem.band, problem.band.parameters(values, backend.np)

    def band_point(self, unknowns: Unknowns) -> tuple:
        """The arguments of the band's functions."""
        band, cells = self.band, self.problem.cells
        return self.band_parameters, unknowns[:cells].reshape(band.start.shape), unknowns[cells:][: band.border]

    def joined(self, cells: Float[AnyArray, "block cell"], own: Unknowns, border: Unknowns) -> Unknowns:
        """A derivative in the band's unknowns, plus one in the whole border."""
        return self.backend.np.concatenate([cells.ravel(), own + border[: own.size], border[own.size :]])

    def restored(self, unknowns: Unknowns) -> Unknowns:
        if not self.band.restores:
            return unknowns
        cells = self.backend.run(_band.restore, self.band.term, *self.band_point(unknowns))
        return self.backend.np.concatenate([cells.ravel(), unknowns[self.problem.cells :]])

    def slope(self, unknowns: Unknowns) -> Slope:
        value, gradient, parameters, components = super().slope(unknowns)
        here = self.band_point(unknowns)
        own, (of_parameters, of_cells, of_border), _ = self.backend.run(_band.slope, self.band.term, here, here)
        gradient = self.joined(of_cells, of_border, gradient)
        return Slope(value + own, gradient, (of_parameters, *parameters), (own[None], *components))

    def eliminate(self, unknowns: Unknowns, damping: Any = 0.0, stale: System | None = None) -> _band.Elimination:
        if isinstance(stale, BandedSystem):
            return stale.elimination
        return self.backend.run(_band.eliminate, self.band.term, *self.band_point(unknowns), damping + np.zeros(()))

    def system(self, unknowns: Unknowns, damping: Any = 0.0, stale: System | None = None) -> System:
        dense = self._dense_hessian(unknowns, damping, stale)
        band = self.eliminate(unknowns, damping, stale)
        matrix = self.backend.add_at(dense, (slice(self.band.border),) * 2, band.corner)
        border = self._factorised(dense, matrix, damping, band.factor.logdet, band.factor.sign)
        return BandedSystem(**vars(border), elimination=band)

    def curvature_along(self, unknowns: Unknowns, direction: Unknowns) -> tuple[list, Float[np.ndarray, " unknown"]]:
        slopes, of_border = super().curvature_along(unknowns, direction)
        along = (np.zeros_like(self.band_parameters), *self.band_point(direction)[1:])
        own, of_cells, of_own = _band.slope(self.band.term, self.band_point(unknowns), along)[2]
        return [own, *slopes], self.joined(of_cells, of_own, of_border)

    def band_curvature(self, unknowns: Unknowns) -> tuple[Float[np.ndarray, "slot slot"], scipy.sparse.csr_array]:
        """The rows of the band's Hessian for the `band_slots`: its columns for those, and for the unknowns."""
        problem, here = self.problem, self.band_point(unknowns)
        slots, still, rest = problem.band_slots, tuple(map(np.zeros_like, here[1:])), np.zeros(unknowns.size)
        estimated = np.flatnonzero((owners := problem.slots(self.band.parameters)) >= 0)
        owners = slots.searchsorted(owners[estimated])

        def column(move: Float[np.ndarray, " slot"]) -> Float[np.ndarray, " row"]:
            direction = np.bincount(estimated, move[owners], here[0].size)
            of_values, of_cells, of_own = _band.slope(self.band.term, here, (direction, *still))[2]
            of_slots = np.bincount(owners, of_values[estimated], slots.size)
            return np.concatenate([of_slots, of_cells.ravel(), of_own, rest[of_cells.size + of_own.size :]])

        def times(moves: Float[np.ndarray, "slot seed"]) -> Float[np.ndarray, "row seed"]:
            return np.reshape([column(move) for move in moves.T], (-1, slots.size + rest.size)).T

        matrix = sparse_matrix(times, slots.size + rest.size, problem.table.unit[problem.table.free[slots]]).T
        return matrix[:, : slots.size].toarray(), matrix[:, slots.size :]

    def parameter_curvature(self, unknowns: Unknowns) -> tuple[Float[np.ndarray, "free free"], np.ndarray]:
        (direct, cross), slots = super().parameter_curvature(unknowns), self.problem.band_slots
        own, of_unknowns = self.band_curvature(unknowns)
        direct[np.ix_(slots, slots)] += own
        cross[slots] += of_unknowns.toarray()
        return direct, cross

    def states_along(self, unknowns: Unknowns, d_values: Vector, d_unknowns: Unknowns) -> tuple[States, States]:
        direction, cells = (
            (self.band.parameters.direction(d_values), self.band_point(d_unknowns)[1]),
            self.problem.cells,
        )
        states, moves = _band.states_along(self.band.term, self.band_point(unknowns)[:2], direction)
        return np.append(states, unknowns[cells:]), np.append(moves, d_unknowns[cells:])

    def offset(self, unknowns: Unknowns) -> Float[AnyArray, ""]:
        band, (parameters, cells, _) = self.band.term.band, self.band_point(unknowns)
        return band.offset(band.prepare(parameters), cells)

    def calls(self, unknowns: Unknowns) -> list[tuple]:
        here = self.band_point(unknowns)
        return [*super().calls(unknowns), (_band.slope, self.band.term, here, here)]


class GaussianJoint(BandedJoint):
    """The band is a quadratic. It is convex, and is eliminated once for each value of its parameters."""

    elimination: _band.Elimination | None = None

    def eliminate(self, unknowns: Unknowns, damping: Any = 0.0, stale: System | None = None) -> _band.Elimination:
        if self.elimination is None:
            self.elimination = super().eliminate(unknowns)
        return self.elimination


class Condensed(Joint):
    """The border's own problem, once a Gaussian band is solved. For pollock it has 118 unknowns in place of 1,416."""

    def __init__(self, joint: GaussianJoint, unknowns: Unknowns) -> None:
        self.problem, self.values, self.backend, self.dense = joint.problem.border_only, joint.values, HOST, joint.dense
        self._sign, self._band = joint.problem.sign, joint.eliminate(unknowns)
        assert self._band.settled
        self._settled = self._band.settled

    def slope(self, unknowns: Unknowns) -> Slope:
        slope, settled = super().slope(unknowns), self._settled
        moved = unknowns[: settled.border.size] - settled.border
        gradient = settled.gradient + self._band.corner @ moved
        value = settled.value + (settled.gradient + gradient) @ moved / 2
        slope.unknowns[: moved.size] += gradient
        # The band's gradient in its parameters comes later, with its spread.
        return Slope(slope.value + value, slope.unknowns, (None, *slope.parameters), ([value], *slope.components))

    def system(self, unknowns: Unknowns, damping: Any = 0.0, stale: System | None = None) -> System:
        dense = self._dense_hessian(unknowns, damping, stale)
        matrix = HOST.add_at(dense, (slice(len(self._band.corner)),) * 2, self._band.corner)
        return self._factorised(dense, matrix, damping, self._band.factor.logdet)

    def expanded(self, mode: Mode) -> Mode:
        """The mode of all unknowns, from that of the border."""
        band = self._band
        system = BandedSystem(**vars(mode.system) | {"sign": mode.system.sign * band.factor.sign}, elimination=band)
        cells = band.cells_at(mode.unknowns[: len(band.corner)])
        slope = mode.slope._replace(unknowns=np.append(np.zeros(cells.size), mode.slope.unknowns))
        return Mode(np.append(cells, mode.unknowns), mode.found and system.sign == self._sign, slope, system)
