"""The Tweedie distribution: a Poisson number of gamma amounts, added up."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy import special

from .._errors import InputError
from ._base import Distribution, floats
from ._special import LOG_TWO_PI, as_float, restrict, stirling_error

# The widest peak that is summed term by term is a Poisson of mean 30, which 80 terms hold to 1e-13.
_TERMS = 80
_CLEAR_OF_ZERO = 30.0


class Tweedie(Distribution):
    """Exact zeros and positive amounts, with variance dispersion * mean**power, for 1 < power < 2.

    `log_prob` is the log of a probability at 0, and of a density above it.

    Args:
        mean: The predicted value.
        dispersion: The factor on the variance.
        power: The power of the mean in the variance.

    Example:
        sceam.distributions.Tweedie(2.0, dispersion=1.0, power=1.5).log_prob(0.0)
    """

    mean: Float[ArrayLike, "..."]
    dispersion: Float[ArrayLike, "..."]
    power: Float[ArrayLike, "..."]

    def log_prob(self, value: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        return jnp.add(*self._log_prob_parts(value))

    def _log_prob_parts(self, value: Float[ArrayLike, "..."]) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        value, mean = as_float(value), as_float(self.mean)
        dispersion, power = as_float(self.dispersion), as_float(self.power)
        # Each branch gets harmless numbers where it is not taken, or its derivatives would be NaN there.
        log_value = jnp.log(jnp.where(value <= 0, 1.0, value))
        log_mean = jnp.log(jnp.where(mean == 0, 1.0, mean))
        log_ratio = jnp.where(value <= 0, 0.0, log_mean - log_value)
        up, down = 2 - power, 1 - power
        half_deviance = jnp.exp(up * log_value) * (jnp.expm1(up * log_ratio) / up - jnp.expm1(down * log_ratio) / down)
        zero = jnp.where(mean == 0, 0.0, -jnp.exp(up * log_mean) / (up * dispersion))
        valid = (mean >= 0) & (dispersion > 0) & (power > 1) & (power < 2)
        impossible = (value < 0) | ((value > 0) & (mean == 0))
        kernel = restrict(jnp.where(value == 0, zero, -half_deviance / dispersion), impossible, valid)
        return kernel, jnp.where(value <= 0, 0.0, _log_density_at_mean(log_value, dispersion, power))

    def sample(self, rng: np.random.Generator) -> Float[np.ndarray, "..."]:
        rate, shape, scale = self._compound()
        # NumPy refuses an enormous Poisson mean, where the normal limit is as good.
        huge = rate > 1e12
        count = np.where(huge, rng.normal(rate, np.sqrt(rate)), rng.poisson(np.where(huge, 0.0, rate)))
        return np.asarray(rng.gamma(count * shape, scale))

    def cdf(self, value: Float[ArrayLike, "..."]) -> Float[np.ndarray, "..."]:
        arguments = floats(value, *self._compound())
        cells = zip(*(argument.ravel().tolist() for argument in arguments), strict=True)
        return np.array([_cdf(*cell) for cell in cells]).reshape(arguments[0].shape)

    def moments(self) -> tuple[Float[np.ndarray, "..."], Float[np.ndarray, "..."]]:
        mean, dispersion, power = floats(self.mean, self.dispersion, self.power)
        return mean, dispersion * mean**power

    def deviance(self, value: Float[ArrayLike, "..."]) -> Float[np.ndarray, "..."]:
        value, mean, _, power = floats(value, self.mean, self.dispersion, self.power)
        up, down = 2 - power, 1 - power
        with np.errstate(divide="ignore", invalid="ignore"):
            log_ratio = np.log(mean / value)
            positive = value**up * (np.expm1(up * log_ratio) / up - np.expm1(down * log_ratio) / down)
        return 2 * np.maximum(np.where(value == 0, mean**up / up, positive), 0)

    def _compound(self) -> tuple[Float[np.ndarray, "..."], ...]:
        """The mean number of amounts, and the gamma shape and scale of each."""
        mean, dispersion, power = floats(self.mean, self.dispersion, self.power)
        if np.any((power <= 1) | (power >= 2) | (dispersion <= 0) | (mean < 0)):
            raise InputError("A Tweedie distribution needs mean >= 0, dispersion > 0 and 1 < power < 2.")
        rate = mean ** (2 - power) / (dispersion * (2 - power))
        return rate, (2 - power) / (power - 1), dispersion * (power - 1) * mean ** (power - 1)


@jax.jit  # so that it is traced once
def _log_density_at_mean(
    log_value: Float[Array, "..."], dispersion: Float[Array, "..."], power: Float[Array, "..."]
) -> Float[Array, "..."]:
    """The log density of a value that equals the mean: a series over the number of amounts.

    With Stirling's formula taken out of both factorials, the terms are a peak at `rate` of height about 1,
    so nothing large cancels. A narrow peak is summed over whole numbers. For a wide one the sum equals the
    integral, which the trapezoid rule gives to rounding error from two points per standard deviation.
    """
    log_value, dispersion, power = (x[..., None] for x in (log_value, dispersion, power))
    shape, sharpness = (2 - power) / (power - 1), 1 / (power - 1)
    log_rate = (2 - power) * log_value - jnp.log(dispersion * (2 - power))
    rate, sd = jnp.exp(log_rate), jnp.exp(0.5 * (log_rate - jnp.log(sharpness)))
    wide = (sd > 2) & (rate * sharpness > _CLEAR_OF_ZERO)
    stride = jnp.where(wide, sd / 2, 1.0)
    steps = jnp.arange(_TERMS)
    whole = jnp.maximum(jnp.round(jax.lax.stop_gradient(rate)) - _TERMS // 2, 1) + steps
    # The wide grid moves with the peak, which keeps cancellation out of the derivatives too.
    gap = jnp.where(wide, stride * (steps - _TERMS // 2), whole - rate)
    count = jnp.where(wide, rate + gap, whole)
    inside = count > 0.5
    count = jnp.where(inside, count, 1.0)

    # count * log(count / rate) - gap, by its series where the two parts nearly cancel.
    v = gap / (count + rate)
    tail = v**3 * (1 / 3 + v**2 * (1 / 5 + v**2 * (1 / 7 + v**2 * (1 / 9 + v**2 / 11))))
    direct = count * (jnp.log(count) - log_rate) - gap
    distance = jnp.where(jnp.abs(v) < 0.05, gap * v + 2 * count * tail, direct)

    # One call for both factorials, whose code is slow to compile.
    terms = -sharpness * distance - stirling_error(jnp.stack(jnp.broadcast_arrays(count, count * shape))).sum(0)
    series = jax.nn.logsumexp(jnp.where(inside, terms, -jnp.inf), axis=-1, keepdims=True)
    return (series + jnp.log(stride) + 0.5 * jnp.log(shape) - LOG_TWO_PI - log_value)[..., 0]


def _cdf(value: float, rate: float, shape: float, scale: float) -> float:
    """The Poisson-weighted mean of gamma cdfs."""
    if math.isnan(value + rate + shape + scale):
        return math.nan
    if value <= 0 or rate == 0:
        return 0.0 if value < 0 else math.exp(-rate)
    sd = math.sqrt(rate)
    if rate < 1e4:
        count = np.arange(max(1, int(rate - 10 * sd)), rate + 10 * sd + 30)
        weights = np.exp(count * math.log(rate) - rate - special.gammaln(count + 1))
        at_zero = math.exp(-rate)
    else:
        # The stride must resolve both the Poisson peak and the step in the gamma cdf.
        gap = np.arange(-(10 * sd // 1), 10 * sd, max(1, sd / math.sqrt(1 + shape) // 2))
        count, gap = rate // 1 + gap, gap - rate % 1
        weights = np.exp(gap - (count + 0.5) * np.log1p(gap / rate) - 1 / (12 * count))
        at_zero = 0.0
    below = at_zero + weights @ special.gammainc(count * shape, value / scale)
    return min(float(below / (at_zero + weights.sum())), 1.0)
