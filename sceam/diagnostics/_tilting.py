"""The best fits at given values of a derived quantity.

It is a function of the parameters and the random effects, and so cannot be fixed. Instead a multiple of it is added to
the joint log-likelihood, as a Lagrange multiplier, and that weight is sought which brings the quantity to the value.
Without random effects this gives the exact profile. With them it counts their uncertainty, as a standard error does.
"""

import dataclasses
import re
from collections import OrderedDict
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._errors import InputError
from ..compiler._recording import close
from ..compiler._tracing import trace
from ..coupling._coupled import Coupled
from ..fitting._at_estimates import has_errors
from ..fitting._intervals import Column, never_negative
from ..fitting._result import Fit
from ..laplace._estimate import Estimate, estimate
from ..laplace._model import dense_term
from ..laplace.marginal._choice import structure_of
from ..laplace.marginal._mode import Mode
from ..laplace.marginal._probing import Probe
from ..laplace.terms._parameter_table import Table
from ..laplace.terms._problem import Report
from ..laplace.uncertainty._means import half_logdet

_SEARCHES = 10  # for each value
_STRIDE = 2.0  # the most standard errors to move at once


def element_of(fit: Fit, name: str) -> tuple[str, str, int] | None:
    """The label, the derived quantity and the place in it that "b0", "ssb[2010]" or "ssb", for the last year, names."""
    stem, given = (name, None) if name in fit.derived_names else [*re.split(r"\[(?=[^\[]*\]$)", name), ""][:2]
    if stem not in fit.derived_names:
        return None
    index, ndim = fit.derived(stem).index, fit._estimate.derived[stem][0].ndim
    labels = [f"{stem}[{','.join(map(str, at if ndim > 1 else [at]))}]" for at in index] if ndim else [stem]
    label = name if given is None else f"{stem}[{given.replace(' ', '')}"
    if given is None and index.names == ["year"]:
        label = f"{stem}[{fit._inputs['years'][-1]}]"
    if label not in labels:
        raise InputError(f"There is no {name!r} to profile. Name one number, from {labels[0]!r} to {labels[-1]!r}.")
    return label, stem, labels.index(label)


def _shortest_report(fit: Fit, name: str, place: int) -> Report:
    """Without the forecast years, if the quantity can do without them. Not every forecast can be differentiated."""
    model, found, report = fit.model, fit._estimate, fit.model._problem.report
    assert report
    if not isinstance(model, Coupled) or (years := model._population.years.size) == model.years.size:
        return report
    code, places = model._population.report(years), model._places(years)
    values = np.ravel(code.plainly(report.parameters(found.values), found.unknowns[places]).get(name, ()))
    same = place < values.size and close(values[place], np.ravel(found.derived[name][0])[place])
    return Report(code, report.parameters, places - model._problem.cells) if same else report


class Tilting:
    """Distances are in standard errors from the estimate, on the log scale for a positive quantity."""

    def __init__(self, fit: Fit, label: str, name: str, place: int) -> None:
        self._fit, self._name, self._place, problem = fit, name, place, fit.model._problem
        self.estimate, error = (float(np.ravel(one)[place]) for one in fit._estimate.derived[name])
        if not (has_errors(fit) and error > 0):
            raise InputError(
                f"{label} has no standard error to steer its profile by. It needs a converged fit with standard "
                "errors, and must depend on something that is estimated."
            )
        self._report = report = _shortest_report(fit, name, place)
        self.positive = self.estimate > 0 and self._never_negative()
        self._error = error / self.estimate if self.positive else error

        def tilt(values: Float[Array, " parameter"], inputs: Float[Array, " input"], data: Any) -> OrderedDict:
            # A positive quantity enters by a power that bounds the gain, or a flat profile would let it run off.
            weight, power, centre = data
            value = jnp.ravel(report.code(values, inputs)[name])[place]
            return OrderedDict(tilt=-weight * ((value / centre) ** power / power if self.positive else value - centre))

        values, inputs = report.parameters(fit._estimate.values), fit._estimate.unknowns[problem.cells + report.inputs]
        data = np.array([1 / self._error, 1.0, self.estimate])
        code = trace(tilt, values, inputs, data, smooth=True)
        try:
            jax.eval_shape(jax.grad(lambda point: code(*point, data)["tilt"]), (values, inputs))
        except ValueError:
            raise InputError(
                f"{label} has no profile, since it comes from a loop of unknown length, as the forecast of a state "
                "does. Profile a year with data."
            ) from None
        term = dense_term(code, report.parameters, report.inputs)
        table: Table = dataclasses.replace(problem.table, start=np.array(fit._estimate.values))
        self._term = Probe(term, table, np.array(inputs), data)
        self._found: dict[float, tuple[float, Estimate]] = {0.0: (0.0, fit._estimate)}  # force and fit, by distance

    def _never_negative(self) -> bool:
        found, report, problem = self._fit._estimate, self._report, self._fit.model._problem
        places, count = problem.cells + report.inputs, found.root.shape[1]

        def value_at(noise: Column) -> dict[str, Column]:
            values = np.clip(found.values + found.root @ noise[:count], problem.table.lower, problem.table.upper)
            inputs = found.states[places] + found.state_errors[places] * noise[count:]
            return {"": np.ravel(report.code.plainly(report.parameters(values), inputs)[self._name])[[self._place]]}

        return bool(never_negative(value_at, count + places.size))

    def value(self, distance: Any) -> Any:
        return (
            self.estimate * np.exp(distance * self._error) if self.positive else self.estimate + distance * self._error
        )

    def distance(self, value: float) -> float:
        return float(np.log(value / self.estimate) if self.positive else value - self.estimate) / self._error

    def value_in(self, found: Estimate) -> float:
        return float(np.ravel(found.derived[self._name][0])[self._place])

    def _search(self, force: float, aim: float, start: Estimate) -> Estimate:
        """`force` is the slope of the tilt at the distance `aim`. A normal likelihood's optimum moves so far."""
        problem, data = self._fit.model._problem, np.array([force / self._error, -np.sign(aim), self.value(aim)])
        tilted = dataclasses.replace(problem, dense=(*problem.dense, self._term(data)))
        return estimate(tilted, dataclasses.replace(start, verdict=start.verdict.unremarked()), False, lambda _: None)

    @np.errstate(all="ignore")
    def at(self, value: float, tolerance: float) -> tuple[Fit, bool]:
        """The best fit at this value, and whether it lies within so many standard errors of it."""
        target, bend, scale = self.distance(value), self._error * self.positive, 1.0
        for _ in range(_SEARCHES):
            # Each search that converged gives the profile's slope where it ended. The two nearest give the next force.
            near, *others = sorted(self._found, key=lambda at: abs(at - target))
            slope, found = self._found[near]
            if near and abs(near - target) <= tolerance:
                return self._untilted(found), True
            aim = near + scale * np.clip(target - near, -_STRIDE, _STRIDE)
            aim = aim if aim * target > 0 else scale * np.clip(target, -_STRIDE, _STRIDE)
            curvature = (self._found[others[0]][0] - slope) / (others[0] - near) if others else 1.0
            force = slope + curvature * (aim - near)
            force = force if force * aim > 0 else np.sign(aim) * (abs(slope) / 2 or abs(aim))
            tried = self._search(force, aim, found)
            if tried.verdict.converged and np.isfinite(reached := self.distance(self.value_in(tried))):
                self._found[reached] = force * np.exp(-np.sign(aim) * bend * (reached - aim)), tried
            elif (scale := scale / 2) < 0.2:
                break
        return self._untilted(tried), False

    def _untilted(self, found: Estimate) -> Fit:
        """The fit with the model's own nll at these parameters and random effects.

        Away from the mode, the log-determinant has a slope that would put the profile's least value beside the
        estimate. The last term removes it: the tilt is then measured at the mean of the random effects.
        """
        problem, nll = self._fit.model._problem, np.nan
        if np.isfinite(found.nll):
            structure, unknowns = structure_of(problem), np.array(found.unknowns)
            joint = structure.joint(found.values[problem.table.free])
            mode = Mode(unknowns, True, joint.slope(unknowns), joint.system(unknowns))
            added, shift = half_logdet(structure, joint, mode)
            nll = float(mode.slope.value + added + shift @ np.asarray(mode.slope.unknowns))
        return Fit(self._fit.model, dataclasses.replace(found, nll=nll))
