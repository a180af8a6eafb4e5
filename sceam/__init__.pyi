# The public names. Each is imported when it is first used.
from . import cli, distributions, io, plots, rules
from ._errors import ConvergenceWarning, InputError
from .causal._adjustment import backdoor_sets, frontdoor_sets
from .causal._d_separation import d_separation
from .causal._stepwise import stepwise
from .causal._total_effects import total_effects
from .causal._variance_partition import variance_explained, variance_partition
from .coupling._contract import Assessment
from .coupling._coupled import couple
from .coupling._dynamics import Dynamics
from .coupling._prediction import Observation, Prediction, Prior, Target
from .coupling._processes import Process, State
from .diagnostics._compare import compare
from .diagnostics._conditional_aic import conditional_aic
from .diagnostics._derived_means import derived_means
from .diagnostics._jitter import jitter
from .diagnostics._laplace_check import laplace_check
from .diagnostics._profile import profile
from .diagnostics.peels._leave_out import leave_out
from .diagnostics.peels._retrospective import retrospective
from .diagnostics.placebo._placebo import placebo
from .diagnostics.residuals._pearson import francis_weights
from .diagnostics.residuals._residuals import residuals
from .dsem._dsem import DSEM
from .dsem._families import Bernoulli, Fixed, Gamma, LogNormal, Normal, Poisson, Tweedie
from .dsem.notation._builders import dfa_graph, replicate_graph, var_graph
from .dsem.notation._equations import equations_graph
from .fitting._fit import fit
from .fitting._result import Fit
from .forecasting._forecast import forecast
from .forecasting._hindcast import hindcast
from .io import load, read_series, yearly
from .laplace._model import Model
from .laplace.terms._declaration import Parameter
from .management._basis import Basis
from .management._catch_options import catch_options
from .management._status import reference_points, status
from .management.loop._procedure import Procedure
from .management.loop._study import mse
from .posterior._sampler import mcmc
from .report import write_report
from .simulation._predict import predict
from .simulation._simulate import simulate
from .simulation.self_test._study import self_test

__all__ = [
    "DSEM",
    "Assessment",
    "Basis",
    "Bernoulli",
    "ConvergenceWarning",
    "Dynamics",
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
    "Procedure",
    "Process",
    "State",
    "Target",
    "Tweedie",
    "backdoor_sets",
    "catch_options",
    "cli",
    "compare",
    "conditional_aic",
    "couple",
    "d_separation",
    "derived_means",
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
    "leave_out",
    "load",
    "mcmc",
    "mse",
    "placebo",
    "plots",
    "predict",
    "profile",
    "read_series",
    "reference_points",
    "replicate_graph",
    "residuals",
    "retrospective",
    "rules",
    "self_test",
    "simulate",
    "status",
    "stepwise",
    "total_effects",
    "var_graph",
    "variance_explained",
    "variance_partition",
    "write_report",
    "yearly",
]
