"""Coordinates for a sampler: without bounds, and standard normal where the Laplace fit is right."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float, PyTree

from ..compiler._options import safe_options
from ..fitting._result import Fit
from ..laplace.search._quasi_newton import bounds
from ..laplace.terms._parameter_table import Free, tabulate
from ..linalg._definite import positive_definite

Position = Float[Array, " coordinate"]

_MOST_DENSE = 4000  # random effects; more are left to the sampler's own adaptation, which needs no matrix


class _Bounds(NamedTuple):
    lower: Free
    upper: Free

    def apply(self, unbounded: Any, xp: Any = jnp) -> tuple[Any, Any]:
        """The parameters, and the log of the derivative of each."""
        below, above = np.isfinite(self.lower), np.isfinite(self.upper)
        edge = np.where(below, self.lower, np.where(above, self.upper, 0.0))
        width = np.where(below & above, self.upper, 1.0) - np.where(below & above, self.lower, 0.0)
        crowding = (below & above) * xp.logaddexp(0.0, unbounded)  # turns the exponential into a logistic curve
        exponent = np.log(width) + (below | above) * unbounded - crowding
        bounded = edge + np.where(below, 1.0, -1.0) * xp.exp(exponent)
        return xp.where(below | above, bounded, unbounded), exponent - crowding

    @np.errstate(all="ignore")
    def undo(self, free: Free) -> Free:
        below, above = np.isfinite(self.lower), np.isfinite(self.upper)
        up, down = np.log(free - self.lower), np.log(self.upper - free)
        return np.select([below & above, below, above], [up - down, up, down], free)


class Whitening:
    """A position holds the estimated parameters and then, unless they are integrated out, the random effects."""

    def __init__(self, fit: Fit, integrated: bool) -> None:
        self.model, self._integrated, table, estimate = fit.model, integrated, fit.model._table, fit._estimate
        lower, upper = bounds(table)
        # The likelihood is the same for either sign of a standard deviation, so one sign stands for both.
        positive = np.isin(table.names, [name for name, *_ in self.model._problem.deviations])
        self._bounds = _Bounds(np.where(positive, np.maximum(lower, 0.0), lower), upper)

        assert estimate.curvature is not None
        root = estimate.root[table.free]
        covariance = root @ root.T + np.diag(~root.any(axis=1) / np.abs(np.diagonal(estimate.curvature)))
        # An estimate on or near a bound moves inside it, by about what the posterior would.
        margin = np.minimum(np.sqrt(np.diagonal(covariance)) / 2, (upper - self._bounds.lower) / 4)
        self._free = np.clip(estimate.values[table.free], self._bounds.lower + margin, upper - margin)
        self._centre = self._bounds.undo(self._free)
        slopes = np.exp(self._bounds.apply(self._centre, np)[1])
        self._root = np.linalg.cholesky(covariance) / slopes[:, None]

        self.random = tabulate(None if integrated else fit.random_effects, "random_effects")
        self._dense = self._conditional() if 0 < self.random.start.size <= _MOST_DENSE else None
        self.size = self._free.size + self.random.start.size

    def _trees(self, free: Array, effects: Array) -> tuple[PyTree, PyTree]:
        table = self.model._table
        return table.unflatten(table.expand(free, jnp)), self.random.unflatten(effects)

    def _conditional(self) -> tuple[Float[np.ndarray, "effect free"], Float[np.ndarray, "effect effect"]]:
        """How the mode of the random effects follows the parameters, and a root of their covariance given those."""
        count, point = self._free.size, np.append(self._free, self.random.start)
        slope = jax.grad(lambda both: self.model._joint_nll(*self._trees(both[:count], both[count:])))

        def rows(point: Array) -> Array:
            units = jnp.eye(point.size - count, point.size, count)
            return jax.lax.map(lambda unit: jax.jvp(slope, (point,), (unit,))[1], units)

        cross, own = np.split(np.asarray(jax.jit(rows, compiler_options=safe_options())(point)), [count], axis=1)
        size = np.where(np.diagonal(own) > 0, np.abs(np.diagonal(own)), 1.0) ** -0.5
        factor = np.linalg.cholesky(positive_definite((own + own.T) / 2, size))
        spread = scipy.linalg.solve_triangular(factor.T, np.eye(len(own)))
        return -spread @ (spread.T @ np.nan_to_num(cross)), spread

    def __call__(self, position: Position) -> tuple[PyTree, PyTree, Float[Array, ""]]:
        """The parameters, the random effects, and the log of the map's Jacobian, less a constant."""
        free, logs = self._bounds.apply(self._centre + self._root @ position[: self._free.size])
        moved = position[self._free.size :]
        if self._dense:
            follow, spread = self._dense
            moved = follow @ (free - self._free) + spread @ moved
        return *self._trees(free, self.random.start + moved), logs.sum()

    def log_density(self, position: Position) -> Float[Array, ""]:
        params, effects, jacobian = self(position)
        nll = self.model._marginal_nll(params) if self._integrated else self.model._joint_nll(params, effects)
        return jacobian - nll
