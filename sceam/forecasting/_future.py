"""A fit's future as a function of independent standard normal numbers, for draws and the delta method alike.

What bears on the data has the fit's normal approximation, jointly with the parameters. All later cells follow from
the DSEM's own equations with new innovations. Nothing is solved again, so setting a future value cannot revise the
past, and only the assessment's derived quantities are compiled for a new horizon.
"""

import bisect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ..coupling._coupled import Coupled
from ..coupling._targets import Reported, without_targets
from ..dsem._recursion import Cells
from ..fitting._at_estimates import linked_cells, mean_places, point_of
from ..fitting._intervals import Column, named, yearly_series
from ..fitting._result import Fit
from ..fitting._tables import dsem_of, times_with_data
from ..laplace import _conditional
from ..laplace.terms import _dense
from ..laplace.terms._parameter_table import Vector
from ..laplace.uncertainty._compiler_check import agree
from ..laplace.uncertainty._curvature import STEP
from ..laplace.uncertainty._verdict import MISCOMPILED
from ..linalg._square_roots import signed_roots
from ._future_graph import FutureGraph, extended
from ._scenarios import Harvest
from ._variance_propagation import fading_variances

Noise = Float[np.ndarray, " source"]
Series = Callable[[Noise], dict[str, Column]]


def flat(series: Mapping[str, Column]) -> Column:
    return np.concatenate(list(series.values()))


class Future:
    """The sources of error are the parameters, then the states given them, then the future's innovations."""

    def __init__(self, fit: Fit, steps: int, harvest: Harvest | None, parameter_uncertainty: bool) -> None:
        model, dsem, estimate = fit.model, dsem_of(fit.model), fit._estimate
        past = times_with_data(model)
        self.times = extended(past, len(past) + steps)[len(past) :]
        self.graph = graph = FutureGraph(fit, dsem, steps) if dsem else None
        self._fit, self._harvest, self._steps = fit, harvest, steps
        self._means = np.array(list(mean_places(model).values()), dtype=int)
        places, self._shape = [self._means], (0, 0)
        if graph and dsem:
            self._read = linked_cells(model)
            self._read[graph.window] |= ~graph.open[: len(dsem.times)][graph.window]
            places.append(dsem._layout.cells[self._read])
            self._shape = graph.open[graph.window].shape
        own, point = 0, point_of(fit)
        if isinstance(model, Coupled) and harvest:
            population = harvest.population
            self._code, own = (
                population.projection(len(past) + steps),
                (len(population.varying) - len(population.linked)) * steps,
            )
            self._own = model._places(len(past))[len(population.linked) * len(past) :]
            places.append(np.setdiff1d(self._own, self._forgotten(model, harvest, point.variances)))
        self._places = np.concatenate(places)
        self._root = estimate.root if parameter_uncertainty else np.zeros((estimate.values.size, 0))
        # Eigenvectors of the correlations, so that states in very different units keep their digits.
        covariance = _conditional.conditional_covariance(point, self._places)
        sds = np.sqrt(np.maximum(np.diagonal(covariance), 0.0))
        varying = sds > 0
        spread = np.zeros((sds.size, varying.sum()))
        if varying.any():
            correlations = covariance[np.ix_(varying, varying)] / np.outer(sds[varying], sds[varying])
            spread[varying] = sds[varying, None] * signed_roots(correlations)[0]
        self._moves = np.hstack([_conditional.state_response(point, self._root)[self._places], spread])
        self._cuts = np.cumsum([self._moves.shape[1], np.prod(self._shape, dtype=int), own])
        self.size, self._checked = int(self._cuts[-1]), False
        self.left_out: list[str] = []  # the derived series that end with the data; known after the first future
        self.reported: Reported = {}  # all that the assessment gave for the latest future

    @np.errstate(all="ignore")
    def _forgotten(self, model: Coupled, harvest: Harvest, variances: Column) -> Int[np.ndarray, " place"]:
        """The states of the years before the first that the future reads."""
        population, estimate = harvest.population, self._fit._estimate
        years, values = population.years.size, harvest.parameters(estimate.values)
        cells = population.cells_in(model._places(years), years)
        moves = 3 * np.sqrt(np.maximum(variances[cells], 0.0)) * np.random.default_rng(0).standard_normal(cells.shape)

        def future(year: int) -> Column:
            """After a move of the states before that year."""
            states = estimate.states.copy()
            states[cells[:year]] += moves[:year]
            series, random = np.split(states[model._places(years)], [len(population.varying) * years])
            inputs = np.append(np.pad(series.reshape(-1, years), ((0, 0), (0, self._steps))), random)
            derived = _dense.report(self._code, values, inputs).values()
            return np.concatenate([value[years:].ravel() for value in derived if value.ndim])

        if not cells.size:
            return cells
        central = future(0)
        read = bisect.bisect(
            range(1, years), False, key=lambda year: not np.array_equal(future(year), central, equal_nan=True)
        )
        return cells[:read]

    def allows(self, noise: Noise) -> bool:
        """Whether the parameters lie within their bounds."""
        table = self._fit.model._table
        values = self._fit._estimate.values + self._root @ noise[: self._root.shape[1]]
        return bool(((values >= table.lower) & (values <= table.upper) | (table.slot < 0)).all())

    def under(self, given: Cells | None) -> Series:
        """The function from noise to each series over the forecast's times, with the cells `given` set."""
        equations = self.graph.recursion(given) if self.graph and given is not None else None
        return lambda noise: self._series(noise, given, equations)

    @np.errstate(all="ignore")
    def variances(self, series: Series, given: Cells | None) -> Column:
        """Of all the series that `under(given)` gives, end to end, by the delta method."""

        def slope(sources: np.ndarray | int) -> Column:
            step = np.zeros(self.size)
            step[sources] = STEP
            return (flat(series(step)) - flat(series(-step))) / (2 * STEP)

        estimate, graph, (first, second, _) = flat(series(np.zeros(self.size))), self.graph, self._cuts
        squares = sum((slope(source) ** 2 for source in range(first)), 0 * estimate)
        sources = list(np.arange(second, self.size).reshape(-1, self._steps))
        count = len(graph.dsem.variables) * self._steps if graph else 0  # the states come first
        if graph and given is not None:
            equations, fit = graph.recursion(given), self._fit._estimate
            cells = self._cells(fit.values, fit.states, np.zeros(self._shape), given, equations)
            variances = graph.variances(np.append(fit.values, fit.states[self._means]), cells, equations[1])
            squares[:count] += variances[graph.origin + 1 - graph.window.start :][: self._steps].T.ravel()
            places = np.arange(first, second).reshape(self._shape)
            sources += [one for one, solved in zip(places.T, equations[1].T, strict=True) if solved.any()]
        if self._harvest:
            rounding = 1e-13 / STEP * np.abs(estimate[count:])
            squares[count:] += fading_variances(lambda at: slope(at)[count:], sources, rounding)
        return squares

    def _cells(self, values: Vector, states: Column, noise: Cells, given: Cells, equations: Any) -> Cells:
        assert self.graph
        known = np.zeros(given.shape)
        known[: len(self._read)] = states[self.graph.dsem._layout.cells]
        known = np.where(np.isnan(given), known, given)
        return self.graph.complete(np.append(values, states[self._means]), known, noise, *equations)

    @np.errstate(all="ignore")
    def _series(self, noise: Noise, given: Cells | None, equations: Any) -> dict[str, Column]:
        model, estimate, graph = self._fit.model, self._fit._estimate, self.graph
        of_fit, of_cells, of_processes = np.split(noise, self._cuts[:-1])
        values = estimate.values + self._root @ of_fit[: self._root.shape[1]]
        # Draws lie within the bounds already, but the far probes for a quantity's sign do not.
        values = np.where(model._table.slot < 0, values, values.clip(model._table.lower, model._table.upper))
        states = estimate.states.copy()
        states[self._places] += self._moves @ of_fit
        series, linked = {}, np.zeros(0)
        if graph and given is not None:
            cells = self._cells(values, states, of_cells.reshape(self._shape), given, equations)
            end = graph.origin + 1 + self._steps
            series = dict(zip(graph.dsem.variables, cells[end - self._steps : end].T, strict=True))
            if isinstance(model, Coupled):
                columns = [graph.dsem.variables.index(model.links[name]) for name in model._population.linked]
                linked = cells[end - self._steps - model._population.years.size : end, columns].T.ravel()
        if not self._harvest:
            return series
        population = self._harvest.population
        count, years = len(population.varying) - len(population.linked), population.years.size
        history, random = np.split(states[self._own], [count * years])
        own = np.hstack([history.reshape(count, years), of_processes.reshape(count, self._steps)])
        arguments = self._harvest.parameters(values), np.concatenate([linked, own.ravel(), random])
        derived = _dense.report(self._code, *arguments)
        if not self._checked and not agree(derived, self._code.plainly(*arguments)):
            raise RuntimeError(MISCOMPILED)
        self._checked = True
        self.reported, derived = derived, without_targets(derived)
        self.left_out = [name for name, value in derived.items() if value.shape[:1] == (years,)]
        return named(series, {k: v[years:] for k, v in yearly_series(derived, [years + self._steps]).items()})
