"""A cheap stand-in for the Hessian of the marginal likelihood.

An assessment's Hessian has eigenvalues from 1 to millions, and plain BFGS needs a thousand steps to learn
them. The Hessian of the joint likelihood at its mode lacks only the log-determinant's part.
"""

import numpy as np
from jaxtyping import Float

from . import _band, _dense
from ._marginal import Point
from ._problem import DenseTerm
from ._table import Free

Matrix = Float[np.ndarray, "free free"]
Cross = Float[np.ndarray, "free unknown"]

_BATCH = 16
_WORTH_A_BATCH = 100  # parameters; with fewer, compiling one more program takes longer than it saves


def positive_definite(matrix: Matrix, free: Free) -> Matrix:
    """The matrix with its eigenvalues made positive, in units that make its diagonal 1."""
    matrix = np.where(np.isfinite(matrix), matrix, 0.0)
    diagonal = np.abs(np.diagonal(matrix))
    flat = diagonal * np.maximum(1, free**2) < 1e-12
    scale = np.sqrt(np.where(flat, 1 / np.maximum(1, free**2), diagonal))
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale) + np.diag(1.0 * flat))
    vectors = vectors * scale[:, None]
    return (vectors * np.maximum(np.abs(values), 1e-9 * np.abs(values).max(initial=1.0))) @ vectors.T


def _slopes(term: DenseTerm, points: Float[np.ndarray, "point parameter"], inputs: np.ndarray) -> list[np.ndarray]:
    """The term's gradient in its parameters and in its inputs, with a row for each point."""
    results: list = []
    if len(points) > _WORTH_A_BATCH:
        padded = np.pad(points, ((0, -len(points) % _BATCH), (0, 0)), mode="edge")
        results = [_dense.slopes_at(term.function, batch, inputs) for batch in np.split(padded, len(padded) // _BATCH)]
    for values in () if results else points:
        prepared = _dense.prepare(term.function.prepare, values)
        _, of_prepared, of_inputs = _dense.slope(term.function.finish, prepared, inputs)
        results.append((_dense.pull_back(term.function.prepare, values, of_prepared), of_inputs))
    return [np.vstack(parts)[: len(points)] for parts in zip(*results, strict=True)]


def _add_dense(point: Point, term: DenseTerm, direct: Matrix, cross: Cross) -> None:
    """By differences of the gradient: accurate enough here, and it spares the largest program of all."""
    problem, table = point.joint.problem, point.joint.problem.table
    owners, inputs = np.append(table.slot, -1)[term.parameters.index], problem.cells + term.inputs
    rows = np.unique(owners[owners >= 0])
    steps = 1e-6 * np.maximum(np.abs(point.free[rows]), 0.1)
    steps = np.where(point.free[rows] + steps > table.upper[table.free[rows]], -steps, steps)[:, None]
    moves = 1.0 * (owners == rows[:, None])
    points = term.parameters(point.joint.values) + np.vstack([np.zeros(owners.size), steps * moves])
    of_values, of_inputs = (
        np.nan_to_num((slopes[1:] - slopes[0]) / steps, posinf=0.0, neginf=0.0)
        for slopes in _slopes(term, points, point.mode.unknowns[inputs])
    )
    direct[np.ix_(rows, rows)] += of_values @ moves.T
    cross[np.ix_(rows, inputs)] += of_inputs


@np.errstate(all="ignore")
def precondition(point: Point) -> Matrix:
    """The joint Hessian's Schur complement for the parameters, made positive definite."""
    joint, unknowns, problem = point.joint, point.mode.unknowns, point.joint.problem
    count = point.free.size
    direct, cross = np.zeros((count, count)), np.zeros((count, unknowns.size))
    for term in problem.dense:
        _add_dense(point, term, direct, cross)
    for row in problem.band_slots:
        assert problem.band
        owners, here = (
            np.append(problem.table.slot, -1)[problem.band.parameters.index],
            joint.band_point(unknowns),
        )
        direction = (1.0 * (owners == row), *map(np.zeros_like, here[1:]))
        of_values, *rest = _band.curvature_along(problem.band.term, here, direction)
        direct[row] += np.bincount(owners + 1, of_values, count + 1)[1:]
        cross[row] += joint.place(*rest)

    # Most parameters of an assessment touch the border alone, whose covariance is at hand.
    absorbed = cross[:, problem.cells :] @ point.covariance @ cross[:, problem.cells :].T
    for row in problem.band_slots:
        absorbed[row] = absorbed[:, row] = cross @ point.mode.system.solve(cross[row])
    return positive_definite((direct + direct.T) / 2 - absorbed, point.free)
