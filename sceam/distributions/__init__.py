"""Distributions for observations and priors: each has a log density, sampling and, if scalar, a cdf."""

from ._base import Distribution
from ._compositions import Multinomial
from ._continuous import Normal

__all__ = ["Distribution", "Multinomial", "Normal"]
