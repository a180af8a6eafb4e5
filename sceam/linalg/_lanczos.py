"""A function of a large symmetric matrix, times a vector."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Float

Column = Float[np.ndarray, " n"]


def function_times(function: Callable[[Column], Column], product: Callable[[Column], Column], vector: Column) -> Column:
    """A smooth function of a symmetric matrix, times a vector, by Lanczos's method."""
    length = np.linalg.norm(vector)
    if not length:
        return vector
    diagonal: list[float] = []
    beside: list[float] = []
    basis, weights = vector[None] / length, np.zeros(0)
    while True:
        following = product(basis[-1])
        diagonal.append(basis[-1] @ following)
        values, vectors = scipy.linalg.eigh_tridiagonal(diagonal, beside)
        earlier, weights = np.append(weights, 0.0), vectors @ (function(values) * vectors[0])
        for _ in range(2):  # once leaves rounding error that grows
            following = following - basis @ following @ basis
        beside.append(float(np.linalg.norm(following)))
        settled = np.linalg.norm(weights - earlier) < 1e-10 * np.linalg.norm(weights)
        if settled or beside[-1] < 1e-10 * (1 + values[-1]) or len(basis) == vector.size:
            return length * weights @ basis
        basis = np.vstack([basis, following / beside[-1]])
