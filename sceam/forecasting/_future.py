"""A fit's future series, for draws and the delta method alike. Only what an assessment derives is compiled for it."""

import bisect
from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import Int

from ..coupling._coupled import Coupled
from ..coupling._targets import Reported, without_targets
from ..dsem._recursion import Cells
from ..fitting._intervals import Column, named, yearly_series
from ..fitting._result import Fit
from ..laplace.terms import _dense
from ..laplace.uncertainty._compiler_check import agree
from ..laplace.uncertainty._curvature import STEP
from ..laplace.uncertainty._verdict import MISCOMPILED
from ._scenarios import Harvest
from ._sources import Drawn, Noise, Sources
from ._variance_propagation import fading_variances

Series = Callable[[Noise], dict[str, Column]]


def flat(series: Mapping[str, Column]) -> Column:
    return np.concatenate(list(series.values()))


class Future(Sources):
    def __init__(self, fit: Fit, steps: int, harvest: Harvest | None, parameter_uncertainty: bool) -> None:
        self._harvest, self._checked = harvest, False
        if harvest:
            self._code = harvest.population.projection(harvest.population.years.size + steps)
        super().__init__(fit, steps, parameter_uncertainty)
        self.left_out: list[str] = []  # the derived series that end with the data; known after the first future
        self.reported: Reported = {}  # all that the assessment gave for the latest future

    @np.errstate(all="ignore")
    def _unread(self, model: Coupled, variances: Column) -> Int[np.ndarray, " place"]:
        """The states of the years before the first that the future reads."""
        harvest = self._harvest
        assert harvest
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

    def under(self, given: Cells | None) -> Series:
        """The function from noise to each series over the forecast's times, with the cells `given` set."""
        drawn = self.given(given)
        return lambda noise: self._series(drawn(noise))

    def last_fitted(self, series: Series, noise: Noise) -> dict[str, float]:
        """Each projected series in the last year with data."""
        series(noise)
        yearly, years = without_targets(self.reported).items(), self._years
        return {name: value[years - 1] for name, value in yearly if value.ndim == 1 and len(value) > years}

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

    @np.errstate(all="ignore")
    def _series(self, drawn: Drawn) -> dict[str, Column]:
        graph, years, series = self.graph, self._years, {}
        if graph and drawn.cells is not None:
            series = dict(zip(graph.dsem.variables, drawn.cells[graph.origin + 1 :][: self._steps].T, strict=True))
        if not self._harvest:
            return series
        inputs = [drawn.linked.ravel(), np.hstack([drawn.own, drawn.innovations]).ravel(), drawn.random]
        arguments = self._harvest.parameters(drawn.values), np.concatenate(inputs)
        derived = _dense.report(self._code, *arguments)
        if not self._checked and not agree(derived, self._code.plainly(*arguments)):
            raise RuntimeError(MISCOMPILED)
        self._checked = True
        self.reported, derived = derived, without_targets(derived)
        self.left_out = [name for name, value in derived.items() if value.shape[:1] == (years,)]
        return named(series, {k: v[years:] for k, v in yearly_series(derived, [years + self._steps]).items()})
