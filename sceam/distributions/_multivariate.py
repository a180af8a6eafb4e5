"""The multivariate normal distribution, and correlation matrices for it."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._errors import InputError
from ..linalg._square_roots import signed_roots
from ._base import Distribution, floats
from ._special import LOG_TWO_PI

Correlation = Float[Array, "cell cell"]


def ar1_correlation(rho: Float[ArrayLike, "*step"], size: int) -> Correlation:
    """Correlation that fades with distance: `rho` between neighbours, its square between the next, and so on.

    Args:
        rho: One number, or one for each of the `size - 1` steps. Two cells get the product of those between them.
        size: The number of cells, such as ages.

    Example:
        sceam.distributions.ar1_correlation(0.5, 4)
    """
    rho = jnp.asarray(rho, dtype=float)
    if jnp.shape(rho) not in ((), (size - 1,)):
        raise InputError(f"An AR1 correlation of {size} cells takes one rho or {size - 1}, not {jnp.size(rho)}.")
    steps = jnp.pad(jnp.broadcast_to(rho, (size - 1,)), (1, 0))
    upper = jnp.where(np.tri(size, dtype=bool), 1.0, steps)
    for power in range(int(size - 1).bit_length()):  # a cumulative product, in operations that compile to one kernel
        upper = upper * jax.lax.pad(upper, 1.0, [(0, 0, 0), (2**power, -(2**power), 0)])
    return upper * upper.T


def unstructured_correlation(values: Float[ArrayLike, " pair"]) -> Correlation:
    """Any correlation of n cells, from n (n - 1) / 2 numbers without bounds. Zeros give none.

    Args:
        values: They fill a unit lower-triangular matrix L row by row. With its rows scaled to length 1, the result is L
            L'.

    Example:
        sceam.distributions.unstructured_correlation(jnp.array([0.5, 0.0, -0.3]))
    """
    values = jnp.asarray(values, dtype=float)
    size = (1 + math.isqrt(1 + 8 * jnp.size(values))) // 2
    if jnp.shape(values) != (size * (size - 1) // 2,):
        raise InputError(
            f"A correlation of n cells takes n (n - 1) / 2 values, such as 3 or 6, not {jnp.size(values)}."
        )
    places = np.eye(size, dtype=int)
    places[np.tril_indices(size, -1)] = 2 + np.arange(jnp.size(values))
    lower = jnp.concatenate([np.arange(2.0), values])[places]
    lower = lower / jnp.sqrt(jnp.sum(lower**2, axis=1, keepdims=True))
    return lower @ lower.T


def _inverse(matrices: Float[Array, "*row cell cell"]) -> tuple[Float[Array, "*row cell cell"], Float[Array, "*row"]]:
    """With the log-determinant, which is NaN unless the matrix is positive definite. All rows are swept at once."""

    def sweep(swept: Array, unit: Array) -> tuple[Array, Array]:
        column = jnp.sum(swept * unit, axis=-1)
        pivot, rest = jnp.sum(column * unit, axis=-1), column - unit
        return swept - rest[..., None] * (rest / pivot[..., None])[..., None, :] - 2 * unit[:, None] * unit, pivot

    swept, pivots = jax.lax.scan(sweep, matrices, jnp.eye(matrices.shape[-1]))
    return -swept, jnp.log(pivots).sum(0)


class MultivariateNormal(Distribution):
    """Rows of correlated normal numbers, such as a survey's log indices at age. NaN drops its own cell alone.

    Args:
        mean: The predicted values, with the correlated cells along the last axis.
        sd: One for all cells, or for each.
        correlation: A matrix, such as `ar1_correlation` and `unstructured_correlation` give, or one for each row.

    Example:
        correlation = sceam.distributions.ar1_correlation(0.5, 3)
        sceam.distributions.MultivariateNormal(jnp.zeros(3), 0.2, correlation).log_prob(np.array([0.1, np.nan, 0.3]))
    """

    event_ndim: ClassVar[int] = 1
    matrices: ClassVar[tuple[str, ...]] = ("correlation",)
    takes_gaps: ClassVar[bool] = True

    mean: Float[ArrayLike, "*row cell"]
    sd: Float[ArrayLike, "*#row #cell"]
    correlation: Float[ArrayLike, "*#row cell cell"]

    def log_prob(self, value: Float[ArrayLike, "*row cell"]) -> Float[Array, "*row"]:
        seen = ~jnp.isnan(jnp.asarray(value, dtype=float))
        sd = jnp.where(seen, self.sd, 1.0)
        errors = (jnp.where(seen, value, 0.0) - jnp.where(seen, self.mean, 0.0)) / sd
        both = seen[..., None] & seen[..., None, :]
        inverse, logdet = _inverse(jnp.where(both, self.correlation, np.eye(seen.shape[-1])))
        own = errors * jnp.sum(inverse * errors[..., None, :], axis=-1) + 2 * jnp.log(sd) + LOG_TWO_PI * seen
        return -(own.sum(-1) + logdet) / 2

    def sample(self, rng: np.random.Generator) -> Float[np.ndarray, "*row cell"]:
        correlation = np.asarray(self.correlation, dtype=float)
        mean, sd, _ = floats(self.mean, self.sd, correlation[..., 0])
        root, negative = signed_roots(correlation)
        if np.abs(negative).max() > 1e-5:
            raise ValueError("its correlation matrix is not positive definite")
        return mean + sd * (root @ rng.standard_normal((*mean.shape, 1)))[..., 0]

    def moments(self) -> tuple[Float[np.ndarray, "*row cell"], Float[np.ndarray, "*row cell"]]:
        mean, sd, own = floats(self.mean, self.sd, np.diagonal(np.asarray(self.correlation), axis1=-2, axis2=-1))
        return mean, sd**2 * own
