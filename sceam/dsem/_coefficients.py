"""A DSEM's coefficients and distributions at given parameters, in NumPy."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Array, Float

from ..compiler._programs import Program
from ..distributions import Distribution
from ._dsem import DSEM
from ._families import Bernoulli, Family, Fixed, Gamma, LogNormal, Normal
from ._process import Coefficients, GraphProcess, States


@Program
def innovation_covariances(
    process: GraphProcess, coefficients: Coefficients, states: States
) -> tuple[Float[Array, "#time variable variable"], Float[Array, "cell cell"] | None]:
    return process.variances(coefficients, states), process.inherited(coefficients)


def mean_range(family: Family) -> tuple[float, float]:
    """The least and the greatest mean that a family can have."""
    least = np.finfo(float).tiny if isinstance(family, Gamma | LogNormal) else 0.0
    most = 1.0 if isinstance(family, Bernoulli) else np.inf
    return -np.inf if isinstance(family, Fixed | Normal) else least, most


def distribution_of(
    dsem: DSEM, coefficients: Coefficients, column: int, rows: np.ndarray | int, means: np.ndarray
) -> Distribution:
    """The distribution of a column's data in some rows, given their means."""
    first, second = np.asarray(coefficients.dispersions)[:, column]
    family = dsem._families[dsem.variables[column]]
    return family.distribution(means, abs(first) + dsem._known_sd[rows, column], second)


def coefficients_at(dsem: DSEM, values: Mapping[str, float | np.ndarray]) -> Coefficients:
    """The coefficients in NumPy, from the parameters and any integrated means by name."""
    table, fill = dsem._slots
    return dsem._process.unpack(fill(np.array([values[name] for name in table.labels], dtype=float)))
