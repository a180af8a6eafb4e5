"""An observation as a sequence of single numbers, each of which depends on the states through one predictor.

A composition is taken bin by bin: a multinomial as binomials among the fish that are left, and a logistic-normal as
its log-ratios. The last bin then follows from the others, and is no step.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy import special, stats

from ... import distributions as kinds
from ...compiler._tracing import trace
from ._fitted_observations import Fitted
from ._quantiles import SMALLEST, nodes_about

Rows = Float[np.ndarray, "row bin"]
Nodes = Float[np.ndarray, " node"]

_TINY = 1e-300
_NODES = 240  # no grid has more
_LINKS: dict[type, tuple[str, Callable, Callable]] = {
    kinds.Normal: ("mean", np.positive, np.positive),
    kinds.LogNormal: ("median", np.log, np.exp),
    **dict.fromkeys((kinds.Gamma, kinds.Poisson, kinds.Tweedie), ("mean", np.log, np.exp)),
    kinds.Bernoulli: ("probability", special.logit, special.expit),
    kinds.Beta: ("alpha", special.logit, special.expit),
}


class Outcome(NamedTuple):
    """What one number says about its predictor, which was normal beforehand."""

    predicted: float
    residual: float
    shift: float  # of the predictor's mean, in its sds
    shrinkage: float  # of its sd


def _normal(predicted: float, error: float, sd: float, noise: float) -> Outcome:
    total = np.hypot(sd, noise)
    return Outcome(predicted, error / total, error * sd / total**2, noise / total)


def _by_quadrature(
    predicted: float, mean: float, sd: float, rough: float, uniform: float, at: Callable[[Nodes], tuple[Nodes, ...]]
) -> Outcome:
    """`at` gives the log likelihood, and the cdf below and at the datum. The likelihood peaks near `rough`."""
    nodes, weights = nodes_about(float(np.nan_to_num((rough - mean) / sd)) if sd > 0 else 0.0)
    likelihood, below, above = at(mean + sd * nodes)
    probability = weights @ (below + uniform * (above - below))
    after = special.softmax(np.nan_to_num(likelihood, nan=-np.inf) + np.log(weights))
    shift = after @ nodes
    residual = special.ndtri(np.clip(probability, SMALLEST, 1 - SMALLEST))
    return Outcome(predicted, residual, shift, np.sqrt(after @ (nodes - shift) ** 2))


class Numbers:
    """Single numbers.

    Attributes:
        taken: Which entries are steps.
    """

    def __init__(self, part: Fitted) -> None:
        self.part, self.taken = part, np.ones(part.values.shape, dtype=bool)
        self._field, self._link, self._inverse = _LINKS[type(part.distribution)]
        self._log_prob: Any = None

    def predictors(self, distribution: Any) -> Rows:
        centre = (
            distribution.moments()[0] if isinstance(distribution, kinds.Beta) else getattr(distribution, self._field)
        )
        if self._link is not np.positive:
            centre = np.clip(centre, _TINY, 1 - 1e-16 if self._link is special.logit else np.inf)
        return self._link(centre)[:, None]

    def observe(self, row: int, column: int, mean: float, sd: float, uniform: float) -> Outcome:
        """The predictor has that mean and sd, and `uniform` picks a point within a datum's own probability."""
        own = jax.tree.map(lambda field: field[row] if np.ndim(field) else field, self.part.distribution)
        value = self.part.values[row, column]
        if isinstance(own, kinds.Normal | kinds.LogNormal):
            return _normal(self._inverse(mean), self._link(value) - mean, sd, np.abs(np.asarray(own.sd)))

        def at(predictors: Nodes) -> tuple[Nodes, ...]:
            centres = self._inverse(np.resize(predictors, _NODES).clip(-200, 200))
            changes = {self._field: centres}
            if isinstance(own, kinds.Beta):
                changes = {"alpha": centres * (own.alpha + own.beta), "beta": (1 - centres) * (own.alpha + own.beta)}
            moved = dataclasses.replace(own, **changes)
            self._log_prob = self._log_prob or trace(lambda one, value: one.log_prob(value), moved, value)
            above = moved.cdf(value)
            atom = isinstance(own, kinds.Poisson | kinds.Bernoulli) or (isinstance(own, kinds.Tweedie) and value == 0)
            results = self._log_prob.plainly(moved, value), moved.cdf(value - 1) if atom else above, above
            return tuple(one[: predictors.size] for one in results)

        return _by_quadrature(self._inverse(mean), mean, sd, self._link(value), uniform, at)


def _from_here(values: Rows) -> Rows:
    """Each bin plus all later ones."""
    return np.cumsum(values[:, ::-1], axis=1)[:, ::-1]


def _all_but_last(used: Bool[np.ndarray, "row bin"]) -> Bool[np.ndarray, "row bin"]:
    return used & (_from_here(used) > 1)


class Counts:
    """Multinomial and Dirichlet-multinomial compositions, rounded to whole fish."""

    def __init__(self, part: Fitted) -> None:
        own: Any = part.distribution
        self.part, self._used = part, np.broadcast_to(own.bins, part.values.shape)
        self._used = self._used & ((self._shares(own) > _TINY) | (part.values > 0))
        sizes = np.reshape(own.sample_size, (-1, 1))
        self.taken = _all_but_last(self._used) & (sizes > 0)
        tails = _from_here(np.where(self._used, part.values, 0.0))
        self._left = np.round(np.maximum(np.round(sizes), 1) * tails / tails[:, :1])
        self._concentrations = None
        if isinstance(own, kinds.DirichletMultinomial):
            self._concentrations = np.reshape(own.concentration, (-1, 1)) * _from_here(self._shares(own))

    def _shares(self, distribution: Any) -> Rows:
        offset = np.reshape(getattr(distribution, "offset", 0.0), (-1, 1))[:1]
        return np.where(self._used, np.maximum(distribution.proportions + offset, _TINY), _TINY)

    def predictors(self, distribution: Any) -> Rows:
        shares = self._shares(distribution)
        return np.log(shares / np.roll(_from_here(shares), -1, axis=1))

    def observe(self, row: int, column: int, mean: float, sd: float, uniform: float) -> Outcome:
        left = int(self._left[row, column])
        count = left - int(self._left[row, column + 1])

        def at(logits: Nodes) -> tuple[Nodes, ...]:
            yes, no = (special.expit(sign * logits.clip(-200, 200)) for sign in (1, -1))
            if self._concentrations is None:
                own, above = stats.binom.logpmf(count, left, yes), special.bdtr(count, left, yes)
            else:
                total, counts = self._concentrations[row, column], np.arange(count + 1)[:, None]
                logs = stats.betabinom.logpmf(counts, left, total * yes, total * no)
                own, above = logs[-1], np.exp(logs).sum(0)
            return own, above - np.exp(own), above

        predicted = special.expit(mean) * left / self._left[row, 0]
        return _by_quadrature(predicted, mean, sd, np.log((count + 0.5) / (left - count + 0.5)), uniform, at)


class LogRatios:
    """Logistic-normal compositions."""

    def __init__(self, part: Fitted) -> None:
        own: Any = part.distribution
        self.part, self._used = part, (part.values != 0) & own.bins
        self.taken = _all_but_last(self._used)
        self._reference = np.where(self._used & ~self.taken, part.values, 0.0).sum(1)
        self._ratios = np.log(np.where(self.taken, part.values, self._reference[:, None]) / self._reference[:, None])
        self._sds = np.broadcast_to(np.abs(own._given_earlier(self._ratios, self.taken, np)[1]), self.taken.shape)

    def predictors(self, distribution: Any) -> Rows:
        expected, last = distribution._expected(self._used, np)
        means = np.log(expected / (expected * last).sum(1, keepdims=True))
        return means + distribution._given_earlier(self._ratios - means, self.taken, np)[0]

    def observe(self, row: int, column: int, mean: float, sd: float, uniform: float) -> Outcome:
        error = self._ratios[row, column] - mean
        return _normal(self._reference[row] * np.exp(mean), error, sd, self._sds[row, column])


class Correlated:
    """Multivariate normal rows. A cell's predictor is its mean, given the errors of the cells before it."""

    def __init__(self, part: Fitted) -> None:
        own: Any = part.distribution
        self.part, self.taken = part, ~np.isnan(part.values)
        sds, pairs = np.where(self.taken, own.sd, 1.0), self.taken[:, :, None] & self.taken[:, None, :]
        root = sds[:, :, None] * np.linalg.cholesky(np.where(pairs, own.correlation, np.eye(self.taken.shape[1])))
        self._sds = np.diagonal(root, axis1=1, axis2=2)
        self._innovations = self._sds[:, :, None] * np.linalg.inv(root)

    def predictors(self, distribution: Any) -> Rows:
        errors = np.where(self.taken, self.part.values - distribution.mean, 0.0)
        return self.part.values - (self._innovations @ errors[..., None])[..., 0]

    def observe(self, row: int, column: int, mean: float, sd: float, uniform: float) -> Outcome:
        return _normal(mean, self.part.values[row, column] - mean, sd, self._sds[row, column])


STEPS: dict[type, type[Numbers | Counts | LogRatios | Correlated]] = {
    **dict.fromkeys(_LINKS, Numbers),
    **dict.fromkeys((kinds.Multinomial, kinds.DirichletMultinomial), Counts),
    kinds.LogisticNormal: LogRatios,
    kinds.MultivariateNormal: Correlated,
}
