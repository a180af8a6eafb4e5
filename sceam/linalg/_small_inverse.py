"""The inverse and determinant of a small matrix, in operations that fit into one kernel.

For the blocks of a band this is five times as fast as calling LAPACK from XLA.
"""

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jaxtyping import Array, Float, Int

Square = Float[Array, "n n"]
Scalar = Float[Array, ""]

_LARGEST = 64  # beyond this size LAPACK is the faster


def _gauss_jordan(matrix: Square) -> tuple[Square, Float[Array, " n"], Int[Array, " n"]]:
    """The inverse, the pivot of each row, and its column. Each row takes its largest entry in an unused column."""
    size = len(matrix)
    # Rows that end part of the way through a vector instruction can take nearly twice as long.
    matrix = jnp.pad(matrix, ((0, 0), (0, -size % 8 if size % 16 > 4 else 0)))
    places, columns = map(jnp.arange, matrix.shape)

    def choose(matrix: Square, unused: Array, place: Array | int) -> tuple:
        row = jax.lax.dynamic_index_in_dim(matrix, place, 0, False)
        sizes = jnp.where(unused, jnp.abs(row), -1.0)
        chosen = jnp.max(jnp.where(sizes == sizes.max(), columns, 0))  # argmax is slower
        pivot, at = jax.lax.dynamic_index_in_dim(row, chosen, 0, False), columns == chosen
        pivot = jnp.where(place < size, pivot, 1.0)  # the choice after the last must spoil no derivative
        column = jnp.where(places == place, -1.0, jax.lax.dynamic_index_in_dim(matrix, chosen, 1, False))
        return jnp.where(at, 1.0, row) * (1 / pivot), column, 1.0 - at, unused & ~at, pivot, chosen

    def exchange(carried: tuple, place: Array) -> tuple:
        # The choice comes from the step before. Made here, XLA would fuse it in and lose its vector instructions.
        matrix, (row, column, other_columns, unused, pivot, chosen) = carried
        matrix = jax.lax.dynamic_update_index_in_dim(matrix, jnp.zeros(columns.size), place, 0)
        matrix = matrix * other_columns - column[:, None] * row
        return (matrix, choose(matrix, unused, place + 1)), (pivot, chosen)

    result: tuple = jax.lax.scan(exchange, (matrix, choose(matrix, columns < size, 0)), places)
    (matrix, _), (pivots, order) = result
    rows = jnp.sum(jnp.where(order == places[:, None], places, 0), axis=1)
    return matrix.at[rows[:, None], order].get(mode="clip", wrap_negative_indices=False), pivots, order


@jax.custom_jvp
def invert(matrix: Square) -> tuple[Square, Scalar, Scalar]:
    """The inverse, the log of the absolute determinant, and its sign."""
    places = jnp.arange(len(matrix))
    if len(matrix) <= _LARGEST:
        inverse, pivots, order = _gauss_jordan(matrix)
        swaps = jnp.sum((places[:, None] < places) & (order[:, None] > order))
    else:
        factor = jax.scipy.linalg.lu_factor(matrix)
        inverse, pivots = jax.scipy.linalg.lu_solve(factor, jnp.eye(len(matrix))), jnp.diagonal(factor[0])
        swaps = jnp.sum(factor[1] != places)
    return inverse, jnp.sum(jnp.log(jnp.abs(pivots))), 1.0 - 2.0 * ((swaps + jnp.sum(pivots < 0)) & 1)


@invert.defjvp
def _(primals: tuple[Square], tangents: tuple[Square]) -> tuple[tuple, tuple]:
    result = inverse, _, sign = invert(*primals)
    return result, (-inverse @ tangents[0] @ inverse, jnp.sum(inverse.T * tangents[0]), jnp.zeros_like(sign))


def invert_in_units(matrix: Square, units: Float[Array, " n"]) -> tuple[Square, Scalar, Scalar]:
    """The same for the Hessian in variables of these sizes, so that no pivot is chosen for its units alone."""
    scale = units[:, None] * units
    inverse, logdet, sign = invert(matrix * scale)
    return inverse * scale, logdet - 2 * jnp.log(units).sum(), sign


def logdet(matrices: Float[Array, "*batch n n"]) -> Scalar:
    """The sum of the logs of the absolute determinants."""
    return invert(matrices)[1] if matrices.ndim == 2 else jax.lax.map(logdet, matrices).sum()
