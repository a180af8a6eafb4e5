"""Distributions of counts, and of presence or absence."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float
from scipy import special

from ._base import Distribution, floats
from ._special import as_float, restrict


class Poisson(Distribution):
    """The Poisson distribution. As in TMB, the log density extends to counts that are not whole.

    Args:
        mean: The expected count.

    Example:
        sceam.distributions.Poisson(4.5).log_prob(3.0)
    """

    mean: Float[ArrayLike, "..."]

    def log_prob(self, value: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        value, mean = as_float(value), as_float(self.mean)
        count = jnp.where(value < 0, 0.0, value)
        # The logarithm is skipped for every zero: its higher derivatives overflow at a tiny mean.
        log_density = count * jnp.log(jnp.where(count == 0, 1.0, mean)) - mean - gammaln(count + 1)
        return restrict(log_density, value < 0, mean >= 0)

    def sample(self, rng: np.random.Generator) -> Float[np.ndarray, "..."]:
        return np.asarray(rng.poisson(np.asarray(self.mean)), dtype=float)

    def cdf(self, value: Float[ArrayLike, "..."]) -> Float[np.ndarray, "..."]:
        value, mean = floats(value, self.mean)
        return np.where(value < 0, 0.0, special.gammaincc(np.floor(np.maximum(value, 0)) + 1, mean))

    def moments(self) -> tuple[Float[np.ndarray, "..."], Float[np.ndarray, "..."]]:
        (mean,) = floats(self.mean)
        return mean, mean

    def deviance(self, value: Float[ArrayLike, "..."]) -> Float[np.ndarray, "..."]:
        return 2 * np.maximum(special.kl_div(*floats(value, self.mean)), 0)


class Bernoulli(Distribution):
    """1 with the given probability, and otherwise 0.

    Args:
        probability: The chance of a 1.

    Example:
        sceam.distributions.Bernoulli(0.3).log_prob(1.0)
    """

    probability: Float[ArrayLike, "..."]

    def log_prob(self, value: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        value, probability = as_float(value), as_float(self.probability)
        log_density = jnp.log(jnp.where(value == 1, probability, 1.0))
        log_density += jnp.log1p(-jnp.where(value == 0, probability, 0.0))
        valid = (probability >= 0) & (probability <= 1) & ~jnp.isnan(value)
        return restrict(log_density, (value != 0) & (value != 1), valid)

    def sample(self, rng: np.random.Generator) -> Float[np.ndarray, "..."]:
        return np.asarray(rng.binomial(1, np.asarray(self.probability)), dtype=float)

    def cdf(self, value: Float[ArrayLike, "..."]) -> Float[np.ndarray, "..."]:
        value, probability = floats(value, self.probability)
        return np.select([value < 0, value < 1, value >= 1], [0.0, 1 - probability, 1.0], np.nan)

    def moments(self) -> tuple[Float[np.ndarray, "..."], Float[np.ndarray, "..."]]:
        (probability,) = floats(self.probability)
        return probability, probability * (1 - probability)

    def deviance(self, value: Float[ArrayLike, "..."]) -> Float[np.ndarray, "..."]:
        value, probability = floats(value, self.probability)
        return 2 * (special.rel_entr(value, probability) + special.rel_entr(1 - value, 1 - probability))
