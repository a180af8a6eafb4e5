"""What a graph adds to log recruitment in the long run, for the reference points that an assessment derives."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from ..compiler._programs import AnyArray
from ..dsem._dsem import DSEM
from ..dsem._long_run import LongRun
from ..dsem._process import Coefficients
from ..laplace.terms._parameter_table import Table
from ..laplace.terms._problem import Gather
from ..laplace.uncertainty._curvature import STEP


@dataclasses.dataclass(frozen=True, eq=False)
class WithGain(Gather):
    """An assessment's parameters, with the gain at `place`: the columns' mean, and half their drivers' variance.

    It is NaN if the columns have no long run, or a mean that is integrated out and so is no parameter.
    """

    _: dataclasses.KW_ONLY
    place: int
    dsem: DSEM
    table: Table
    columns: Sequence[str]
    long_run: LongRun

    @functools.cached_property
    def _of_graph(self) -> Gather:
        return Gather(np.array([self.table.elements.get(name, -1) for name in self.dsem._slots[0].labels]), np.nan)

    def _coefficients(self, values: Float[AnyArray, " element"], xp: Any = np) -> Coefficients:
        return self.dsem._process.unpack(self.dsem._slots[1](self._of_graph(values, xp), xp))

    def _gain(self, coefficients: Coefficients, variance: Any) -> Any:
        """From the variance of the columns' sum."""
        columns = np.array([self.dsem.variables.index(name) for name in self.columns])
        return coefficients.mu[columns].sum() + (variance - (coefficients.gamma[:, columns] ** 2).sum()) / 2

    def __call__(self, values: Float[AnyArray, " element"], xp: Any = np) -> Float[AnyArray, " parameter"]:
        coefficients = self._coefficients(values, xp)
        gain = self._gain(coefficients, self.long_run.covariance(coefficients, xp).sum())
        return xp.where(np.arange(self.index.size) == self.place, gain, super().__call__(values, xp))

    def along(
        self, values: Float[np.ndarray, " element"], changes: Float[np.ndarray, "change element"]
    ) -> Float[np.ndarray, "change parameter"]:
        result, variance = super().along(values, changes), self.long_run.variance_near(self._coefficients(values))
        for row in np.flatnonzero(self._of_graph.along(values, changes).any(axis=1)):
            above, below = (self._coefficients(values + step * changes[row]) for step in (STEP, -STEP))
            slope = (self._gain(above, variance(above)) - self._gain(below, variance(below))) / (2 * STEP)
            result[row, self.place] = np.nan_to_num(slope)
        return result


def without_gain(parameters: Gather) -> Gather:
    """For the likelihood, which does not read it."""
    return Gather(parameters.index, parameters.constant)
