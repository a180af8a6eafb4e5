"""Distributions of real numbers."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy import special

from ._base import Distribution


class Normal(Distribution):
    """The normal distribution."""

    mean: Float[ArrayLike, "..."]
    sd: Float[ArrayLike, "..."]

    def log_prob(self, value: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        standardised = (jnp.asarray(value) - self.mean) / self.sd
        return -0.5 * standardised**2 - jnp.log(self.sd) - 0.5 * math.log(2 * math.pi)

    def sample(self, rng: np.random.Generator) -> Float[np.ndarray, "..."]:
        return np.asarray(rng.normal(np.asarray(self.mean), np.asarray(self.sd)))

    def cdf(self, value: Float[ArrayLike, "..."]) -> Float[np.ndarray, "..."]:
        return special.ndtr((np.asarray(value) - np.asarray(self.mean)) / np.asarray(self.sd))
