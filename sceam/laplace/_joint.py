"""The joint likelihood at fixed parameters: its slope in the unknowns, and its factorised Hessian."""

from __future__ import annotations  # or each call of a method would build the types of its inner functions

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from . import _band, _dense
from ._backends import HOST, Backend
from ._held import HeldTerm
from ._problem import Problem
from ._programs import AnyArray

Unknowns = Float[AnyArray, " unknown"]


class Slope(NamedTuple):
    """The sum of all terms at a point."""

    value: Float[AnyArray, ""]
    unknowns: Unknowns  # the gradient
    parameters: tuple  # each term's gradient in its own parameters
    components: tuple  # each term's value


@dataclasses.dataclass(frozen=True)
class System:
    """The Hessian in the unknowns, factorised: first the band, then what remains of the border."""

    backend: Backend
    elimination: _band.Elimination | None
    dense: Float[AnyArray, "border border"]  # the part that does not come from the band
    border: Float[AnyArray, "border border"]  # the Schur complement
    factor: Any  # of the border with each row times its unit, which is what the choice of pivots depends on
    units: Float[np.ndarray, " border"]
    logdet: Float[AnyArray, ""]
    sign: Float[AnyArray, ""]

    def solve(self, right: Unknowns) -> Unknowns:
        """The inverse Hessian, times `right`."""
        if self.elimination is None or not right.size:
            return self._solve_border(right)
        blocks, size, own = self.elimination.response.shape
        if not self.border.size:
            return self.backend.run(_band.solve, None, self.elimination.factor, right.reshape(blocks, size)).ravel()
        response = self.elimination.response.reshape(blocks * size, own)
        cells, border = right[: blocks * size], right[blocks * size :]
        if self.backend is not HOST or cells.any():
            border = self.backend.add_at(border, slice(own), -cells @ response)
            cells = self.backend.run(_band.solve, None, self.elimination.factor, cells.reshape(blocks, size)).ravel()
        border = self._solve_border(border)
        return self.backend.np.concatenate([cells - response @ border[:own], border])

    def _solve_border(self, right: Float[AnyArray, "border ..."]) -> Float[AnyArray, "border ..."]:
        return self.backend.lu_solve(self.factor, (right.T * self.units).T) if right.size else right

    def covariance(self) -> Float[np.ndarray, "border border"]:
        """The border's block of the inverse Hessian."""
        inverse = np.asarray(self._solve_border(np.eye(len(self.border))))
        return (inverse + inverse.T) / 2


def determinant(xp: Any, factor: tuple) -> tuple[Float[AnyArray, ""], Float[AnyArray, ""]]:
    """The log of the absolute determinant, and its sign, from LU factors."""
    diagonal, pivots = factor[0].diagonal(), factor[1]
    flips = (diagonal < 0).sum() + (pivots != np.arange(pivots.size)).sum()
    return xp.log(xp.abs(diagonal)).sum(), 1 - 2 * (flips % 2)


def _convex(xp: Any, units: Float[np.ndarray, " input"], hessian: Float[AnyArray, "input input"]) -> AnyArray:
    """The Hessian with its eigenvalues made positive, which turns a step to a saddle into one away from it."""
    scale = np.outer(units, units)
    values, vectors = xp.linalg.eigh(xp.nan_to_num(hessian, posinf=0.0, neginf=0.0) * scale)
    return (vectors * xp.abs(values)) @ vectors.T / scale


class Joint:
    """A problem's terms at one value of the parameters."""

    def __init__(self, problem: Problem, values: Float[AnyArray, " element"], backend: Backend = HOST) -> None:
        self.problem = problem
        self.backend = backend
        self.values = values
        self.band_parameters: Any = problem.band.parameters(values, backend.np) if problem.band else None
        self._elimination: _band.Elimination | None = None
        if backend is not HOST:
            _ = self.dense  # traced here, and not within the first loop that needs it

    @functools.cached_property
    def dense(self) -> list[HeldTerm]:
        return [HeldTerm(term, self.values, self.backend) for term in self.problem.dense]

    def band_point(self, unknowns: Unknowns) -> tuple:
        """The arguments of the band's functions."""
        band, cells = self.problem.band, self.problem.cells
        assert band is not None
        return (
            self.band_parameters,
            unknowns[:cells].reshape(band.start.shape),
            unknowns[cells:][: band.border],
        )

    def place(self, cells: Float[AnyArray, "block cell"], border: Float[AnyArray, " own"]) -> Unknowns:
        """A derivative in the band's unknowns as one in all unknowns."""
        rest = np.zeros(self.problem.border_start.size - border.size)
        return self.backend.np.concatenate([cells.ravel(), border, rest])

    def restored(self, unknowns: Unknowns) -> Unknowns:
        """The unknowns, with any multipliers that the band can solve for directly."""
        band = self.problem.band
        if band is None or not band.restores:
            return unknowns
        cells = self.backend.run(_band.restore, band.term, *self.band_point(unknowns))
        return self.backend.np.concatenate([cells.ravel(), unknowns[self.problem.cells :]])

    def slope(self, unknowns: Unknowns) -> Slope:
        problem, backend = self.problem, self.backend
        if problem.band and not (self.dense or problem.border_start.size):  # a lone DSEM, where this glue would show
            value, own, of_cells, _ = backend.run(_band.slope, problem.band.term, *self.band_point(unknowns))
            return Slope(value, of_cells.ravel(), (own,), (value[None],))
        border = unknowns[problem.cells :]
        pull = problem.quadratic_form @ border
        value, gradient = 0.5 * border @ pull, backend.np.concatenate([np.zeros(problem.cells), pull])
        parameters, components = [], []
        if problem.band:
            own, of_parameters, *rest = backend.run(_band.slope, problem.band.term, *self.band_point(unknowns))
            value, gradient = value + own, gradient + self.place(*rest)
            parameters.append(of_parameters)
            components.append(own[None])
        for held in self.dense:
            own, of_parameters, of_inputs = held.slope(border[held.term.inputs])
            value, gradient = value + own.sum(), backend.add_at(gradient, problem.cells + held.term.inputs, of_inputs)
            parameters.append(of_parameters)
            components.append(own)
        return Slope(value, gradient, tuple(parameters), tuple(components))

    def system(self, unknowns: Unknowns, damping: Any = 0.0, stale: System | None = None) -> System:
        """Factorise the Hessian, taking from a `stale` one whatever depends on the unknowns."""
        problem, backend, xp = self.problem, self.backend, self.backend.np
        border, units = unknowns[problem.cells :], problem.units[problem.cells :]
        dense = stale.dense if stale else xp.asarray(problem.quadratic_form)
        for held in self.dense:
            if (term := held.term).inputs.size and not stale:
                own = backend.run(_dense.hessian, *held.point(border[term.inputs]))
                own = backend.when(damping > 0, functools.partial(_convex, xp, units[term.inputs]), own)
                dense = backend.add_at(dense, np.ix_(term.inputs, term.inputs), own)

        matrix, logdet, sign = dense, 0.0, 1.0
        elimination = self.eliminate(unknowns, damping, stale)
        if elimination:
            matrix = backend.add_at(dense, (slice(len(elimination.corner)),) * 2, elimination.corner)
            logdet, sign = elimination.factor.logdet, elimination.factor.sign
        if not border.size:
            return System(backend, elimination, dense, matrix, None, units, logdet, sign)

        def damped(matrix: Float[AnyArray, "border border"]) -> Float[AnyArray, "border border"]:
            primal = ~problem.dual[problem.cells :]
            size = xp.abs(xp.diagonal(matrix)) * primal * units**2
            added = damping * primal * xp.where(size.max() > 0, size + 0.01 * size.mean(), 1.0)
            return matrix + xp.diag(added / units**2)

        factor = backend.lu_factor(units[:, None] * backend.when(damping > 0, damped, matrix))
        own_logdet, own_sign = determinant(xp, factor)
        logdet = logdet + own_logdet - np.log(units).sum()
        return System(backend, elimination, dense, matrix, factor, units, logdet, sign * own_sign)

    def eliminate(
        self, unknowns: Unknowns, damping: Any = 0.0, stale: System | None = None
    ) -> _band.Elimination | None:
        band = self.problem.band
        if band is None:
            return None
        if not band.quadratic:
            if stale:
                return stale.elimination
            return self.backend.run(_band.eliminate, band.term, *self.band_point(unknowns), damping + np.zeros(()))
        # A quadratic band is convex, and is eliminated once for each value of the parameters.
        if self._elimination is None:
            point = self.band_point(unknowns if self.backend is HOST else self.problem.start)
            self._elimination = self.backend.run(_band.eliminate, band.term, *point, np.zeros(()))
        return self._elimination

    def share_elimination(self, other: "Joint") -> None:
        """Take over a quadratic band's elimination, if the parameters of the band have not moved."""
        if other.problem is self.problem and np.array_equal(self.band_parameters, other.band_parameters):
            self._elimination = other._elimination

    def curvature_along(self, unknowns: Unknowns, direction: Unknowns) -> tuple[list, Float[np.ndarray, " unknown"]]:
        """How each term's gradient, and that in the unknowns, change in a direction.

        The band's is in its parameters, and a dense term's in what it prepares from them.
        """
        problem = self.problem
        border, d_border = unknowns[problem.cells :], direction[problem.cells :]
        of_unknowns = np.concatenate([np.zeros(problem.cells), problem.quadratic_form @ d_border])
        slopes = []
        if problem.band:
            along = (np.zeros_like(self.band_parameters), *self.band_point(direction)[1:])
            own, *rest = _band.curvature_along(problem.band.term, self.band_point(unknowns), along)
            of_unknowns += self.place(*rest)
            slopes.append(own)
        for held in self.dense:
            term, own = held.term, held.term.no_extra
            if term.inputs.size:
                own, of_inputs = _dense.curvature_along(*held.point(border[term.inputs]), d_border[term.inputs])
                of_unknowns[problem.cells + term.inputs] += of_inputs
            slopes.append(own)
        return slopes, of_unknowns
