"""The process of a DSEM in arrays: M (x - mu) - d is normal with covariance G'G, where M = I - P.

All coefficients are full matrices and moderators are picked by one-hot arrays, so that the compiled code
depends on the sizes of a graph and not on its arrows.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..compiler._programs import AnyArray
from ..linalg._small_inverse import logdet
from . import _implied_variances

States = Float[Array, "time variable"]
Scalar = Float[Array, ""]


class Coefficients(NamedTuple):
    paths: Float[Array, "lag target source"]
    gamma: Float[Array, "variable variable"]
    mu: Float[Array, " variable"]
    delta0: Float[Array, " variable"]
    dispersions: Float[Array, "2 variable"]
    # What `GraphProcess.with_variances` has worked out from the others.
    constant: Float[Array, "time variable variable"] | None = None
    inherited: Float[Array, "cell cell"] | None = None


class Moderators(NamedTuple):
    """Coefficients that are states. Each has a 1 for its column, its source and its target."""

    column: Float[AnyArray, "moderator variable"]
    source: Float[AnyArray, "lag moderator variable"]
    target: Float[AnyArray, "moderator variable"]


def shifted(values: States, lag: int) -> States:
    """Row t holds row t - lag, or zeros where there is none."""
    return jax.lax.pad(values, 0.0, [(lag, -lag, 0), (0, 0, 0)])


class GraphProcess(eqx.Module):
    """The structure of the process; `Coefficients` hold its numbers."""

    size: int = eqx.field(static=True)
    lags: tuple[int, ...] = eqx.field(static=True)
    loops: str = eqx.field(static=True)  # "none", "simultaneous" or "lagged": what det M needs
    constant_variance: bool = eqx.field(static=True)
    log_moderators: bool = eqx.field(static=True)
    triangular: bool = eqx.field(static=True)  # whether the determinant of a moderated G is its diagonal's
    slopes: Moderators | None
    spreads: Moderators | None
    units: Float[AnyArray, " variable"]  # a typical deviation of each, in which matrices are inverted
    exact: Bool[AnyArray, " variable"]
    stationary: Bool[AnyArray, " variable"] | None
    # For problems with fewer data: see _masking.py.
    idle: Bool[AnyArray, "time variable"] | None = None  # cells whose determinants do not move the mode
    slack: Float[AnyArray, "time 1"] | None = None  # added to the variance of each innovation, in its units

    def unpack(self, vector: Float[Array, " parameter"]) -> Coefficients:
        size, start, parts = self.size, 0, []
        for shape in ((len(self.lags), size, size), (size, size), (size,), (size,), (2, size)):
            parts.append(vector[start : (start := start + math.prod(shape))].reshape(shape))
        return Coefficients(*parts)

    def residuals(self, coefficients: Coefficients, states: States) -> States:
        """The innovations that the states imply."""
        centred = states - coefficients.mu
        lagged = [shifted(centred, lag) for lag in self.lags]
        result = centred - sum(values @ paths.T for values, paths in zip(lagged, coefficients.paths, strict=True))
        if self.slopes:
            sources = sum(values @ source.T for values, source in zip(lagged, self.slopes.source, strict=True))
            result -= (sources * (states @ self.slopes.column.T)) @ self.slopes.target
        return result - jnp.pad(coefficients.delta0[None], ((0, len(states) - 1), (0, 0)))

    def _spread_values(self, states: States) -> tuple[Float[Array, "time moderator"], Float[Array, " moderator"]]:
        """The moderated entries of G, and which of them lie on its diagonal."""
        assert self.spreads
        values = states @ self.spreads.column.T
        diagonal = (self.spreads.source[0] * self.spreads.target).sum(1) > 0
        if self.log_moderators:
            values = jnp.where(diagonal, jnp.exp(jnp.where(diagonal, values, 0.0)), values)
        return values, diagonal

    def gammas(self, coefficients: Coefficients, states: States) -> Float[Array, "#time variable variable"]:
        if not self.spreads:
            return coefficients.gamma[None]
        entries = self.spreads.target[:, :, None] * self.spreads.source[0][:, None, :]
        return coefficients.gamma + jnp.einsum("tk,kij->tij", self._spread_values(states)[0], entries)

    def with_variances(self, coefficients: Coefficients, steps: int) -> Coefficients:
        """With those variances that take a loop to find, for code that needs them more than once."""
        square = self.units[:, None] * self.units
        variance, paths = coefficients.gamma.T @ coefficients.gamma / square, self._standard(coefficients.paths)
        if self.constant_variance and coefficients.constant is None:
            constant = _implied_variances.constant(self.lags, paths, variance, self.exact, steps)
            return coefficients._replace(constant=constant * square)
        if self.stationary is not None and coefficients.inherited is None:
            inherited = _implied_variances.inherited(self.lags, paths, variance, self.stationary)
            return coefficients._replace(inherited=inherited * jnp.tile(square, (len(inherited) // self.size,) * 2))
        return coefficients

    def _standard(self, paths: Float[Array, "*lag target source"]) -> Float[Array, "*lag target source"]:
        """Paths between the variables in their units."""
        return paths * self.units / self.units[:, None]

    def variances(self, coefficients: Coefficients, states: States) -> Float[Array, "#time variable variable"]:
        """The covariance of the innovations at each time."""
        if self.constant_variance:
            return self.with_variances(coefficients, len(states)).constant  # type: ignore[return-value]
        gammas = self.gammas(coefficients, states)
        variances = jnp.swapaxes(gammas, 1, 2) @ gammas
        return variances if self.slack is None else variances + self.slack[:, :, None] * jnp.diag(self.units**2)

    def inherited(self, coefficients: Coefficients) -> Float[Array, "cell cell"] | None:
        """The covariance that a stationary past adds to the first innovations."""
        return None if self.stationary is None else self.with_variances(coefficients, 0).inherited

    def weighted_square(self, coefficients: Coefficients, states: States, multipliers: States) -> Scalar:
        """l'Vl, for the covariance V of all innovations."""
        if self.constant_variance:
            variances = self.variances(coefficients, states)
            return jnp.sum(multipliers[:, :, None] * variances * multipliers[:, None, :])
        scaled = multipliers @ coefficients.gamma.T
        if self.spreads:
            scaled += (self._spread_values(states)[0] * (multipliers @ self.spreads.source[0].T)) @ self.spreads.target
        result = jnp.sum(scaled**2 if self.slack is None else scaled**2 + self.slack * (multipliers * self.units) ** 2)
        if (inherited := self.inherited(coefficients)) is not None:
            first = multipliers.ravel()[: len(inherited)]
            result += first @ inherited @ first
        return result

    def moderated_logdet(self, coefficients: Coefficients, states: States) -> Scalar:
        """The part of log |det G| that moves with the states."""
        if not self.spreads:
            return jnp.zeros(())
        if self.triangular:
            values, diagonal = self._spread_values(states)
            return jnp.sum(jnp.log(jnp.abs(jnp.where(diagonal, values, 1.0))))
        gammas = self.gammas(coefficients, states) / self.units + jnp.diag(self.exact)
        return logdet(gammas) + len(states) * jnp.sum(jnp.where(self.exact, 0.0, jnp.log(self.units)))

    def log_jacobian(self, coefficients: Coefficients, states: States) -> Scalar:
        """log |det M|, which is 0 without loops."""
        steps = len(states)
        if self.loops == "none":
            return jnp.zeros(())
        if self.loops == "lagged":
            standard = coefficients._replace(paths=self._standard(coefficients.paths))
            return jnp.linalg.slogdet(self.matrix(standard, steps))[1]
        now = self.lags.index(0)
        matrix = jnp.eye(self.size) - coefficients.paths[now]
        if not self.slopes:
            return steps * logdet(self._standard(matrix))
        values = states @ self.slopes.column.T
        moderated = jnp.einsum("tk,ki,kj->tij", values, self.slopes.target, self.slopes.source[now])
        return logdet(self._standard(matrix - moderated))

    def moving_logdets(self, coefficients: Coefficients, states: States) -> Scalar:
        """The determinants in the negative log density that depend on the states."""
        result = self.moderated_logdet(coefficients, states)
        return result - self.log_jacobian(coefficients, states) if self.slopes else result

    def placing_logdets(self, coefficients: Coefficients, states: States) -> Scalar:
        """Those among them that help to place the mode."""
        if self.idle is None:
            return self.moving_logdets(coefficients, states)
        by_time = jax.vmap(lambda row: self.moving_logdets(coefficients, row[None]))(states)
        if self.spreads and self.triangular:
            values, diagonal = self._spread_values(states)
            idle = diagonal & (self.idle @ self.spreads.target.T > 0)
            by_time -= jnp.log(jnp.abs(jnp.where(idle, values, 1.0))).sum(1)
        return jnp.where(self.idle.all(1), 0.0, by_time).sum()

    def matrix(self, coefficients: Coefficients, steps: int) -> Float[Array, "cell cell"]:
        """M in full, time by time, without moderated paths."""
        parts = (
            jnp.kron(jnp.eye(steps, k=-lag), paths) for lag, paths in zip(self.lags, coefficients.paths, strict=True)
        )
        return jnp.eye(steps * self.size) - sum(parts)
