"""Distributions of proportions at age or length."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Bool, Float

from ._base import Distribution, floats


class Multinomial(Distribution):
    """Observed proportions, taken as a multinomial sample whose size need not be whole.

    `offset` is added to observed and predicted proportions alike, and neither is rescaled: several
    assessments do so to keep empty bins harmless. Bins where `bins` is false take no part.
    """

    event_ndim: ClassVar[int] = 1
    per_event: ClassVar[tuple[str, ...]] = ("sample_size",)

    proportions: Float[ArrayLike, "*year bin"]
    sample_size: Float[ArrayLike, "*year"]
    offset: float = 0.0
    bins: Bool[ArrayLike, "*#year bin"] = True

    def log_prob(self, value: Float[ArrayLike, "*year bin"]) -> Float[Array, "*year"]:
        size = jnp.asarray(self.sample_size)[..., None]
        counts = jnp.where(self.bins, size * (jnp.asarray(value) + self.offset), 0.0)
        # An empty bin contributes nothing, even where its predicted proportion is 0.
        predicted = jnp.where(counts != 0, jnp.asarray(self.proportions) + self.offset, 1.0)
        return gammaln(counts.sum(-1) + 1) + (counts * jnp.log(predicted) - gammaln(counts + 1)).sum(-1)

    def sample(self, rng: np.random.Generator) -> Float[np.ndarray, "*year bin"]:
        """Proportions that sum to 1 over `bins` and are 0 elsewhere. `offset` plays no part.

        Their mean is p, the predicted proportions rescaled over `bins`. A fractional size n is rounded down
        or up at random, with the odds that make the variance exactly p(1 - p) / n. Below a size of 1 that
        variance is more than proportions can have, so the draw is a single fish, which has the most:
        p(1 - p). A row with a missing size, or with nothing to draw from, is NaN.
        """
        weights = np.where(np.asarray(self.bins), np.asarray(self.proportions, dtype=float), 0.0)
        weights, sizes = floats(weights, np.asarray(self.sample_size)[..., None])
        total = weights.sum(-1, keepdims=True)
        usable = np.isfinite(total + sizes[..., :1]) & (total > 0) & (sizes[..., :1] >= 0)
        size = np.maximum(np.where(usable, sizes[..., :1], 1.0), 1.0)[..., 0]
        below = np.floor(size)
        # The variance is linear in 1 / n, so it is 1 / n that the rounding must leave unbiased.
        whole = below + (rng.random(size.shape) < (size - below) * (below + 1) / size)
        chances = np.where(usable, weights / np.where(usable, total, 1.0), 1 / weights.shape[-1])
        counts = rng.multinomial(whole.astype(np.int64), chances)
        return np.where(usable, counts / whole[..., None], np.nan)
