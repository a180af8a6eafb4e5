"""One replicate of a self-test: simulate, refit, and set the estimates beside the truth."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from ...coupling._coupled import Coupled
from ...dsem._dsem import DSEM
from ...dsem._families import Fixed
from ...fitting._at_estimates import mean_places, problem_of
from ...fitting._fit import fit_quietly
from ...fitting._result import Fit
from ...laplace._model import BaseModel
from ...running._workers import describe
from .._data_set import Simulation
from .._drawing import Simulator
from ._cross_test import Transfer
from ._derived_series import Derived
from ._priors import Priors

Label = tuple[str, str, Any, str]  # kind, name, time, and the place on any further axes
Values = Float[np.ndarray, " quantity"]


def _labels(model: BaseModel, derived: Mapping[str, tuple[int, ...]]) -> list[Label]:
    """A label for each value of `_truth` and of `_estimates`."""
    labels: list[Label] = [("parameter", name, None, "") for name in (*model._table.labels, *mean_places(model))]
    if isinstance(model, DSEM):
        return labels + [("state", name, time, "") for name in model.variables for time in model.times.tolist()]
    assert isinstance(model, Coupled)
    years = model.years.tolist()
    for name, shape in derived.items():
        for at in np.ndindex(shape):
            labels.append(("derived", name, years[at[0]] if at else None, ",".join(map(str, at[1:]))))
    return labels


def _truth(simulation: Simulation, derived: Derived) -> Values:
    parts = [simulation._values, np.array(list(simulation._means.values()), dtype=float)]
    if isinstance(simulation._source, DSEM):
        parts.append(np.asarray(simulation._cells).T)
    else:
        parts += derived(simulation._values, np.append(simulation._series, simulation._random)).values()
    return np.concatenate([part.ravel() for part in parts])


def _estimates(fit: Fit, derived: Derived) -> tuple[Values, Values]:
    """The estimates and their standard errors, which are 0 for a parameter on its bound."""
    model, estimate, places = fit.model, fit._estimate, list(mean_places(fit.model).values())
    if isinstance(model, DSEM):
        places += model._layout.cells.T.ravel().tolist()
    parts = [
        (estimate.values, np.sqrt(np.sum(estimate.root**2, axis=1))),
        (estimate.states[places], estimate.state_errors[places]),
    ]
    if estimate.derived:
        parts += [estimate.derived[name] for name in derived.shapes]
    elif isinstance(model, Coupled):
        inputs = estimate.unknowns[model._places(model.years.size)]
        parts += [(value, np.full(value.shape, np.nan)) for value in derived(estimate.values, inputs).values()]
    values, errors = (np.concatenate([a.ravel() for a in arrays]) for arrays in zip(*parts, strict=True))
    return values, errors


def _as_fit_of(model: BaseModel, fit: Fit) -> Fit:
    """The fit without the fixed parameters that carried the arguments of its priors."""
    if fit.model is model:
        return fit
    estimate, labels = fit._estimate, model._table.labels
    rows = pd.Index(estimate.labels).get_indexer(labels)
    return Fit(
        model, dataclasses.replace(estimate, labels=labels, values=estimate.values[rows], root=estimate.root[rows])
    )


def _not_estimated(model: BaseModel, observed: Bool[np.ndarray, "time variable"]) -> set[Label]:
    """Parameters that are fixed or repeat a shared one, and states that the data give exactly."""
    table = model._table
    labels: set[Label] = {("parameter", name, None, "") for name in {*table.labels} - {*table.names}}
    if isinstance(model, DSEM):
        times, exact = model.times.tolist(), observed & [isinstance(one, Fixed) for one in model._families.values()]
        labels |= {("state", model.variables[column], times[row], "") for row, column in np.argwhere(exact)}
    return labels


class Replicate:
    """The task for `run_many`: called with a replicate's number, it returns plain data.

    Attributes:
        quantities: The kind, name, time and element of each value that a replicate compares.
        priors: Those of the model that is refitted.
    """

    def __init__(
        self,
        fit: Fit,
        estimator: BaseModel | None,
        seed: int,
        idealistic: bool,
        std_errors: bool,
        priors: str = "declared",
    ) -> None:
        self._fit, self._seed, self._std_errors = fit, seed, std_errors
        self._simulator = Simulator(fit, fill_gaps=idealistic)
        self._transfer = Transfer(fit.model, estimator, idealistic)
        models = fit.model, self._transfer.model
        self.priors, self._moving = Priors(models[1], {*fit.model._table.labels, *mean_places(fit.model)}), priors
        if priors != "declared":
            self.priors.prepare()
        self._derived = [Derived(model) for model in models]
        true, estimated = (
            {label: place for place, label in enumerate(_labels(model, derived.shapes))}
            for model, derived in zip(models, self._derived, strict=True)
        )
        skipped = _not_estimated(self._transfer.model, self._transfer.observed)
        shared = [label for label in estimated if label in true and label not in skipped]
        self._places = [np.array([at[label] for label in shared], dtype=int) for at in (true, estimated)]
        self.quantities = pd.DataFrame(shared, columns=["kind", "name", "time", "element"])
        self.quantities["time"] = pd.array([label[2] for label in shared])

    def _start(self, simulation: Simulation) -> Fit:
        """The fit, with the simulated processes in place of its own: the search for their mode is then short."""
        model, estimate = self._fit.model, self._fit._estimate
        if not isinstance(model, Coupled):
            return self._fit
        unknowns = np.array(estimate.unknowns)
        unknowns[model._places(model.years.size)] = np.append(simulation._series, simulation._random)
        unknowns[model._problem.cells + model._problem.duals] = 0.0
        return Fit(model, dataclasses.replace(estimate, unknowns=unknowns))

    def __call__(self, number: int) -> dict[str, Any]:
        simulation = self._simulator.draw(self._seed, number)
        model = plain = self._transfer(simulation)
        if self._moving != "declared":
            # The simulation's own streams are the first four of this sequence.
            rng = np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=(number, 4)))
            model = self.priors.about(
                model, simulation.parameters.to_dict(), rng if self._moving == "redrawn" else None
            )
        if not self._std_errors:  # the model is this replicate's own, and `Derived` is faster than its report
            model._problem = dataclasses.replace(model._problem, report=None)
        refit, reasons, evaluations, attempts = None, [], 0, 0
        for start, where in ((self._start(simulation), "the fit's estimates"), (None, "default starts")):
            attempts += 1
            try:
                refit = fit_quietly(model, self._std_errors, start)
            except (ArithmeticError, ValueError) as error:  # LinAlgError is a ValueError
                reasons.append(f"From {where}: {describe(error)}")
                continue
            evaluations += refit._estimate.evaluations
            if refit.converged:
                break
            reasons.append(f"From {where}: {problem_of(refit)}")
        record: dict[str, Any] = {"converged": False, "attempts": attempts, "evaluations": evaluations}
        if refit:
            record |= {"nll": refit.nll, "max_gradient": refit.max_gradient}
        if not (refit and refit.converged):
            return record | {"reason": " ".join(reasons)}
        values, errors = _estimates(_as_fit_of(plain, refit), self._derived[1])
        truth = _truth(simulation, self._derived[0])
        if unmet := self._derived[0].unmet:
            record["unmet"] = unmet
        return record | {
            "converged": True,
            "zero_variances": refit.zero_variances,
            "at_bounds": (*refit._estimate.verdict.at_bounds, *refit._estimate.verdict.on_plateaus),
            "truth": truth[self._places[0]],
            "estimate": values[self._places[1]],
            "std_error": errors[self._places[1]] if self._std_errors else None,
        }
