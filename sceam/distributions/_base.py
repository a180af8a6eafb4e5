"""What every distribution provides."""

import abc
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float


class Distribution(eqx.Module):
    """A density written in JAX, with sampling and a cdf in NumPy, which need no compilation.

    Arguments are the fields of the subclass. They broadcast against each other and against the value.

    Example:
        class Exponential(sceam.distributions.Distribution):
            mean: float

            def log_prob(self, value):
                return -jnp.log(self.mean) - value / self.mean

            def sample(self, rng):
                return rng.exponential(self.mean)

        Exponential(2.0).log_prob(1.5)
    """

    event_ndim: ClassVar[int] = 0
    """Trailing axes that make up one observation: 0 for a number, 1 for a composition."""

    per_event: ClassVar[tuple[str, ...]] = ()
    """The fields that lack those axes, such as a composition's sample size."""

    matrices: ClassVar[tuple[str, ...]] = ()
    """The fields that have those axes twice, such as a correlation matrix."""

    takes_gaps: ClassVar[bool] = False
    """Whether `log_prob` leaves out the cells of an observation that are NaN, and gives the density of the others."""

    def _tail(self, field: str, event: tuple[int, ...]) -> tuple[int, ...]:
        """The shape of a field for one observation."""
        return event * (0 if field in self.per_event else 2 if field in self.matrices else 1)

    def _without_gaps(self, value: Float[np.ndarray, "..."]) -> tuple["Distribution", Float[np.ndarray, "..."]]:
        """For observations of which some cells are NaN, a distribution and values that stand for the other cells."""
        return self, value

    @abc.abstractmethod
    def log_prob(self, value: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The log density of each observation, with all its constants."""

    def _log_prob_parts(self, value: Float[ArrayLike, "..."]) -> tuple[Float[Array, "..."], Float[ArrayLike, "..."]]:
        """`log_prob` as two terms, of which the second does not depend on the mean and may be costly."""
        return self.log_prob(value), 0.0

    @abc.abstractmethod
    def sample(self, rng: np.random.Generator) -> Float[np.ndarray, "..."]:
        """One draw, of the shape to which the arguments broadcast."""

    def cdf(self, value: Float[ArrayLike, "..."]) -> Float[np.ndarray, "..."]:
        """The probability of a draw at or below the value."""
        raise NotImplementedError(f"{type(self).__name__} has no cumulative distribution function.")

    def moments(self) -> tuple[Float[np.ndarray, "..."], Float[np.ndarray, "..."]]:
        """The mean and the variance."""
        raise NotImplementedError(f"{type(self).__name__} has no mean and variance in closed form.")

    def deviance(self, value: Float[ArrayLike, "..."]) -> Float[np.ndarray, "..."]:
        """The unit deviance, not divided by the dispersion: the square of a deviance residual."""
        raise NotImplementedError(f"{type(self).__name__} has no unit deviance.")


def floats(*values: ArrayLike) -> tuple[Float[np.ndarray, "..."], ...]:
    """The values as NumPy floats of one shape."""
    return tuple(np.broadcast_arrays(*(np.asarray(value, dtype=float) for value in values)))
