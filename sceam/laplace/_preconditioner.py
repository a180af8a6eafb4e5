"""A cheap stand-in for the Hessian of the marginal likelihood.

An assessment's Hessian has eigenvalues from 1 to millions, and plain BFGS needs a thousand steps to learn
them. The Hessian of the joint likelihood at its mode lacks only the log-determinant's part.
"""

import numpy as np
import scipy.linalg
from jaxtyping import Float, Int

from . import _band
from ._marginal import Point
from ._problem import DenseTerm
from ._table import Free

Matrix = Float[np.ndarray, "free free"]
Cross = Float[np.ndarray, "free unknown"]
Within = Float[np.ndarray, "slot slot"]

_KEPT = 0.3  # the share of an earlier curvature that stands in for the log-determinant's


def positive_definite(matrix: Matrix, size: Free) -> Matrix:
    """The matrix with its eigenvalues made positive, in units that make its diagonal 1."""
    matrix = np.where(np.isfinite(matrix), matrix, 0.0)
    diagonal = np.abs(np.diagonal(matrix))
    flat = diagonal * size**2 < 1e-12
    scale = np.sqrt(np.where(flat, size**-2, diagonal))
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale) + np.diag(1.0 * flat))
    vectors = vectors * scale[:, None]
    return (vectors * np.maximum(np.abs(values), 1e-9 * np.abs(values).max(initial=1.0))) @ vectors.T


def _add_dense(point: Point, term: DenseTerm, direct: Matrix, cross: Cross) -> None:
    """By differences of the gradient: accurate enough here, and it spares the largest program of all."""
    problem, table = point.problem, point.problem.table
    owners, inputs = problem.slots(term.parameters), problem.cells + term.inputs
    rows = np.unique(owners[owners >= 0])
    at = table.free[rows]
    steps = 1e-6 * np.maximum(np.abs(point.free[rows] - table.origin[at]), 0.1 * table.unit[at])
    steps = np.where(point.free[rows] + steps > table.upper[at], -steps, steps)[:, None]
    moves = 1.0 * (owners == rows[:, None])
    points = term.parameters(point.joint.values) + np.vstack([np.zeros(owners.size), steps * moves])
    of_values, of_inputs = (
        np.nan_to_num((slopes[1:] - slopes[0]) / steps, posinf=0.0, neginf=0.0)
        for slopes in term.slopes(points, point.unknowns[inputs])[0][1:]
    )
    direct[np.ix_(rows, rows)] += of_values @ moves.T
    cross[np.ix_(rows, inputs)] += of_inputs


def _mended(matrix: Matrix, size: Free, slots: Int[np.ndarray, " slot"], earlier: Within) -> Matrix:
    """Positive definite by a change among the band's parameters alone, where that is possible."""
    others, within = np.setdiff1d(np.arange(size.size), slots), np.ix_(slots, slots)
    root, failed = scipy.linalg.lapack.dpotrf(matrix[np.ix_(others, others)], lower=True)
    if failed or not np.isfinite(matrix).all():
        matrix = positive_definite(matrix, size)
    else:
        followed = scipy.linalg.solve_triangular(root, matrix[np.ix_(others, slots)], lower=True)
        explained = followed.T @ followed
        matrix[within] = explained + positive_definite(matrix[within] - explained, size[slots])
    matrix[within] += _KEPT * earlier
    return matrix


@np.errstate(all="ignore")
def precondition(point: Point, earlier: Within | None = None) -> Matrix:
    """The joint Hessian's Schur complement for the parameters, made positive definite.

    The log-determinant's part is large in a band's parameters. A refit knows their `earlier` curvature.
    """
    joint, unknowns, problem = point.joint, point.unknowns, point.problem
    count = point.free.size
    direct, cross = np.zeros((count, count)), np.zeros((count, unknowns.size))
    for term in problem.dense:
        _add_dense(point, term, direct, cross)
    if band := problem.band:
        owners, here = problem.slots(band.parameters), joint.band_point(unknowns)
        still = tuple(map(np.zeros_like, here[1:]))
        for row in problem.band_slots:
            of_values, *rest = _band.curvature_along(band.term, here, (1.0 * (owners == row), *still))
            direct[row] += np.bincount(owners + 1, of_values, count + 1)[1:]
            cross[row] += joint.place(*rest)

    # Most parameters of an assessment touch the border alone, whose covariance is at hand.
    absorbed = cross[:, problem.cells :] @ point.covariance @ cross[:, problem.cells :].T
    if (rows := problem.band_slots).size:
        absorbed[:, rows] = cross @ np.column_stack([point.mode.system.solve(cross[row]) for row in rows])
        absorbed[rows] = absorbed[:, rows].T
    matrix, size = (direct + direct.T) / 2 - absorbed, problem.table.size(point.free)
    return positive_definite(matrix, size) if earlier is None else _mended(matrix, size, rows, earlier)
