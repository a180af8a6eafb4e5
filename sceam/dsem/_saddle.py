"""A DSEM as the engine's band: states and multipliers, block by block in time.

With a multiplier l for each innovation r, the process density becomes l'r - l'Vl/2. No variance is inverted, so
a variance of 0, whether fixed or estimated, needs no special case and loses no precision.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..laplace.terms._band import Band, Cells, Parameters, Scalar
from ..linalg._block_tridiagonal import Blocks, Corners
from . import _hessian
from ._observations import Observations
from ._process import Coefficients, GraphProcess


class Saddle(Band):
    """A block holds `reach` consecutive times of one group of variables: for each, unknowns then multipliers.

    The variables come group by group, in groups of equal size that no arrow joins.
    """

    process: GraphProcess
    observations: Observations
    integrated: Float[np.ndarray, "shared variable"]  # picks the columns whose means are random effects
    groups: int = eqx.field(static=True)

    @property
    def reach(self) -> int:
        return max(map(abs, self.process.lags))

    @property
    def steps(self) -> int:
        return len(self.observations.centres)

    @property
    def shape(self) -> tuple[int, int]:
        return self.groups * -(-self.steps // self.reach), 2 * self.reach * self.process.size // self.groups

    @property
    def quadratic(self) -> bool:
        return not (self.process.slopes or self.process.spreads or self.observations.others)

    @property
    def restores(self) -> bool:
        return self.process.spreads is not None

    def dual(self) -> Bool[np.ndarray, " cell"]:
        return np.tile(np.repeat([False, True], self.process.size // self.groups), self.reach)

    def units(self, xp: Any = jnp) -> Cells:
        units = xp.asarray(self.process.units)
        primal = xp.where(xp.asarray(self.observations.gaussian), 1.0, units)
        tables = (primal, xp.broadcast_to(1 / units, primal.shape))
        cells = self._as_cells(tables[0], False, xp) + self._as_cells(tables[1], True, xp)
        return xp.where(cells > 0, cells, 1.0)

    def by_time(self, cells: Cells) -> tuple[Float[Array, "padded variable"], Float[Array, "padded variable"]]:
        """Unknowns and multipliers as tables, which run on to the end of the last block."""
        width = self.process.size // self.groups
        cells = cells.reshape(-1, 2 * width)

        def table(part: Cells) -> Float[Array, "padded variable"]:
            # XLA can miscompile a transposition with axes of length 1, so one group gets none.
            part = part.reshape(self.groups, -1, width).swapaxes(0, 1) if self.groups > 1 else part
            return part.reshape(-1, self.process.size)

        return table(cells[:, :width]), table(cells[:, width:])

    def prepare(self, parameters: Parameters) -> Coefficients:
        return self.process.with_variances(self.process.unpack(parameters), self.steps)

    def _with_means(self, coefficients: Coefficients, shared: Float[Array, " shared"]) -> Coefficients:
        return coefficients._replace(mu=coefficients.mu + shared @ self.integrated) if shared.size else coefficients

    def lagrangian(self, coefficients: Coefficients, cells: Cells, shared: Float[Array, " shared"]) -> Scalar:
        coefficients, tables = self._with_means(coefficients, shared), self.by_time(cells)
        unknowns, multipliers = (table[: self.steps] for table in tables)
        states = self.observations.states(coefficients, unknowns)
        value = jnp.sum(multipliers * self.process.residuals(coefficients, states))
        value -= self.process.weighted_square(coefficients, states, multipliers) / 2
        value += self.observations.standardised_nll(coefficients, states, unknowns)
        if self.steps % self.reach:
            # The cells past the last time are standard normal, and integrate to 1.
            unknowns, multipliers = (table[self.steps :] for table in tables)
            value += jnp.sum(multipliers * (unknowns - multipliers / 2))
        return value + self.process.placing_logdets(coefficients, states)

    def blocks(
        self, coefficients: Coefficients, cells: Cells, shared: Float[Array, " shared"]
    ) -> tuple[Blocks, Corners]:
        coefficients = self._with_means(coefficients, shared)
        unknowns, multipliers = (table[: self.steps] for table in self.by_time(cells))
        states = self.observations.states(coefficients, unknowns)
        halves = _hessian.by_lag(self.process, coefficients, states, multipliers)
        halves = _hessian.with_observations(halves, self.observations, coefficients, unknowns, self.groups)
        return _hessian.in_blocks(halves, self.process.inherited(coefficients), self.reach)

    def offset(self, coefficients: Coefficients, cells: Cells) -> Scalar:
        states = self.observations.states(coefficients, self.by_time(cells)[0][: self.steps])
        # The saddle's Hessian already holds det V, which the Lagrangian must not count a second time.
        value = self.observations.normalisers(coefficients) - self.process.moderated_logdet(coefficients, states)
        if self.process.idle is not None:
            value += self.process.moving_logdets(coefficients, states)
            value -= self.process.placing_logdets(coefficients, states)
        return value if self.process.slopes else value - self.process.log_jacobian(coefficients, states)

    def states(self, coefficients: Coefficients, cells: Cells) -> Cells:
        unknowns = self.by_time(cells)[0][: self.steps]
        return self._as_cells(self.observations.states(coefficients, unknowns), dual=False)

    def restore(self, coefficients: Coefficients, cells: Cells, shared: Float[Array, " shared"]) -> Cells:
        assert self.process.spreads
        coefficients = self._with_means(coefficients, shared)
        unknowns, multipliers = (table[: self.steps] for table in self.by_time(cells))
        states = self.observations.states(coefficients, unknowns)
        square = jax.grad(functools.partial(self.process.weighted_square, coefficients, states))
        excess = self.process.residuals(coefficients, states) - square(multipliers) / 2
        moving = self.process.spreads.source[0].any(axis=0)
        units = self.process.units
        variances = self.process.variances(coefficients, states) / (units[:, None] * units)
        variances = jnp.where(moving[:, None] & moving, variances, np.eye(moving.size))
        change = jnp.linalg.solve(variances, (excess * moving / units)[..., None])[..., 0] / units
        return cells + self._as_cells(change, dual=True)

    def _as_cells(self, table: Float[Array, "time variable"], dual: bool, xp: Any = jnp) -> Cells:
        """The inverse of `by_time` for one of its tables, with zeros for the other."""
        width = self.process.size // self.groups
        table = xp.pad(table, ((0, -self.steps % self.reach), (0, 0)))
        if self.groups > 1:
            table = table.reshape(len(table), self.groups, width).swapaxes(0, 1)
        return xp.pad(table.reshape(-1, width), ((0, 0), (width, 0) if dual else (0, width))).reshape(self.shape)
