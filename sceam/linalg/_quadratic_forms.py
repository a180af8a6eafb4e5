"""g' H⁻¹ g for many sparse vectors g, from the few entries of the inverse that they need."""

import math

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float

from . import _frontal, _fronts
from ._ordering import Keys, ranks
from ._sparsity import Places, symmetric


def quadratic_forms(
    matrix: scipy.sparse.csr_array,
    units: Float[np.ndarray, " unknown"],
    keys: Keys,
    dual: Bool[np.ndarray, " unknown"],
    vectors: tuple[Places, Places, Float[np.ndarray, " entry"]],
    count: int,
) -> Float[np.ndarray, " vector"]:
    """`keys` and `dual` are as in `ranks`. `vectors` has the vector, the place and the value of each entry."""
    size, (vector, place, value) = units.size, vectors
    slopes = scipy.sparse.csr_array((value * units[place], (vector, place)), shape=(count, size))
    read = slopes.astype(bool)
    wanted, own = (read.T @ read).tocoo().coords, scipy.sparse.tril(matrix).tocoo()

    pattern = symmetric(np.append(wanted[0], own.row), np.append(wanted[1], own.col), size)
    fronts = _fronts.plan(pattern, *_fronts.best_steps(pattern, ranks(pattern, keys, dual)))
    entries = own.data * units[own.row] * units[own.col] / (1 + (own.row == own.col))
    panels = np.bincount(fronts.places(own.row, own.col), entries, math.prod(fronts.shape))
    panels[fronts.padding] = 0.5
    factor = _frontal.factorise(fronts.moves, panels.reshape(fronts.shape), _frontal.NUMPY)
    inverse = _frontal.selected_inverse(fronts.moves, factor, _frontal.NUMPY).ravel()[fronts.places(*wanted)]
    return ((slopes @ scipy.sparse.csr_array((inverse, wanted), shape=(size, size))) * slopes).sum(axis=1)
