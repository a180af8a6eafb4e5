# The public names. Each is imported when it is first used.
from . import cli, distributions, io, plots
from ._errors import ConvergenceWarning, InputError
from .coupling._contract import Assessment, Observation, Prediction, Prior, Process, Target
from .coupling._coupled import couple
from .dsem._builders import dfa_graph, replicate_graph, var_graph
from .dsem._dsem import DSEM
from .dsem._equations import equations_graph
from .dsem._families import Bernoulli, Fixed, Gamma, LogNormal, Normal, Poisson, Tweedie
from .io import load, read_series, yearly
from .laplace._model import Model
from .laplace._parameter import Parameter
from .report import write_report
from .results._adjustment import backdoor_sets, frontdoor_sets
from .results._compare import compare
from .results._conditional_aic import conditional_aic
from .results._fit import Fit
from .results._fitting import fit
from .results._pearson import francis_weights
from .results._prediction import predict
from .results._residuals import residuals
from .results._simulate import simulate
from .results._total_effects import total_effects
from .results._variance_partition import variance_explained, variance_partition
from .studies._d_separation import d_separation
from .studies._forecast import forecast
from .studies._hindcast import hindcast
from .studies._jitter import jitter
from .studies._laplace_check import laplace_check
from .studies._mcmc import mcmc
from .studies._profile import profile
from .studies._retrospective import retrospective
from .studies._self_test import self_test
from .studies._stepwise import stepwise

__all__ = [
    "DSEM",
    "Assessment",
    "Bernoulli",
    "ConvergenceWarning",
    "Fit",
    "Fixed",
    "Gamma",
    "InputError",
    "LogNormal",
    "Model",
    "Normal",
    "Observation",
    "Parameter",
    "Poisson",
    "Prediction",
    "Prior",
    "Process",
    "Target",
    "Tweedie",
    "backdoor_sets",
    "cli",
    "compare",
    "conditional_aic",
    "couple",
    "d_separation",
    "dfa_graph",
    "distributions",
    "equations_graph",
    "fit",
    "forecast",
    "francis_weights",
    "frontdoor_sets",
    "hindcast",
    "io",
    "jitter",
    "laplace_check",
    "load",
    "mcmc",
    "plots",
    "predict",
    "profile",
    "read_series",
    "replicate_graph",
    "residuals",
    "retrospective",
    "self_test",
    "simulate",
    "stepwise",
    "total_effects",
    "var_graph",
    "variance_explained",
    "variance_partition",
    "write_report",
    "yearly",
]
