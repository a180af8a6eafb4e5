"""One-step-ahead residuals of an assessment's data, by a filter over its random effects.

Each number's predictor is taken as linear in the random effects about their mode, as is each state's expected
value. They start with the normal distribution that they then have without the assessment's data, and each number in
turn updates its mean and variance, by its exact likelihood.
For a linear Gaussian model that is the Kalman filter. It takes no further search for a mode.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from ...compiler._forward_laplacian import jacobians
from ...compiler._recording import identical, nudged
from ...compiler._tracing import trace
from ...coupling._coupled import Coupled
from ...fitting._at_estimates import point_of
from ...fitting._result import Fit
from ...laplace._conditional import conditional_covariance
from ...laplace.uncertainty._curvature import STEP
from ._fitted_observations import Fitted, arguments_at, data_derivatives, fitted_parts
from ._sequences import STEPS

Root = Float[np.ndarray, "input z"]

# Precisions without the data, as shares of those with them. Below the first is rounding error: a flat prior.
_FLAT, _DIFFUSE = 1e-11, 1e-16


def _bend_of_priors(fit: Fit, model: Coupled) -> Float[np.ndarray, "input input"] | float:
    """The part of the Hessian of each `Prior` that would vanish if its value and its arguments were linear."""
    population, (values, inputs) = model._population, arguments_at(fit, model)
    here, there = (population.priors_at(values, one) for one in (inputs, nudged(inputs)))
    if not (names := [name for name in here if not identical(here[name], there[name])]):
        return 0.0

    def arguments(inputs: Array) -> dict[str, tuple]:
        priors = population._observe(values, inputs)[2]
        return eqx.filter({name: priors[name] for name in names}, eqx.is_inexact_array)

    def nll(moving: dict[str, tuple]) -> Array | float:
        weights = {name: model._data[name].weight if name in model._data else 1.0 for name in names}
        priors = eqx.combine(moving, {name: here[name] for name in names})
        return -sum(jnp.sum(weights[name] * one.log_prob(value)) for name, (value, one) in priors.items())

    def bend(inputs: Array) -> Array:
        slopes = jax.tree.leaves(jax.grad(nll)(arguments(inputs)))
        gradient = jax.grad(lambda at: sum(map(jnp.vdot, slopes, jax.tree.leaves(arguments(at)))), (0,))
        return jacobians(gradient, inputs)[0]

    return trace(bend, inputs).plainly(inputs)


def _without_data(fit: Fit, model: Coupled) -> tuple[Root, Float[np.ndarray, " z"], Float[np.ndarray, "z z"]]:
    """A root of the inputs' covariance, so that they are their mode plus root @ z; z's mean and root without data."""
    point = point_of(fit)
    covariance = conditional_covariance(point, model._places(model._population.years.size))
    # Eigenvectors of the correlations, so that inputs in very different units keep their digits.
    sds = np.sqrt(np.where(np.diagonal(covariance) > 0, np.diagonal(covariance), 1.0))
    values, vectors = np.linalg.eigh(covariance / np.outer(sds, sds))
    root = sds[:, None] * vectors[:, values > 1e-13] * np.sqrt(values[values > 1e-13])
    gradient, hessian = data_derivatives(model, point, linearised=True)
    hessian += _bend_of_priors(fit, model)
    precisions, turn = np.linalg.eigh(np.eye(root.shape[1]) - root.T @ hessian @ root)
    root, flat = root @ turn, precisions < _FLAT
    precisions = np.where(flat, _DIFFUSE, precisions)
    return root, np.where(flat, 0.0, gradient @ root / precisions), np.diag(precisions**-0.5)


@np.errstate(all="ignore")
def one_step_ahead(fit: Fit, model: Coupled, parts: list[Fitted], rng: np.random.Generator) -> list[pd.DataFrame]:
    """A table for each name. The order is by year, then as the assessment names them, then by bin."""
    steps = [STEPS[type(part.distribution)](part) for part in parts]
    root, mean, spread = _without_data(fit, model)
    values, inputs = arguments_at(fit, model)

    def predictors(move: Float[np.ndarray, " input"]) -> Float[np.ndarray, " step"]:
        observations, _ = model._population.observe(values, inputs + move, compiled=True)
        pairs = zip(steps, fitted_parts(model, observations), strict=True)
        return np.concatenate([one.predictors(part.distribution)[one.taken] for one, part in pairs])

    centres = np.concatenate([one.predictors(one.part.distribution)[one.taken] for one in steps])
    slopes = np.zeros((centres.size, mean.size))
    for column, direction in enumerate(root.T):
        slopes[:, column] = (predictors(STEP * direction) - predictors(-STEP * direction)) / (2 * STEP)

    cells = [(place, row, column) for place, one in enumerate(steps) for row, column in np.argwhere(one.taken)]
    results = [np.full((4, *one.taken.shape), np.nan) for one in steps]
    kept = [one.taken.copy() for one in steps]
    for step in np.argsort([steps[place].part.years[row] for place, row, _ in cells], kind="stable"):
        place, row, column = cells[step]
        loading = slopes[step] @ spread
        state, sd = centres[step] + slopes[step] @ mean, float(np.linalg.norm(loading))
        outcome = steps[place].observe(row, column, state, sd, rng.random())
        results[place][:, row, column] = outcome.predicted, outcome.residual, state, sd
        # A number that first pins down an effect with a flat prior has no prediction.
        kept[place][row, column] = not sd**2 * _FLAT > slopes[step] @ slopes[step]
        if sd > 0:
            # Potter's update of the root, which stays accurate however much the variance shrinks.
            along = spread @ loading / sd
            mean = mean + outcome.shift * along
            spread = spread - (1 - outcome.shrinkage) * np.outer(along, loading / sd)
    names = ("predicted", "residual", "state", "state_sd")
    return [
        one.part.table(**dict(zip(names, result, strict=True)))[keep.ravel()]
        for one, result, keep in zip(steps, results, kept, strict=True)
    ]
