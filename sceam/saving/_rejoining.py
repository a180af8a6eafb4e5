"""Joining a saved fit to its model, once that is known to be the same model with the same data."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, listed
from ..coupling._coupled import Coupled
from ..coupling._recruitment_gain import WithGain, without_gain
from ..coupling._targets import without_targets
from ..fitting._inputs import inputs_of
from ..fitting._loaded import Detached
from ..fitting._result import Fit
from ..laplace._conditional import estimate_at
from ..laplace._estimate import Estimate
from ..laplace._model import BaseModel
from ..laplace.marginal._choice import evaluate
from ..laplace.marginal._structure import Point
from ..laplace.uncertainty._derived import derive
from ..storage._json import same

# Starting values, comments in the graph and the name of a class make no other model.
_PARTS = {
    "kind": "the kind of model",
    "arrows": "the arrows of the graph",
    "years": "the assessment's years",
    "forecast_years": "forecast_years",
    "links": "the links",
}
_NAMED_PARTS = {
    "series": "the column {}",
    "families": "the family of {}",
    "known_sd": "the measurement sd of {}",
    "options": "the option {}",
    "observations": "the observations {}",
    "priors": "the prior {}",
    "parameters": "the parameter {}",
    "assessment": "the assessment's field {}",
}


def rejoined(saved: Detached, model: BaseModel, path: str) -> Fit:
    """Data are compared as they are. Code is known by what it computes at the estimates."""
    estimate = saved._estimate
    _refuse(path, list(_differences(_with_new_bounds(saved, model), inputs_of(model))))
    problem = model._problem
    start = np.array(estimate.unknowns) if estimate.unknowns.shape == problem.start.shape else None
    point = evaluate(problem, estimate.values[problem.table.free], start)
    differences = list(_other_results(estimate, point))
    outdated = bool(differences) and _saved_without_gain(estimate, point)
    _refuse(path, [] if outdated else differences)
    pairs = ((point.states, estimate.states), (point.mode.unknowns, estimate.unknowns))
    if outdated or (point.finite and not all(_close(now, was, 1e-5) for now, was in pairs)):
        # Another version of sceam may keep the same states in another order.
        estimate = estimate_at(point, estimate.root if np.isfinite(estimate.root).all() else None, estimate)
    return Fit(model, estimate, saved._labels)


def _saved_without_gain(estimate: Estimate, point: Point) -> bool:
    """Whether its reference points left out the long run of a linked recruitment, and are to be derived anew."""
    problem = point.problem
    if problem.report is None or not isinstance(problem.report.parameters, WithGain):
        return False
    report = dataclasses.replace(problem.report, parameters=without_gain(problem.report.parameters))
    again = evaluate(dataclasses.replace(problem, report=report), point.free, np.array(point.unknowns))
    return not list(_other_results(estimate, again))


def _with_new_bounds(saved: Detached, model: BaseModel) -> Mapping[str, Any]:
    """The saved inputs. An assessment's class may since have bounded a parameter, at a place that the fit is within."""
    was, table = saved._inputs["parameters"], model._table
    if not isinstance(model, Coupled) or tuple(was.index) != table.labels:
        return saved._inputs
    own, values = was.index.isin(model._population.table.labels), saved._estimate.values
    upper = np.where(own & np.isinf(was["upper"]) & (values < table.upper), table.upper, was["upper"])
    return saved._inputs | {"parameters": was.assign(upper=upper)}


def _refuse(path: str, differences: list[str]) -> None:
    if differences:
        raise InputError(
            f"This is not the model that {path} was fitted with. They differ in {listed(differences, 6)}. Build it as "
            "you did then, or fit this one from the saved estimates: sceam.fit(model, start=sceam.load(path))."
        )


def _differences(was: Mapping[str, Any], now: Mapping[str, Any]) -> Iterator[str]:
    yield from (text for key, text in _PARTS.items() if not same(was.get(key), now.get(key)))
    for key, text in _NAMED_PARTS.items():
        old, new = (_by_name(key, inputs.get(key, {})) for inputs in (was, now))
        # An assessment's class may gain a field or lose one. If that changes the model, the likelihood shows it.
        names = [name for name in old | new if key not in ("assessment", "options") or (name in old and name in new)]
        yield from (text.format(repr(name)) for name in names if not same(old.get(name), new.get(name)))
    if set(old := was["parameters"].index) == set(new := now["parameters"].index) and list(old) != list(new):
        yield "the order of the parameters"


def _by_name(key: str, part: Any) -> dict[str, Any]:
    if key == "parameters":
        numbers = part.assign(start=part["start"].where(part["estimated_as"] == ""))[["start", "lower", "upper"]]
        return dict(zip(part.index, zip(part["estimated_as"], numbers.to_numpy(), strict=True), strict=True))
    return {name: part[[name]] for name in part} if isinstance(part, pd.DataFrame) else dict(part)


def _close(one: Any, other: Any, tolerance: float, relative: float | None = None) -> bool:
    relative = tolerance if relative is None else relative
    return np.shape(one) == np.shape(other) and np.allclose(one, other, relative, tolerance, equal_nan=True)


def _other_results(estimate: Estimate, point: Point) -> Iterator[str]:
    # In standard errors, a gradient has no units.
    known = estimate.curvature is not None and np.shape(estimate.gradient) == estimate.curvature.shape[:1]
    errors = np.fmax(np.abs(np.diagonal(np.asarray(estimate.curvature))), 1e-300) ** -0.5 if known else 1.0
    errors = np.minimum(errors, np.maximum(np.abs(estimate.values[point.problem.table.free]), 1.0))
    if not _close(point.value, estimate.nll, 1e-6, 1e-12):
        yield f"the likelihood at the estimates (nll {estimate.nll:.6f} then, {point.value:.6f} now)"
    elif point.finite and not _close(point.gradient * errors, estimate.gradient * errors, 1e-3):
        yield "the gradient of the likelihood at the estimates"
    elif point.finite:
        derived = derive(point, estimate.root, None)[0]
        for name in without_targets({**estimate.derived, **derived}):
            if name not in derived or name not in estimate.derived:
                yield f"whether they derive {name!r}"
                continue
            was, error = estimate.derived[name]
            scale = np.max(np.abs([was, error]), where=np.isfinite([was, error]), initial=0.0)
            if not _close(derived[name][0], was, 1e-12 + 1e-6 * scale, 1e-6):
                yield f"the derived quantity {name!r}"
