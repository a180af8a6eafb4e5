"""Distributions for observations and priors: each has a log density, sampling and, if scalar, a cdf."""

from ._base import Distribution
from ._compositions import DirichletMultinomial, LogisticNormal, Multinomial
from ._continuous import Beta, Gamma, LogNormal, Normal
from ._discrete import Bernoulli, Poisson
from ._multivariate import MultivariateNormal, ar1_correlation, unstructured_correlation
from ._tweedie import Tweedie

__all__ = [
    "Bernoulli",
    "Beta",
    "DirichletMultinomial",
    "Distribution",
    "Gamma",
    "LogNormal",
    "LogisticNormal",
    "Multinomial",
    "MultivariateNormal",
    "Normal",
    "Poisson",
    "Tweedie",
    "ar1_correlation",
    "unstructured_correlation",
]
