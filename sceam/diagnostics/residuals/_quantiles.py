"""Quantile residuals: where a datum lies in its family's distribution, mixed over a normal state."""

import numpy as np
from scipy import special

from ...distributions._base import Distribution
from ...dsem._coefficients import distribution_of, mean_range
from ...dsem._dsem import DSEM
from ...dsem._families import Bernoulli, Poisson, Tweedie
from ...dsem._process import Coefficients

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_REACH = 10.0  # in standard deviations of the state
SMALLEST = 1e-15  # what is left of 1 - p beyond this is rounding error


def nodes_about(step: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for a standard normal, crowded about `step`, where a precise datum's cdf drops."""
    widths = 3.0 ** -np.arange(9)
    edges = np.concatenate([np.arange(-_REACH, _REACH + 1), step - widths, [step], step + widths])
    edges = np.unique(np.clip(edges, -_REACH, _REACH))
    half = np.diff(edges)[:, None] / 2
    nodes = edges[:-1, None] + half * (1 + _NODES)
    weights = half * _WEIGHTS * np.exp(-(nodes**2) / 2)
    return nodes.ravel(), weights.ravel() / weights.sum()


def quantile_residual(
    dsem: DSEM, coefficients: Coefficients, cell: tuple[int, int], state: float, sd: float, uniform: float
) -> float:
    """The standard normal quantile of the datum in a cell whose state is normal with mean `state` and `sd`.

    Where the datum's own value has a probability, `uniform` picks a point within it.
    """
    row, column = cell
    family, value = dsem._families[dsem.variables[column]], dsem._values[cell]
    if family.is_gaussian:
        noise = dsem._known_sd[cell] + abs(np.asarray(coefficients.dispersions)[0, column])
        with np.errstate(divide="ignore", invalid="ignore"):
            return float((dsem._observations.centres[cell] - state) / np.hypot(sd, noise))

    nodes, weights = nodes_about((family.rough_states(np.array([value]))[0] - state) / sd if sd > 0 else 0.0)
    least, most = mean_range(family)
    with np.errstate(over="ignore", divide="ignore"):
        # An identity link lets the normal's tail leave the range of the mean.
        means = np.clip(family.mean(state + sd * nodes, np), least, min(most, 1e100))
        distribution: Distribution = distribution_of(dsem, coefficients, column, row, means)
        probability = weights @ distribution.cdf(value)
        if isinstance(family, Poisson | Bernoulli) or (isinstance(family, Tweedie) and value == 0):
            below = weights @ distribution.cdf(value - 1)
            probability = below + uniform * (probability - below)
    return float(special.ndtri(np.clip(probability, SMALLEST, 1 - SMALLEST)))
