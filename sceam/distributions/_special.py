"""Pieces of log densities that keep their accuracy, and their derivatives, at the edges."""

import math

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Bool, Float

LOG_TWO_PI = math.log(2 * math.pi)


def as_float(value: ArrayLike) -> Float[Array, "..."]:
    return jnp.asarray(value, dtype=float)


def times_log(weight: Float[Array, "..."], x: Float[Array, "..."]) -> Float[Array, "..."]:
    """weight * log(x), where 0 * log(0) is 0 and has finite derivatives of every order."""
    return weight * jnp.log(jnp.where((weight == 0) & (x == 0), 1.0, x))


def restrict(
    log_density: Float[Array, "..."], impossible: Bool[Array, "..."], valid: Bool[Array, "..."]
) -> Float[Array, "..."]:
    """Minus infinity for an impossible value, and NaN where the arguments define no distribution.

    Without the second, a count of 0 would reward an optimiser for making its mean negative.
    """
    return jnp.where(valid, jnp.where(impossible, -jnp.inf, log_density), jnp.nan)


def stirling_error(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """log(x!) less Stirling's approximation to it. The plain difference loses its digits as x grows."""
    is_large = x > 20
    small, inverse = jnp.where(is_large, 1.0, x), 1 / jnp.where(is_large, x, 20.0)
    square = inverse**2
    series = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))
    direct = gammaln(small + 1) - (small + 0.5) * jnp.log(small) + small - 0.5 * LOG_TWO_PI
    return jnp.where(is_large, series, direct)
