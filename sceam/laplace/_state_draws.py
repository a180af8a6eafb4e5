"""Draws of the states given the parameters, and of the parameters themselves.

The Hessian is a saddle [[A, J'], [J, -V]], which has no Cholesky factor. But solved against noise of
covariance diag(A, V) it gives states with exactly their covariance S, in time linear in the band's length,
and equations without variance hold in every draw. Where A = B - N is not positive, noise of covariance
diag(B, V) gives S + S N S instead, and a factor (I + S N)^(-1/2) takes the excess away.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Int

from ..linalg._lanczos import Column, function_times
from ..linalg._sparse_roots import diagonal_blocks, shifted_root
from ..linalg._square_roots import Squares, signed_roots
from ._conditional import Root
from .marginal._joint import States
from .marginal._sparse_joint import SparseSystem
from .marginal._structure import Point
from .terms._parameter_table import Vector
from .terms._problem import Problem

Places = Int[np.ndarray, " entry"]

_BATCH, _BATCHES = 50, 400


def _placed(blocks: Squares, rows: Int[np.ndarray, "*batch n"], size: int) -> scipy.sparse.coo_array:
    """Square blocks side by side, each in its own rows of a tall matrix."""
    rows, columns = np.broadcast_arrays(rows[..., None], np.arange(rows.size).reshape(rows.shape)[..., None, :])
    at = blocks != 0
    return scipy.sparse.coo_array((blocks[at], (rows[at], columns[at])), shape=(size, blocks[..., :1].size))


class StateSampler:
    """The Laplace conditional at one point. Building it costs far more than a draw."""

    def __init__(self, point: Point) -> None:
        self._point = point
        self._scales = point.joint.scales(point.unknowns)
        system = point.mode.system
        parts = self._sparse_roots(system.matrix()) if isinstance(system, SparseSystem) else self._roots()
        self._plus, self._minus = (scipy.sparse.hstack(one, format="csr") for one in parts)

    def _sparse_roots(self, hessian: scipy.sparse.csr_array) -> tuple[list, list]:
        """N is the least multiple of the states' precisions that makes B positive definite."""
        point, size = self._point, hessian.shape[0]
        dual, primal = np.flatnonzero(point.problem.dual), np.flatnonzero(~point.problem.dual)
        with np.errstate(all="ignore"):
            variances = np.nan_to_num(point.variances / self._scales**2, nan=0.0, posinf=0.0)[primal]
        precisions = 1 / np.maximum(variances, 1e-8 * point.problem.units[primal] ** 2)
        root, shift = shifted_root(hessian[primal][:, primal], precisions)
        every = scipy.sparse.eye_array(size, format="csc")
        plus = [every[:, primal] @ root]
        plus += [
            _placed(signed_roots(-blocks)[0], dual[rows], size)
            for rows, blocks in diagonal_blocks(hessian[dual][:, dual])
        ]
        return plus, [every[:, primal] @ scipy.sparse.diags_array(np.sqrt(shift))]

    def _roots(self) -> tuple[list, list]:
        problem, size = self._point.problem, self._point.states.size
        border = problem.cells + np.flatnonzero(~problem.dual[problem.cells :])
        columns = np.array([self._times_hessian(place) for place in border]).reshape(border.size, size)
        plus, minus = ([_placed(root, border, size)] for root in signed_roots(columns[:, border]))
        if problem.band:
            cells = np.arange(problem.cells).reshape(problem.band.start.shape)
            dual = problem.dual[cells[0]]
            # The multipliers of different blocks do not interact, so one product probes all blocks.
            variances = np.stack([-self._times_hessian(at)[cells[:, dual]] for at in cells[:, dual].T], -1)
            plus.append(_placed(signed_roots(variances)[0], cells[:, dual], size))
            primal = cells[:, ~dual].ravel()
            shared, cell = np.nonzero(columns[:, primal])
            entries = [(border[shared], primal[cell], columns[shared, primal[cell]])]
            entries += self._band_entries(cells[:, ~dual])
            positive, negative = self._split(*map(np.concatenate, zip(*entries, strict=True)))
            plus, minus = [*plus, positive], [*minus, negative]
        return plus, minus

    def _times_hessian(self, places: Places | np.integer) -> Column:
        """The sum of the Hessian's columns at `places`."""
        joint, unknowns = self._point.joint, self._point.unknowns
        direction = np.zeros(unknowns.size)
        direction[places] = 1.0
        return joint.curvature_along(unknowns, direction)[1]

    def _band_entries(self, cells: Int[np.ndarray, "block cell"]) -> Iterator[tuple[Places, Places, Column]]:
        """The lower triangle of A within the band. Blocks three apart share no neighbour."""
        for colour in range(min(3, len(cells))):
            for probed in cells[colour::3].T:
                product = self._times_hessian(probed)
                for below in (cells[colour::3], cells[colour + 1 :: 3]):
                    rows, columns = np.broadcast_arrays(below, probed[: len(below), None])
                    at = (rows >= columns) & (product[rows] != 0)
                    yield rows[at], columns[at], product[rows[at]]

    def _split(self, rows: Places, columns: Places, values: Column) -> list[scipy.sparse.coo_array]:
        """Roots of B and N, with a column for each entry of A's lower triangle."""
        with np.errstate(all="ignore"):
            # A product uv is ((u + v)^2 - (u - v)^2) / 4. In standard deviations, the two parts are smallest.
            sds = np.sqrt(self._point.variances) / np.abs(self._scales)
            balance = np.sqrt(sds[columns] / sds[rows])
        balance = np.where(np.isfinite(balance) & (balance > 0), balance, 1.0)
        size = np.sqrt(np.abs(values) / np.where(rows == columns, 4, 2))
        at = (np.append(rows, columns), np.tile(np.arange(values.size), 2))
        return [
            scipy.sparse.coo_array(
                (np.append(size * balance, sign * np.sign(values) * size / balance), at),
                shape=(sds.size, values.size),
            )
            for sign in (1, -1)
        ]

    def deviation(self, noise: Column) -> States:
        """A draw less the mode: a linear function of `size` standard normal numbers."""
        solve, minus = self._point.mode.system.solve, self._minus
        step = solve(self._plus @ noise)
        excess = function_times(
            lambda m: -1 / (np.sqrt(1 + m) * (1 + np.sqrt(1 + m))),  # ((1 + m)^(-1/2) - 1) / m
            lambda vector: minus.T @ solve(minus @ vector),
            minus.T @ step,
        )
        return self._scales * (step + solve(minus @ excess) if excess.any() else step)

    @property
    def size(self) -> int:
        return self._plus.shape[1]

    def draw(self, rng: np.random.Generator) -> States:
        """States laid out like `point.states`. The entries of multipliers mean nothing."""
        return self._point.states + self.deviation(rng.standard_normal(self.size))


def parameter_draws(problem: Problem, values: Vector, root: Root, rng: np.random.Generator) -> Iterator[Vector]:
    """Normal draws about `values`, less those out of bounds. They end if hardly any are within."""
    table = problem.table
    for _ in range(_BATCHES):
        draws = values + rng.standard_normal((_BATCH, root.shape[1])) @ root.T
        for draw in draws[((draws >= table.lower) & (draws <= table.upper) | (table.slot < 0)).all(axis=1)]:
            for group in problem.deviations:
                # The sign of a standard deviation has no effect, and is reported as positive.
                places = [table.labels.index(name) for name in group]
                if draw[places[0]] < 0 and table.slot[places[0]] >= 0:
                    draw[places] *= -1
            yield draw
