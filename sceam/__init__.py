"""Ecosystem-linked fish stock assessment. Importing sceam switches JAX to float64."""

import jax

jax.config.update("jax_enable_x64", True)

from . import distributions
from ._errors import ConvergenceWarning, InputError
from .coupling._contract import Assessment, Observation, Prediction, Prior, Process
from .laplace._parameter import Parameter
