"""Draws from a fit or a model, one at a time and in any order."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from .._errors import InputError
from ..coupling._coupled import Coupled, as_model
from ..dsem._coefficients import coefficients_at
from ..dsem._recursion import Cells, Mask
from ..fitting._at_estimates import has_errors, mean_places
from ..fitting._result import Fit
from ..fitting._tables import dsem_of
from ..laplace._model import BaseModel
from ..laplace._state_draws import StateSampler, parameter_draws
from ..laplace.marginal._choice import evaluate
from ..laplace.marginal._structure import Point
from ..laplace.terms._parameter_table import Vector
from . import _assessment_draws
from ._data_set import Simulation
from ._dsem_draws import Generator, filled_cells

_ATTEMPTS = 200


@dataclasses.dataclass(frozen=True)
class _Truth:
    values: Vector
    means: dict[str, float]  # those that REML integrates out
    cells: Cells | None
    series: Float[np.ndarray, "process year"]  # each varying process, as the population takes it
    random: Float[np.ndarray, " random"]


def cells_with_data(model: BaseModel, fill_gaps: bool) -> Mask:
    """The cells of a model's DSEM for which a simulation draws data."""
    dsem = dsem_of(model)
    assert dsem is not None
    rows = np.full(len(dsem.times), bool(fill_gaps))
    if isinstance(model, Coupled):
        # The years after the assessment's last have not happened yet, so they are not gaps.
        rows &= dsem.times <= model._population.years[-1]
    return filled_cells(dsem, rows)


def values_in_a_draw(model: BaseModel) -> int:
    """The parameters, states and data that one simulation holds."""
    dsem = dsem_of(model)
    size = model._table.start.size + (2 * dsem._values.size if dsem else 0)
    if isinstance(model, Coupled):
        size += model._population.start(model.years.size).size
        size += sum(np.size(part.value) for part in model._data.values() if part.value is not None)
    return size


class Simulator:
    """What the draws of one study share. It takes the arguments of `sceam.simulate`, but never warns."""

    def __init__(
        self,
        source: object,
        *,
        conditional: bool = False,
        parameter_uncertainty: bool = False,
        fill_gaps: bool = False,
    ) -> None:
        self._fit = fit = source if isinstance(source, Fit) else None
        self._model = model = fit.model if fit else as_model(source)
        self._coupled = coupled = model if isinstance(model, Coupled) else None
        self._dsem = dsem = dsem_of(model)
        if not (dsem or coupled):
            raise InputError(
                "A Model is only a likelihood, which does not say how its data arise. To simulate, write it "
                "as a DSEM or an Assessment."
            )
        if parameter_uncertainty and not (fit and has_errors(fit)):
            raise InputError(
                "parameter_uncertainty=True needs a fit with standard errors: sceam.fit(model, "
                "std_errors=True), converged with a positive definite Hessian."
            )
        self._conditional, self._uncertain = conditional, parameter_uncertainty
        self._values = fit._estimate.values if fit else model._table.start
        self._means = mean_places(model)
        self._needs_mode = bool(
            conditional
            or (parameter_uncertainty and self._means)
            or (fit and coupled and _assessment_draws.without_priors(coupled))
        )
        if dsem:
            self._generator, self._observed = Generator(dsem), cells_with_data(model, fill_gaps)

    def __getstate__(self) -> dict[str, Any]:
        """The engine's points hold traced code, which does not pickle, and are rebuilt on demand."""
        return {name: value for name, value in vars(self).items() if name not in ("_point", "_sampler")}

    @functools.cached_property
    def _point(self) -> Point:
        problem, start = self._model._problem, np.array(self._fit._estimate.unknowns) if self._fit else None
        point = evaluate(problem, self._values[problem.table.free], start)
        if not point.mode.found:
            raise InputError(
                "The states have no mode at these parameters, so they cannot be drawn given the data. "
                "Simulate from a converged fit."
            )
        return point

    @functools.cached_property
    def _sampler(self) -> StateSampler:
        return StateSampler(self._point)

    def _candidates(self, rng: np.random.Generator) -> Iterator[Vector]:
        if not (self._fit and self._uncertain):
            return iter([self._values])
        draws = parameter_draws(self._model._problem, self._values, self._fit._estimate.root, rng)
        return itertools.islice(draws, _ATTEMPTS)

    def _engine_states(self, values: Vector, rng: np.random.Generator) -> Float[np.ndarray, " state"] | None:
        """A draw given the data, or None where these parameters leave the states without a mode."""
        if not self._uncertain:
            return self._sampler.draw(rng)
        problem = self._model._problem
        point = evaluate(problem, values[problem.table.free], self._point)
        return StateSampler(point).draw(rng) if point.mode.found else None

    def _truth(self, values: Vector, rng: np.random.Generator) -> _Truth | None:
        """The states at these parameters, or None where the model is undefined."""
        dsem, coupled, drawn = self._dsem, self._coupled, None
        if self._needs_mode and (drawn := self._engine_states(values, rng)) is None:
            return None
        means: dict[str, Any] = {}
        cells, series, random = None, np.zeros((0, 0)), np.zeros(0)
        if dsem:
            held = self._fit._estimate.states if self._fit else None
            known = drawn if self._conditional or self._uncertain else held
            means = {name: dsem._integrated[name] if known is None else known[at] for name, at in self._means.items()}
            coefficients = self._coefficients(values, means)
            if self._conditional and drawn is not None:
                cells = self._generator.consistent(coefficients, drawn[dsem._layout.cells])
            else:
                cells = self._generator.states(coefficients, rng)
            if not np.isfinite(cells).all():
                return None
        if coupled:
            population, years = coupled._population, coupled.years.size
            inputs = population.start(years)
            if drawn is not None:
                inputs = drawn[coupled._places(years)]
            series, random = np.split(inputs, [len(population.varying) * years])
            series = series.reshape(-1, years)
            if not self._conditional:
                series, random = rng.standard_normal(series.shape), _assessment_draws.redrawn(coupled, random, rng)
            if cells is not None:
                series[: len(population.linked)] = cells[coupled._linked_cells()]
            if population.stepped and not self._conditional:
                known = self._fit._estimate.states[coupled._places(years)] if self._fit else population.start(years)
                series = _assessment_draws.stepped(
                    coupled, values, series, random, population.cells_in(known, years), rng
                )
                if not np.isfinite(series).all():
                    return None
        return _Truth(values, means, cells, series, random)

    def _coefficients(self, values: Vector, means: dict[str, float]) -> Any:
        assert self._dsem is not None
        return coefficients_at(self._dsem, dict(zip(self._model._table.labels, values, strict=True)) | means)

    def draw(self, seed: int, number: int) -> Simulation:
        """Draw `number` of that seed. Its states and its assessment data do not depend on `fill_gaps`."""
        of_parameters, of_states, of_covariates, of_assessment = map(
            np.random.default_rng, np.random.SeedSequence(seed, spawn_key=(number,)).spawn(4)
        )
        truths = (self._truth(values, of_states) for values in self._candidates(of_parameters))
        truth = next((truth for truth in truths if truth), None)
        if truth is None and self._uncertain:
            raise InputError(
                "Hardly any draw of the parameters lies within their bounds and gives finite states, so "
                "some are too uncertain for a normal approximation. Fix those or give them priors (see "
                "fit.parameters), or use parameter_uncertainty=False."
            )
        if truth is None:
            raise InputError(
                "The simulated states are not finite. The process explodes, a loop has no solution, or the "
                "paths do not allow the stationary start or constant variance asked for. Check the "
                "coefficients."
            )
        covariates, data = None, None
        if truth.cells is not None:
            coefficients = self._coefficients(truth.values, truth.means)
            covariates = self._generator.data(coefficients, truth.cells, self._observed, of_covariates)
        if self._coupled:
            data = _assessment_draws.new_data(self._coupled, truth.values, truth.series, truth.random, of_assessment)
        return Simulation(
            number,
            self._model,
            truth.values,
            truth.means,
            truth.cells,
            truth.series,
            truth.random,
            covariates,
            data,
        )
