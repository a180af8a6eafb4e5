"""Distributions of proportions at age or length."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Bool, Float

from ._base import Distribution


class Multinomial(Distribution):
    """Observed proportions, taken as a multinomial sample whose size need not be whole.

    `offset` is added to observed and predicted proportions alike, and neither is rescaled: several
    assessments do so to keep empty bins harmless. Bins where `bins` is false take no part.
    """

    event_ndim: ClassVar[int] = 1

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
        raise NotImplementedError
