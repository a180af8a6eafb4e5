"""A cheap stand-in for the Hessian of the marginal likelihood.

An assessment's Hessian has eigenvalues from 1 to millions, and plain BFGS needs a thousand steps to learn
them. The Hessian of the joint likelihood at its mode lacks only the log-determinant's part.
"""

import numpy as np
import scipy.linalg
from jaxtyping import Float, Int

from ...linalg._definite import positive_definite
from ..marginal._structure import Point
from ..terms._parameter_table import Free

Matrix = Float[np.ndarray, "free free"]
Within = Float[np.ndarray, "slot slot"]

_NONE = np.zeros(0, dtype=int)
_KEPT = 0.3  # the share of an earlier curvature that stands in for the log-determinant's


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
def precondition(point: Point, slots: Int[np.ndarray, " slot"] = _NONE, earlier: Within = _NONE) -> Matrix:
    """The joint Hessian's Schur complement for the parameters, made positive definite.

    The log-determinant's part is large in a band's parameters. A refit knows the `earlier` curvature in some `slots`.
    """
    matrix, size = point.structure.rough_curvature(point), point.problem.table.size(point.free)
    return _mended(matrix, size, slots, earlier) if slots.size else positive_definite(matrix, size)
