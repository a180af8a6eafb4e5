"""The data of a DSEM in arrays, and their density."""

import dataclasses
import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ._families import Family, Fixed, LogNormal, Normal
from ._process import Coefficients, Scalar, States

Cells = Float[np.ndarray, "time variable"]


class _Columns(eqx.Module):
    """The columns of one family that is not Gaussian."""

    family: Family = eqx.field(static=True)
    select: Float[np.ndarray, "variable column"]
    values: Float[np.ndarray, "time column"]
    seen: np.ndarray
    known_sd: Float[np.ndarray, "time column"]

    def nll_parts(self, coefficients: Coefficients, states: States) -> tuple[Scalar, Scalar]:
        """The negative log density as two terms, of which the second does not depend on the states."""
        # Gaps get a state and a value that every family and link accept, so that no derivative is NaN.
        mean = self.family.mean(jnp.where(self.seen, states @ self.select, 0.5))
        first, second = coefficients.dispersions @ self.select
        if isinstance(self.family, Normal):
            first = jnp.where(self.seen, first + self.known_sd, 1.0)
        kernel, normaliser = self.family.distribution(mean, first, second)._log_prob_parts(self.values)
        return -jnp.sum(jnp.where(self.seen, kernel, 0.0)), -jnp.sum(jnp.where(self.seen, normaliser, 0.0))


class Observations(eqx.Module):
    """All columns.

    For a Gaussian observation the engine's unknown is the standardised error z, and the state is the datum plus
    sd times z. That stays smooth as the sd goes to 0, and at 0 it is the `Fixed` family.
    """

    gaussian: np.ndarray  # the observed cells of Gaussian columns
    noisy: np.ndarray  # those among them that are not Fixed
    centres: Cells
    known_sd: Cells
    log_jacobian: Float[np.ndarray, ""]  # of the logarithm that makes lognormal data Gaussian
    others: tuple[_Columns, ...]

    def _sds(self, coefficients: Coefficients) -> States:
        return self.known_sd + jnp.abs(coefficients.dispersions[0])

    def scales(self, coefficients: Coefficients) -> States:
        """The derivative of each state in its unknown."""
        return jnp.where(self.gaussian, self._sds(coefficients), 1.0)

    def states(self, coefficients: Coefficients, unknowns: States) -> States:
        return self.centres + self.scales(coefficients) * unknowns

    def _kernel(self, coefficients: Coefficients, states: States, errors: States, counted: np.ndarray) -> Scalar:
        gaussian = 0.5 * jnp.sum(jnp.where(counted, errors**2 + math.log(2 * math.pi), 0.0))
        return sum((columns.nll_parts(coefficients, states)[0] for columns in self.others), gaussian)

    def normalisers(self, coefficients: Coefficients) -> Scalar:
        """The terms that are left out of `standardised_nll`, since the search for the mode can do without."""
        parts = (columns.nll_parts(coefficients, jnp.asarray(self.centres))[1] for columns in self.others)
        return sum(parts, jnp.asarray(self.log_jacobian))

    def standardised_nll(self, coefficients: Coefficients, states: States, unknowns: States) -> Scalar:
        """The negative log density of the data in terms of the engine's unknowns, but for `normalisers`."""
        return self._kernel(coefficients, states, unknowns, self.gaussian)

    def nll(self, coefficients: Coefficients, states: States) -> Scalar:
        """The negative log density of the data, given the states."""
        sds = jnp.where(self.noisy, self._sds(coefficients), 1.0)
        kernel = self._kernel(coefficients, states, (states - self.centres) / sds, self.noisy)
        return kernel + jnp.log(sds).sum() + self.normalisers(coefficients)


def observe(families: Sequence[Family], values: Cells, known_sd: Cells) -> Observations:
    """Arrange data with NaN for gaps. The shapes, and so the compiled code, do not depend on the gaps."""
    seen = ~np.isnan(values)
    known_sd = np.where(seen, known_sd, 0.0)
    gaussian = seen & [family.is_gaussian for family in families]
    logged = gaussian & [isinstance(family, LogNormal) for family in families]
    logs = np.log(np.where(logged, values, 1.0))
    kinds: dict[Family, list[int]] = {}
    for column, family in enumerate(families):
        if not family.is_gaussian:
            kind = dataclasses.replace(family, sd=None) if isinstance(family, Normal) else family
            kinds.setdefault(kind, []).append(column)
    others = tuple(
        _Columns(
            kind,
            np.eye(len(families))[:, at],
            np.where(seen, values, 1.0)[:, at],
            seen[:, at],
            known_sd[:, at],
        )
        for kind, at in kinds.items()
    )
    noisy = gaussian & [not isinstance(family, Fixed) for family in families]
    centres = np.where(logged, logs, np.where(gaussian, values, 0.0))
    return Observations(gaussian, noisy, centres, known_sd, np.asarray(logs.sum()), others)
