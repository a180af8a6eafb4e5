"""The traces tr(S A S B) for all pairs among many sparse symmetric matrices, where S is the inverse of another."""

from collections.abc import Callable

import numpy as np
import scipy.sparse
from jaxtyping import Float

from ._sparsity import Places

Columns = Float[np.ndarray, "row column"]

_AT_ONCE = 320  # entries, for which the columns of the inverse are at hand together
_PIECE = 128  # of the other entries, whose products with those fit into the processor's cache


def trace_products(
    solve: Callable[[Columns], Columns], size: int, rows: Places, columns: Places, halves: scipy.sparse.csr_array
) -> tuple[Float[np.ndarray, "matrix matrix"], Float[np.ndarray, " entry"]]:
    """The traces, and the inverse at the entries. The inverse is never held whole.

    Args:
        rows, columns: The entries. Those that share a row or a column should be near each other in the list.
        halves: A row for each entry and a column for each matrix, which is that half plus its transpose.
    """
    traces, inverse = np.zeros((halves.shape[1],) * 2), np.zeros(rows.size)
    for first in range(0, rows.size, _AT_ONCE):
        here, end = slice(first, first + _AT_ONCE), min(first + _AT_ONCE, rows.size)
        wanted, (left, right) = np.unique([rows[here], columns[here]], return_inverse=True)
        units = np.zeros((size, wanted.size))
        units[wanted, np.arange(wanted.size)] = 1.0
        solved = solve(units)
        inverse[here] = solved[rows[here], right]
        # By symmetry the entries up to these are enough, with the pairs among these at half their weight.
        pairs = np.empty((end, left.size))
        for start in range(0, end, _PIECE):
            piece = slice(start, min(start + _PIECE, end))
            one, other = solved[rows[piece]], solved[columns[piece]]
            pairs[piece] = one.take(left, 1) * other.take(right, 1) + one.take(right, 1) * other.take(left, 1)
        pairs[first:] /= 2
        traces += halves[here].T @ (halves[:end].T @ pairs).T
    return 2 * (traces + traces.T), inverse
