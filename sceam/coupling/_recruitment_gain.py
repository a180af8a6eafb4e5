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

    def __call__(self, values: Float[AnyArray, " element"], xp: Any = np) -> Float[AnyArray, " parameter"]:
        dsem = self.dsem
        coefficients = dsem._process.unpack(dsem._slots[1](self._of_graph(values, xp), xp))
        columns = np.array([dsem.variables.index(name) for name in self.columns])
        drivers = self.long_run.covariance(coefficients, xp).sum() - (coefficients.gamma[:, columns] ** 2).sum()
        gain = coefficients.mu[columns].sum() + drivers / 2
        return xp.where(np.arange(self.index.size) == self.place, gain, super().__call__(values, xp))

    def along(
        self, values: Float[np.ndarray, " element"], change: Float[np.ndarray, " element"]
    ) -> Float[np.ndarray, " parameter"]:
        result, slopes = self.direction(change), (self(values + STEP * change) - self(values - STEP * change))
        result[self.place] = np.nan_to_num(slopes[self.place] / (2 * STEP))
        return result


def without_gain(parameters: Gather) -> Gather:
    """For the likelihood, which does not read it."""
    return Gather(parameters.index, parameters.constant)
