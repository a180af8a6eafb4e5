"""Square roots of sparse symmetric matrices."""

import contextlib
from collections.abc import Iterator

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Float, Int
from scipy.sparse import csgraph

from ._square_roots import Squares

Diagonal = Float[np.ndarray, " n"]


def shifted_root(matrix: scipy.sparse.csr_array, diagonal: Diagonal) -> tuple[scipy.sparse.csr_array, Diagonal]:
    """A root of the matrix plus a small multiple of a positive diagonal, and that multiple of it."""
    for shift in np.outer(10.0 ** np.arange(-3, 12), diagonal):
        with contextlib.suppress(RuntimeError):  # singular
            shifted = (matrix + scipy.sparse.diags_array(shift)).tocsc()
            factor = scipy.sparse.linalg.splu(shifted, "COLAMD", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
            if np.array_equal(factor.perm_r, factor.perm_c) and ((pivots := factor.U.diagonal()) > 0).all():
                return scipy.sparse.csr_array(factor.L @ scipy.sparse.diags_array(np.sqrt(pivots)))[
                    factor.perm_r
                ], shift
    raise np.linalg.LinAlgError("The Hessian of the states is not finite.")


def diagonal_blocks(matrix: scipy.sparse.csr_array) -> Iterator[tuple[Int[np.ndarray, "block n"], Squares]]:
    """The parts that no entry joins, size by size: the rows of each, and its dense block."""
    part = csgraph.connected_components(matrix != 0, directed=False)[1]
    order, sizes = np.argsort(part, kind="stable"), np.bincount(part)
    for size in np.unique(sizes):
        rows = order[sizes[part[order]] == size].reshape(-1, size)
        first, second = np.broadcast_arrays(rows[:, :, None], rows[:, None, :])
        yield rows, matrix[first.ravel(), second.ravel()].reshape(first.shape)
