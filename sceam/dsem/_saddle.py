"""A DSEM as the engine's band: states and multipliers, block by block in time.

With a multiplier l for each innovation r, the process density becomes l'r - l'Vl/2. No variance is inverted, so
a variance of 0, whether fixed or estimated, needs no special case and loses no precision.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..laplace._band import Band, Cells, Parameters, Scalar
from ._observations import Observations
from ._process import Coefficients, Process, States


class Saddle(Band):
    """A block holds `reach` consecutive times of one group of variables: their unknowns, then their multipliers.

    The variables come group by group, in groups of equal size that no arrow joins.
    """

    process: Process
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

    def dual(self) -> Bool[np.ndarray, " cell"]:
        return np.repeat([False, True], self.shape[1] // 2)

    def by_time(
        self, cells: Cells
    ) -> tuple[Float[Array, "padded variable"], Float[Array, "padded variable"]]:
        """Unknowns and multipliers as tables, which run on to the end of the last block."""
        half, width = self.shape[1] // 2, self.process.size // self.groups

        def table(part: Cells) -> Float[Array, "padded variable"]:
            # XLA can miscompile a transposition with axes of length 1, so one group gets none.
            part = part.reshape(self.groups, -1, width).swapaxes(0, 1) if self.groups > 1 else part
            return part.reshape(-1, self.process.size)

        return table(cells[:, :half]), table(cells[:, half:])

    def _coefficients(self, parameters: Parameters, shared: Float[Array, " shared"]) -> Coefficients:
        coefficients = self.process.unpack(parameters)
        return (
            coefficients._replace(mu=coefficients.mu + shared @ self.integrated)
            if shared.size
            else coefficients
        )

    def _moving_logdets(self, coefficients: Coefficients, states: States) -> Scalar:
        """The determinants that depend on the states, and so help to place the mode."""
        result = self.process.moderated_logdet(coefficients, states)
        return result - self.process.log_jacobian(coefficients, states) if self.process.slopes else result

    def lagrangian(self, parameters: Parameters, cells: Cells, shared: Float[Array, " shared"]) -> Scalar:
        coefficients, tables = self._coefficients(parameters, shared), self.by_time(cells)
        unknowns, multipliers = (table[: self.steps] for table in tables)
        states = self.observations.states(coefficients, unknowns)
        value = jnp.sum(multipliers * self.process.residuals(coefficients, states))
        value -= self.process.weighted_square(coefficients, states, multipliers) / 2
        value += self.observations.standardised_nll(coefficients, states, unknowns)
        if self.steps % self.reach:
            # The cells past the last time are standard normal, and integrate to 1.
            unknowns, multipliers = (table[self.steps :] for table in tables)
            value += jnp.sum(multipliers * (unknowns - multipliers / 2))
        return value + self._moving_logdets(coefficients, states)

    def offset(self, parameters: Parameters, cells: Cells) -> Scalar:
        coefficients = self.process.unpack(parameters)
        states = self.observations.states(coefficients, self.by_time(cells)[0][: self.steps])
        # The saddle's Hessian already holds det V, which the Lagrangian must not count a second time.
        value = -self.process.moderated_logdet(coefficients, states)
        return value if self.process.slopes else value - self.process.log_jacobian(coefficients, states)

    def states(self, parameters: Parameters, cells: Cells) -> Cells:
        unknowns, _ = self.by_time(cells)
        states = self.observations.states(self.process.unpack(parameters), unknowns[: self.steps])
        states = jnp.pad(states, ((0, len(unknowns) - self.steps), (0, 0)))
        if self.groups > 1:
            states = states.reshape(len(states), self.groups, -1).swapaxes(0, 1)
        return jnp.pad(states.reshape(len(cells), -1), ((0, 0), (0, self.shape[1] // 2)))
