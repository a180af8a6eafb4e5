"""Distributions of proportions at age or length."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Bool, Float

from ._base import Distribution, floats
from ._continuous import Normal

Rows = Float[np.ndarray, "*year bin"]


def _rescaled(proportions: ArrayLike, bins: ArrayLike) -> Rows:
    """The proportions within `bins`, summing to 1."""
    kept = np.where(np.asarray(bins), np.asarray(proportions, dtype=float), 0.0)
    with np.errstate(invalid="ignore"):
        return kept / kept.sum(-1, keepdims=True)


def _for_each_bin(value: ArrayLike) -> Float[np.ndarray, "*year 1"]:
    return np.asarray(value, dtype=float)[..., None]


def _other_bins(own: Any, value: Rows) -> tuple[dict[str, Any], Rows, Any]:
    """A sample with gaps as one of the fish in its other bins: new fields, new values, and their predicted share."""
    gaps = np.isnan(value) & ~np.isnan(value).all(-1, keepdims=True)
    bins, partial = np.asarray(own.bins) & ~gaps, (gaps & np.asarray(own.bins)).any(-1)
    value = np.where(gaps, 0.0, value)
    seen = np.where(partial, np.sum(value, -1, where=bins), 1.0)
    share = jnp.where(partial, jnp.where(bins, own.proportions, 0.0).sum(-1), 1.0)
    changes = {"bins": bins, "proportions": own.proportions / share[..., None], "sample_size": own.sample_size * seen}
    return changes, value / np.where(seen > 0, seen, np.nan)[..., None], share


class Multinomial(Distribution):
    """Observed proportions, taken as a multinomial sample.

    Args:
        proportions: The predicted share of each bin, along the last axis.
        sample_size: The number of fish behind each row. It need not be whole.
        offset: Added to observed and predicted proportions alike, and neither is rescaled: several assessments do so to
            keep empty bins harmless.
        bins: False for the bins that take no part.

    Example:
        predicted, observed = jnp.array([0.5, 0.3, 0.2]), np.array([0.6, 0.3, 0.1])
        sceam.distributions.Multinomial(predicted, sample_size=50).log_prob(observed)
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

    def moments(self) -> tuple[Rows, Rows]:
        mean = _rescaled(self.proportions, self.bins)
        return mean, mean * (1 - mean) / _for_each_bin(self.sample_size)

    def _without_gaps(self, value: Rows) -> tuple[Distribution, Rows]:
        changes, value, _ = _other_bins(self, value)
        return dataclasses.replace(self, **changes), value


class DirichletMultinomial(Distribution):
    """A multinomial sample whose proportions are themselves drawn from a Dirichlet distribution.

    The Dirichlet's parameters are `concentration` times `proportions`, which must sum to 1 over `bins`. The
    effective sample size is n (1 + concentration) / (n + concentration) for a sample size n.

    Args:
        proportions: The predicted share of each bin, along the last axis.
        sample_size: The number of fish behind each row.
        concentration: The larger it is, the nearer the distribution is to the multinomial.
        bins: False for the bins that take no part.

    Example:
        predicted, observed = jnp.array([0.5, 0.3, 0.2]), np.array([0.6, 0.3, 0.1])
        sceam.distributions.DirichletMultinomial(predicted, 100, concentration=40.0).log_prob(observed)
    """

    event_ndim: ClassVar[int] = 1
    per_event: ClassVar[tuple[str, ...]] = ("sample_size", "concentration")

    proportions: Float[ArrayLike, "*year bin"]
    sample_size: Float[ArrayLike, "*year"]
    concentration: Float[ArrayLike, "*year"]
    bins: Bool[ArrayLike, "*#year bin"] = True

    def log_prob(self, value: Float[ArrayLike, "*year bin"]) -> Float[Array, "*year"]:
        concentration = jnp.asarray(self.concentration, dtype=float)
        counts = jnp.where(self.bins, jnp.asarray(self.sample_size, dtype=float)[..., None] * value, 0.0)
        # An empty bin contributes nothing, even where its predicted proportion is 0.
        alpha = jnp.where(counts != 0, concentration[..., None] * self.proportions, 1.0)
        size, by_bin = counts.sum(-1), gammaln(counts + alpha) - gammaln(alpha) - gammaln(counts + 1)
        return gammaln(size + 1) + gammaln(concentration) - gammaln(size + concentration) + by_bin.sum(-1)

    def sample(self, rng: np.random.Generator) -> Rows:
        """As for `Multinomial`."""
        alpha = _for_each_bin(self.concentration) * _rescaled(self.proportions, self.bins)
        alpha, _ = floats(alpha, _for_each_bin(self.sample_size))
        with np.errstate(divide="ignore", invalid="ignore"):
            # Gamma draws in logs, since those of a small shape underflow.
            logs = np.log(rng.gamma(alpha + 1)) - rng.exponential(size=alpha.shape) / alpha
            return Multinomial(np.exp(logs - logs.max(-1, keepdims=True)), self.sample_size).sample(rng)

    def moments(self) -> tuple[Rows, Rows]:
        size, concentration = floats(self.sample_size, self.concentration)
        effective = size * (1 + concentration) / (size + concentration)
        return Multinomial(self.proportions, effective, bins=self.bins).moments()

    def _without_gaps(self, value: Rows) -> tuple[Distribution, Rows]:
        changes, value, share = _other_bins(self, value)
        return dataclasses.replace(self, concentration=self.concentration * share, **changes), value


class LogisticNormal(Distribution):
    """Proportions whose log-ratios to the last bin are normal about the predicted ones.

    A bin that is 0 in the data, or false in `bins`, is empty and takes no part: the reference is the last of the
    others. The density is that of the proportions, so it includes the Jacobian.

    Args:
        proportions: The predicted share of each bin, along the last axis.
        sd: Of each log-ratio.
        bins: Give `observed > 0` for draws that keep the data's zeros.
        pooled: Add the prediction for an empty bin to the next bin that is not, or else to the last that is not. By
            default it is dropped.
        rho: The correlation of neighbouring bins' log-ratios. It fades with distance, in which empty bins count. By
            default they are independent.

    Example:
        predicted, observed = jnp.array([0.5, 0.3, 0.2]), np.array([0.6, 0.3, 0.1])
        sceam.distributions.LogisticNormal(predicted, sd=0.3).log_prob(observed)
    """

    event_ndim: ClassVar[int] = 1
    per_event: ClassVar[tuple[str, ...]] = ("sd", "rho")

    proportions: Float[ArrayLike, "*year bin"]
    sd: Float[ArrayLike, "*year"]
    bins: Bool[ArrayLike, "*#year bin"] = True
    pooled: bool = eqx.field(default=False, static=True)
    rho: Float[ArrayLike, "*year"] | None = None

    def _given_earlier(self, errors: Any, taken: Any, xp: Any = jnp) -> tuple[Any, Any]:
        """The mean and sd of each log-ratio's error, given the `errors` of the bins before it that are `taken`."""
        sd = xp.asarray(self.sd)[..., None]
        if self.rho is None:
            return 0.0, sd
        places = np.arange(taken.shape[-1])
        previous = xp.max(xp.where(taken[..., None, :] & (places < places[:, None]), places, -1), axis=-1)
        share = (previous >= 0) * xp.asarray(self.rho)[..., None] ** (places - previous)
        before = xp.einsum("...ij,...j->...i", 1.0 * (previous[..., None] == places), errors)
        return share * before, sd * xp.sqrt(1 - share**2)

    def _expected(self, used: Bool[ArrayLike, "*year bin"], xp: Any = jnp) -> tuple[Any, Any]:
        """The predictions for the bins that are `used`, with 1 for the others, and which is the reference."""
        used = xp.asarray(used)
        before = (1.0 * used) @ np.tri(used.shape[-1], k=-1).T
        rank = xp.minimum(before, (1.0 * used).sum(-1, keepdims=True) - 1)
        predicted = xp.asarray(self.proportions)
        if self.pooled:
            # An empty bin has as many used ones before it as the bin that takes it in.
            predicted = xp.einsum("...ij,...j->...i", 1.0 * (rank[..., None] == rank[..., None, :]), predicted)
        return xp.where(used, predicted, 1.0), used & (rank == rank[..., -1:])

    def log_prob(self, value: Float[ArrayLike, "*year bin"]) -> Float[Array, "*year"]:
        value = jnp.asarray(value, dtype=float)
        used = (value != 0) & self.bins
        predicted, last = self._expected(used)
        logs = jnp.log(jnp.where(used, value / jnp.where(used, value, 0.0).sum(-1, keepdims=True), 1.0))
        errors = logs - jnp.log(predicted)
        ratios = errors - (errors * last).sum(-1, keepdims=True)
        return ((used & ~last) * Normal(*self._given_earlier(ratios, used & ~last)).log_prob(ratios) - logs).sum(-1)

    def sample(self, rng: np.random.Generator) -> Rows:
        """Proportions that sum to 1 over `bins` and are 0 elsewhere."""
        proportions, sd, bins = floats(self.proportions, _for_each_bin(self.sd), self.bins)
        used = (bins != 0) & ((proportions != 0) | self.pooled)
        predicted, last = self._expected(used, np)
        errors = rng.normal(0.0, sd)
        if self.rho is not None:  # empty bins are drawn too, and so count in the distance
            for place in range(1, errors.shape[-1]):
                errors[..., place] *= np.sqrt(1 - np.square(self.rho))
                errors[..., place] += np.asarray(self.rho) * errors[..., place - 1]
        return _rescaled(predicted * np.exp(errors * ~last), used)

    def _without_gaps(self, value: Rows) -> tuple[Distribution, Rows]:
        gaps = np.isnan(value) & ~np.isnan(value).all(-1, keepdims=True)
        changes = {"bins": np.asarray(self.bins) & ~gaps, "proportions": jnp.where(gaps, 0.0, self.proportions)}
        return dataclasses.replace(self, **changes), np.where(gaps, 0.0, value)
