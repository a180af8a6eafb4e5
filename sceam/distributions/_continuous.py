"""Distributions of real numbers."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float
from scipy import special

from ._base import Distribution, floats
from ._special import LOG_TWO_PI, as_float, restrict, stirling_error, times_log


class Normal(Distribution):
    """The normal distribution.

    Args:
        mean: The predicted value.
        sd: The standard deviation.

    Example:
        sceam.distributions.Normal(0.0, sd=0.2).log_prob(0.1)
    """

    mean: Float[ArrayLike, "..."]
    sd: Float[ArrayLike, "..."]

    def log_prob(self, value: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        standardised = (jnp.asarray(value) - self.mean) / self.sd
        return -0.5 * standardised**2 - jnp.log(self.sd) - 0.5 * LOG_TWO_PI

    def sample(self, rng: np.random.Generator) -> Float[np.ndarray, "..."]:
        return np.asarray(rng.normal(np.asarray(self.mean), np.asarray(self.sd)))

    def cdf(self, value: Float[ArrayLike, "..."]) -> Float[np.ndarray, "..."]:
        return special.ndtr((np.asarray(value) - np.asarray(self.mean)) / np.asarray(self.sd))

    def moments(self) -> tuple[Float[np.ndarray, "..."], Float[np.ndarray, "..."]]:
        mean, sd = floats(self.mean, self.sd)
        return mean, sd**2

    def deviance(self, value: Float[ArrayLike, "..."]) -> Float[np.ndarray, "..."]:
        value, mean, _ = floats(value, self.mean, self.sd)
        return (value - mean) ** 2


class LogNormal(Distribution):
    """A positive number whose logarithm is normal with standard deviation `sd`.

    The density is that of the number itself, so it includes the Jacobian. The mean is median * exp(sd² / 2).

    Args:
        median: The predicted value itself. R's `dlnorm` takes its log instead.
        sd: The standard deviation of the log.

    Example:
        sceam.distributions.LogNormal(100.0, sd=0.2).log_prob(120.0)
    """

    median: Float[ArrayLike, "..."]
    sd: Float[ArrayLike, "..."]

    def log_prob(self, value: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        value, median, sd = as_float(value), as_float(self.median), as_float(self.sd)
        log_value = jnp.log(jnp.where(value <= 0, 1.0, value))
        log_density = Normal(jnp.log(median), sd).log_prob(log_value) - log_value
        return restrict(log_density, value <= 0, (median > 0) & (sd > 0))

    def sample(self, rng: np.random.Generator) -> Float[np.ndarray, "..."]:
        median, sd = floats(self.median, self.sd)
        return np.asarray(rng.lognormal(np.log(median), sd))

    def cdf(self, value: Float[ArrayLike, "..."]) -> Float[np.ndarray, "..."]:
        value, median, sd = floats(value, self.median, self.sd)
        with np.errstate(divide="ignore"):
            return special.ndtr(np.log(np.maximum(value, 0) / median) / sd)

    def moments(self) -> tuple[Float[np.ndarray, "..."], Float[np.ndarray, "..."]]:
        median, sd = floats(self.median, self.sd)
        mean = median * np.exp(sd**2 / 2)
        return mean, mean**2 * np.expm1(sd**2)

    def deviance(self, value: Float[ArrayLike, "..."]) -> Float[np.ndarray, "..."]:
        value, median, _ = floats(value, self.median, self.sd)
        return np.log(value / median) ** 2


class Gamma(Distribution):
    """The gamma distribution by its mean and coefficient of variation: shape 1 / cv², scale mean * cv².

    Args:
        mean: The predicted value.
        cv: The standard deviation divided by the mean.

    Example:
        sceam.distributions.Gamma(100.0, cv=0.2).log_prob(120.0)
    """

    mean: Float[ArrayLike, "..."]
    cv: Float[ArrayLike, "..."]

    def log_prob(self, value: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        value, mean, cv = as_float(value), as_float(self.mean), as_float(self.cv)
        log_value = jnp.log(jnp.where(value <= 0, 1.0, value))
        log_ratio = log_value - jnp.log(mean)
        # Written about the mean, so that no large terms cancel as the cv shrinks.
        at_mean = -jnp.log(cv) - 0.5 * LOG_TWO_PI - stirling_error(cv**-2) - log_value
        log_density = at_mean - (jnp.expm1(log_ratio) - log_ratio) / cv**2
        return restrict(log_density, value <= 0, (mean > 0) & (cv > 0))

    def sample(self, rng: np.random.Generator) -> Float[np.ndarray, "..."]:
        mean, cv = floats(self.mean, self.cv)
        # With a large cv a draw can underflow to 0, which could not be fitted again.
        return np.asarray(np.maximum(rng.gamma(cv**-2, mean * cv**2), np.finfo(float).tiny))

    def cdf(self, value: Float[ArrayLike, "..."]) -> Float[np.ndarray, "..."]:
        value, mean, cv = floats(value, self.mean, self.cv)
        return special.gammainc(cv**-2, np.maximum(value, 0) / (mean * cv**2))

    def moments(self) -> tuple[Float[np.ndarray, "..."], Float[np.ndarray, "..."]]:
        mean, cv = floats(self.mean, self.cv)
        return mean, (mean * cv) ** 2

    def deviance(self, value: Float[ArrayLike, "..."]) -> Float[np.ndarray, "..."]:
        value, mean, _ = floats(value, self.mean, self.cv)
        log_ratio = np.log(value / mean)
        return 2 * np.maximum(np.expm1(log_ratio) - log_ratio, 0)


class Beta(Distribution):
    """The beta distribution on 0 to 1, with mean alpha / (alpha + beta).

    Args:
        alpha: The first shape, which is `shape1` in R.
        beta: The second shape, which is `shape2` in R.

    Example:
        sceam.Parameter(0.7, prior=sceam.distributions.Beta(7, 3))
    """

    alpha: Float[ArrayLike, "..."]
    beta: Float[ArrayLike, "..."]

    def log_prob(self, value: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        value, alpha, beta = as_float(value), as_float(self.alpha), as_float(self.beta)
        outside = (value < 0) | (value > 1)
        value = jnp.where(outside, 0.5, value)
        constant = gammaln(alpha + beta) - gammaln(alpha) - gammaln(beta)
        log_density = constant + times_log(alpha - 1, value) + times_log(beta - 1, 1 - value)
        return restrict(log_density, outside, (alpha > 0) & (beta > 0))

    def sample(self, rng: np.random.Generator) -> Float[np.ndarray, "..."]:
        alpha, beta = floats(self.alpha, self.beta)
        return np.asarray(rng.beta(alpha, beta))

    def cdf(self, value: Float[ArrayLike, "..."]) -> Float[np.ndarray, "..."]:
        value, alpha, beta = floats(value, self.alpha, self.beta)
        return special.betainc(alpha, beta, np.clip(value, 0, 1))

    def moments(self) -> tuple[Float[np.ndarray, "..."], Float[np.ndarray, "..."]]:
        alpha, beta = floats(self.alpha, self.beta)
        mean = alpha / (alpha + beta)
        return mean, mean * (1 - mean) / (alpha + beta + 1)

    def deviance(self, value: Float[ArrayLike, "..."]) -> Float[np.ndarray, "..."]:
        """Twice the log density lost against the best mean for the same alpha + beta.

        The beta distribution has no dispersion that factors out of this.
        """
        value, alpha, beta = floats(value, self.alpha, self.beta)
        total, logit = alpha + beta, special.logit(value)
        best, step = total / 2, total / 4
        for _ in range(50):  # bisection on the score, which falls as alpha rises
            best = best + step * np.sign(logit - special.digamma(best) + special.digamma(total - best))
            step = step / 2
        gain = (best - alpha) * logit - special.betaln(best, total - best) + special.betaln(alpha, beta)
        return 2 * np.maximum(gain, 0)
