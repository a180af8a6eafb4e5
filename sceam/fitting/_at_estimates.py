"""Back from a fit to the engine: its own point, and other data at its parameters."""

import dataclasses

import numpy as np

from .._errors import InputError, listed
from ..coupling._coupled import Coupled
from ..dsem._masking import pruned
from ..laplace import _conditional
from ..laplace._model import BaseModel
from ..laplace.marginal._choice import evaluate
from ..laplace.marginal._structure import Point
from ..laplace.terms._parameter_table import Vector
from ..linalg._square_roots import signed_roots
from ._result import Fit
from ._tables import dsem_of
from ._variants import with_plain_means


def point_of(fit: Fit) -> Point:
    """The engine's point at the estimates."""
    point = _conditional.point_of(fit.model._problem, fit._estimate)
    if not point.mode.found:
        raise InputError("The states have no mode at this fit's parameters. See fit.message, and fit again.")
    return point


def has_errors(fit: Fit) -> bool:
    """Whether the fit knows the uncertainty of its parameters."""
    return bool(np.isfinite(fit._estimate.root).all())


def mean_places(model: BaseModel) -> dict[str, int]:
    """Where each mean that REML integrates out lies among the engine's states."""
    dsem = dsem_of(model)
    return dsem._mean_places if dsem else {}


def estimates(fit: Fit) -> dict[str, float]:
    """Every parameter by label, with the means that REML integrates out."""
    estimate = fit._estimate
    means = {name: estimate.states[place] for name, place in mean_places(fit.model).items()}
    return dict(zip(estimate.labels, estimate.values, strict=True)) | means


def values_for(fit: Fit, model: BaseModel) -> Vector:
    """The fit's estimates of another model's parameters."""
    known = estimates(fit)
    if missing := [name for name in model._table.labels if name not in known]:
        raise InputError(f"The fit has no estimate of {listed(missing)}. Fit the changed model instead.")
    return np.array([known[name] for name in model._table.labels], dtype=float)


def linked_cells(model: BaseModel) -> np.ndarray:
    """Which cells of the DSEM inform the likelihood of an assessment's data."""
    dsem = dsem_of(model)
    assert dsem is not None
    return model._informed_cells() if isinstance(model, Coupled) else np.zeros(dsem._values.shape, dtype=bool)


def _root_for(fit: Fit, model: BaseModel) -> _conditional.Root:
    root, places = fit._estimate.root, np.array(list(mean_places(fit.model).values()), dtype=int)
    if places.size:
        # Integrated means move with the parameters, and have an error of their own besides.
        point = point_of(fit)
        own = signed_roots(_conditional.conditional_covariance(point, places))[0]
        moves = _conditional.state_response(point, root)[places]
        root = np.block([[root, np.zeros((len(root), places.size))], [moves, own]])
    row = {name: place for place, name in enumerate(estimates(fit))}
    return root[[row[name] for name in model._table.labels]]


def solve_at(fit: Fit, model: BaseModel, std_errors: bool = True) -> Fit:
    """A changed model, with other data or more times, at a fit's parameters and without refitting.

    The result's states and derived quantities have errors that include the fit's parameter uncertainty. Means
    that REML integrated out are held too, so the result's model has them as parameters.
    """
    model = with_plain_means(model)
    point = _point_at(fit, model)
    root = _root_for(fit, model) if std_errors and has_errors(fit) else None
    return dataclasses.replace(fit, model=model, _estimate=_conditional.estimate_at(point, root, fit._estimate))


def _point_at(fit: Fit, model: BaseModel) -> Point:
    values = values_for(fit, model)
    problem = _conditional.holding(model._problem, values)
    dsem, fitted = dsem_of(model), dsem_of(fit.model)
    if dsem and fitted:
        problem = pruned(problem, dsem, linked_cells(model), fitted, linked_cells(fit.model))
    # The fit's own mode is the best start, where the unknowns mean the same.
    alike = problem.start.shape == fit._estimate.unknowns.shape
    for start in (np.array(fit._estimate.unknowns), None) if alike else (None,):
        point = evaluate(problem, values[problem.table.free], start)
        if point.mode.found:
            return point
    raise InputError(
        "With these data the states have no mode at the fitted parameters. Check the data for mistakes of "
        "scale, and shorten any long run of gaps over which a nonlinear process could explode."
    )


def problem_of(fit: Fit) -> str:
    """Why a fit has not converged, on one line; empty if it has."""
    return " ".join(fit._estimate.verdict.problems)
