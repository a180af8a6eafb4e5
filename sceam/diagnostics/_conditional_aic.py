"""Conditional AIC: how well a model would predict new data about the same states."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._errors import InputError, listed
from ..compiler._tracing import trace
from ..coupling._coupled import Coupled
from ..dsem._coefficients import coefficients_at
from ..dsem._dsem import DSEM
from ..dsem._families import Fixed
from ..dsem._parameters import measurement_deviations
from ..fitting._at_estimates import estimates, point_of
from ..fitting._fit_arguments import check_fit
from ..fitting._result import Fit
from ..fitting._tables import dsem_of
from ..laplace._conditional import conditional_covariance
from ..laplace.marginal._structure import Point
from .residuals._fitted_observations import data_derivatives


@dataclasses.dataclass(frozen=True)
class ConditionalAIC:
    """The result of `sceam.conditional_aic`.

    Attributes:
        caic: 2 nll + 2 (n_fixed + edf).
        edf: The effective degrees of freedom of the random effects.
        n_fixed: The number of estimated parameters.
        nll: The negative log density of the data, given the fitted states.
    """

    caic: float
    edf: float
    n_fixed: int
    nll: float


def _of_dsem(fit: Fit, dsem: DSEM, point: Point) -> tuple[float, float]:
    """The nll of a DSEM's data, and their leverage: each state's variance times its datum's curvature."""
    coefficients, cells = coefficients_at(dsem, estimates(fit)), dsem._layout.cells

    def terms(states: Array) -> tuple[Array, Array]:
        nll = jax.value_and_grad(lambda at: dsem._observations.nll(coefficients, at))
        (value, _), (_, curvature) = jax.jvp(nll, (states,), (jnp.ones_like(states),))
        return value, curvature

    value, curvature = trace(terms, point.states[cells]).plainly(point.states[cells])
    return float(value), float(np.sum(curvature * point.variances[cells]))


def _of_assessment(fit: Fit, model: Coupled, point: Point) -> tuple[float, float]:
    """The same for an assessment."""
    covariance = conditional_covariance(point, model._places(model._population.years.size))
    edf = np.vdot(data_derivatives(model, point)[1], covariance)
    return float(fit.components[model._population.observed].sum()), float(edf)


def conditional_aic(fit: Fit) -> ConditionalAIC:
    """The conditional AIC, with the effective degrees of freedom of the random effects.

    It scores the data that have observation error, an assessment's included. `Fixed` data are conditioned on,
    like the covariates of a regression, so compare only fits with the same data in the same roles. Every
    estimated parameter counts, even one that describes `Fixed` columns alone.

    Args:
        fit: The result of `sceam.fit`.

    Returns:
        An object with `caic` and the effective degrees of freedom, `edf`.

    Example:
        sceam.conditional_aic(fit).caic
    """
    check_fit(fit, "conditional_aic")
    model, dsem = fit.model, dsem_of(fit.model)
    if not dsem and not isinstance(model, Coupled):
        raise InputError(
            "A Model does not say which of its terms are data, so it has no conditional AIC. Use fit.aic, "
            "or write it as an Assessment."
        )
    if dsem:
        observed = {name: one for name, one in dsem._families.items() if dsem.data[name].notna().any()}
        if model is dsem and all(isinstance(family, Fixed) for family in observed.values()):
            raise InputError(
                "Conditional AIC scores data given their states, but Fixed data are their states. Use "
                "fit.aic, or give a column observation error, as with sceam.Normal(sd=0.1)."
            )
        known = estimates(fit)
        if exact := [n for n in measurement_deviations(observed) if n in fit.zero_variances or not known[n]]:
            raise InputError(
                f"{listed(exact)} is zero, so the density of the data given the states is unbounded. Fix it "
                "at a plausible value with sceam.Normal(sd=...), or use fit.aic."
            )
    point = point_of(fit)
    parts = [_of_dsem(fit, dsem, point)] if dsem else []
    if isinstance(model, Coupled):
        parts.append(_of_assessment(fit, model, point))
    nll, edf = map(sum, zip(*parts, strict=True))
    return ConditionalAIC(2 * nll + 2 * (fit.n_fixed + edf), edf, fit.n_fixed, nll)
