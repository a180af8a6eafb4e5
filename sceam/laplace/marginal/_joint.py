"""The joint likelihood at fixed parameters: its slope in the unknowns, and its factorised Hessian.

Here the Hessian is dense. `_banded_joint.py` adds a band to it, and `_sparse_joint.py` takes it as sparse.
"""

from __future__ import annotations  # or each call of a method would build the types of its inner functions

import abc
import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ...compiler._programs import AnyArray
from ...linalg._definite import convex
from ...linalg._determinants import determinant
from ..terms import _dense
from ..terms._parameter_table import Vector
from ..terms._problem import Problem
from ._backends import HOST, Backend
from ._term_at_parameters import HostTerm

Unknowns = Float[AnyArray, " unknown"]
States = Float[np.ndarray, " state"]
Columns = Float[np.ndarray, "unknown column"]
Square = Float[AnyArray, "border border"]


class Slope(NamedTuple):
    """The sum of all terms at a point."""

    value: Float[AnyArray, ""]
    unknowns: Unknowns  # the gradient
    parameters: tuple  # each term's gradient in its own parameters
    components: tuple  # each term's value


@dataclasses.dataclass(frozen=True)
class System(abc.ABC):
    """The Hessian in the unknowns, factorised."""

    backend: Backend
    logdet: Float[AnyArray, ""]
    sign: Float[AnyArray, ""]  # differs from the problem's if this is no minimum

    @property
    def whole(self) -> Any:
        """Whether it has every entry that is not zero. Only under a trace can it lack one."""
        return True

    @abc.abstractmethod
    def solve(self, right: Unknowns) -> Unknowns:
        """The inverse Hessian, times `right`."""

    def solve_many(self, right: Columns) -> Columns:
        """The same for each column, on the host."""
        return np.reshape([self.solve(column) for column in right.T], right.shape[::-1]).T

    @abc.abstractmethod
    def covariance(self) -> Float[np.ndarray, "..."]:
        """As much of the inverse Hessian as its structure needs."""

    @abc.abstractmethod
    def pivots(self, units: Float[np.ndarray, " unknown"]) -> list[Float[np.ndarray, "block n n"]]:
        """Blocks without units, whose eigenvalues together have the signs of the Hessian's."""

    @abc.abstractmethod
    def diagonal(self, size: int) -> Float[np.ndarray, " border"]:
        """The curvature in each of the `size` unknowns of the border."""


@dataclasses.dataclass(frozen=True)
class DenseSystem(System):
    dense: Square  # the part that comes from the dense terms
    border: Square  # that, with what any band leaves behind when it is eliminated
    factor: Any  # of the border with each row times its unit, which is what the choice of pivots depends on
    units: Float[np.ndarray, " border"]

    def solve(self, right: Unknowns) -> Unknowns:
        return self._solve_border(right)

    def solve_many(self, right: Columns) -> Columns:
        return self._solve_border(right)

    def _solve_border(self, right: Float[AnyArray, "border ..."]) -> Float[AnyArray, "border ..."]:
        return self.backend.lu_solve(self.factor, (right.T * self.units).T) if right.size else right

    def covariance(self) -> Float[np.ndarray, "border border"]:
        """The border's block of the inverse Hessian."""
        inverse = np.asarray(self._solve_border(np.eye(len(self.border))))
        return (inverse + inverse.T) / 2

    def pivots(self, units: Float[np.ndarray, " unknown"]) -> list[Float[np.ndarray, "block n n"]]:
        return [np.asarray(self.border)[None] * np.outer(self.units, self.units)]

    def diagonal(self, size: int) -> Float[np.ndarray, " border"]:
        return np.diagonal(self.border)


class Joint:
    """A problem's terms at one value of the parameters."""

    def __init__(self, problem: Problem, values: Float[AnyArray, " element"], backend: Backend = HOST) -> None:
        self.problem, self.values, self.backend = problem, values, backend
        self.dense = [backend.term_at(term, values) for term in problem.dense]

    def restored(self, unknowns: Unknowns) -> Unknowns:
        """The unknowns, with any multipliers that can be solved for directly."""
        return unknowns

    def slope(self, unknowns: Unknowns) -> Slope:
        problem, backend = self.problem, self.backend
        border = unknowns[problem.cells :]
        gradient = problem.times_form(border)
        value, parameters, components = 0.5 * border @ gradient, [], []
        for at in self.dense:
            own, of_parameters, of_inputs = at.slope(border[at.term.inputs])
            value, gradient = value + own.sum(), backend.add_at(gradient, at.term.inputs, of_inputs)
            parameters.append(of_parameters)
            components.append(own)
        return Slope(value, gradient, tuple(parameters), tuple(components))

    def system(self, unknowns: Unknowns, damping: Any = 0.0, stale: System | None = None) -> System:
        """Factorise the Hessian, taking from a `stale` one whatever depends on the unknowns."""
        dense = self._dense_hessian(unknowns, damping, stale)
        return self._factorised(dense, dense, damping)

    def _dense_hessian(self, unknowns: Unknowns, damping: Any, stale: System | None) -> Square:
        if isinstance(stale, DenseSystem):
            return stale.dense
        problem, backend = self.problem, self.backend
        border, units = unknowns[problem.cells :], problem.units[problem.cells :]
        dense = backend.np.asarray(problem.quadratic_form)
        for at in self.dense:
            if (inputs := at.term.inputs).size:
                own = at.hessian(border[inputs])
                own = backend.when(damping > 0, functools.partial(convex, backend.np, units[inputs]), own)
                dense = backend.add_at(dense, np.ix_(inputs, inputs), own)
        return dense

    def _factorised(
        self, dense: Square, matrix: Square, damping: Any, logdet: Any = 0.0, sign: Any = 1.0
    ) -> DenseSystem:
        """`logdet` and `sign` are those of what was eliminated."""
        problem, backend, xp = self.problem, self.backend, self.backend.np
        units = problem.units[problem.cells :]
        if not units.size:
            return DenseSystem(backend, logdet, sign, dense, matrix, None, units)

        def damped(matrix: Square) -> Square:
            primal = ~problem.dual[problem.cells :]
            size = xp.abs(xp.diagonal(matrix)) * primal * units**2
            added = damping * primal * xp.where(size.max() > 0, size + 0.01 * size.mean(), 1.0)
            return matrix + xp.diag(added / units**2)

        factor = backend.lu_factor(units[:, None] * backend.when(damping > 0, damped, matrix))
        own_logdet, own_sign = determinant(xp, factor)
        logdet = logdet + own_logdet - np.log(units).sum()
        return DenseSystem(backend, logdet, sign * own_sign, dense, matrix, factor, units)

    def curvature_along(self, unknowns: Unknowns, direction: Unknowns) -> tuple[list, Float[np.ndarray, " unknown"]]:
        """How each term's gradient, and that in the unknowns, change in a direction.

        A dense term's is in what it prepares from its parameters.
        """
        problem = self.problem
        border, d_border = unknowns[problem.cells :], direction[problem.cells :]
        of_unknowns, slopes = problem.times_form(d_border), []
        for at in self.dense:
            term, own = at.term, at.term.no_extra
            if term.inputs.size:
                own, of_inputs = self.term_along(at, border[term.inputs], d_border[term.inputs])
                of_unknowns[term.inputs] += of_inputs
            slopes.append(own)
        return slopes, of_unknowns

    def term_along(self, at: HostTerm, inputs: Unknowns, direction: Unknowns) -> tuple:
        """The same for one dense term."""
        return at.logdet_slope(inputs, np.zeros((inputs.size, 1)), direction)[:2]

    def parameter_curvature(self, unknowns: Unknowns) -> tuple[Float[np.ndarray, "free free"], np.ndarray]:
        """The Hessian's rows for the estimated parameters: its columns for those, and for the unknowns.

        By differences of the gradient: accurate enough to precondition, and it spares the largest program of all.
        """
        problem, table = self.problem, self.problem.table
        direct, cross = np.zeros((table.free.size,) * 2), np.zeros((table.free.size, unknowns.size))
        for term in problem.dense:
            owners, inputs = problem.slots(term.parameters), problem.cells + term.inputs
            at = table.free[rows := np.unique(owners[owners >= 0])]
            steps = 1e-6 * np.maximum(np.abs(self.values[at] - table.origin[at]), 0.1 * table.unit[at])
            steps = np.where(self.values[at] + steps > table.upper[at], -steps, steps)[:, None]
            moves = 1.0 * (owners == rows[:, None])
            points = term.parameters(self.values) + np.vstack([np.zeros(owners.size), steps * moves])
            of_values, of_inputs = (
                np.nan_to_num((slopes[1:] - slopes[0]) / steps, posinf=0.0, neginf=0.0)
                for slopes in term.slopes(points, unknowns[inputs])[0][1:]
            )
            direct[np.ix_(rows, rows)] += of_values @ moves.T
            cross[np.ix_(rows, inputs)] += of_inputs
        return direct, cross

    def states_along(self, unknowns: Unknowns, d_values: Vector, d_unknowns: Unknowns) -> tuple[States, States]:
        """The states that the unknowns stand for, and their derivative along a direction."""
        return np.array(unknowns), np.array(d_unknowns)

    def scales(self, unknowns: Unknowns) -> States:
        """The derivative of each state in its own unknown, of which it is an affine function. It may be 0."""
        return self.states_along(unknowns, np.zeros(self.values.size), np.ones(unknowns.size))[1]

    def offset(self, unknowns: Unknowns) -> Float[AnyArray, ""] | float:
        """What the marginal likelihood gains besides, with no effect on the mode."""
        return 0.0

    def calls(self, unknowns: Unknowns) -> list[tuple]:
        """The program for each term's slope, followed by its arguments at this point."""
        border = unknowns[self.problem.cells :]
        return [(_dense.slopes, *at.term.trial_arguments(at.parameters, border[at.term.inputs])) for at in self.dense]
