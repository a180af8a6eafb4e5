"""Distributions for observations and priors: each has a log density, sampling and, if scalar, a cdf."""

from ._base import Distribution
from ._compositions import Multinomial
from ._continuous import Beta, Gamma, LogNormal, Normal
from ._discrete import Bernoulli, Poisson
from ._tweedie import Tweedie

__all__ = [
    "Bernoulli",
    "Beta",
    "Distribution",
    "Gamma",
    "LogNormal",
    "Multinomial",
    "Normal",
    "Poisson",
    "Tweedie",
]
