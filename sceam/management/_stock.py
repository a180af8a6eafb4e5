"""A stock in some year, as a fit, a draw or an operating model has it."""

import dataclasses
import functools
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from .._errors import ChangedCode, InputError
from ..compiler._recording import close
from ..coupling._coupled import Coupled
from ..coupling._running import Runner
from ..dsem._coefficients import coefficients_at
from ..dsem._process import Coefficients
from ..fitting._at_estimates import mean_places
from ..fitting._result import Fit
from ..forecasting._sources import Drawn
from ._deviations import Noise, places
from ._programs import BySeries, Flat, Order, Past, Programs, Quantities
from ._trial import check_step

Series = Float[np.ndarray, " year"]
Ahead = Float[np.ndarray, "step series"]


@dataclasses.dataclass(frozen=True, eq=False)
class Stock:
    """It cannot change. `after` gives that of the next year.

    Attributes:
        series: The derived series, from the assessment's first year to this one.
        linked: The linked deviations over the same years.
        drawn: The parameters and the graph's cells behind it.
    """

    model: Coupled
    programs: Programs
    past: Past
    state: Flat
    series: Mapping[str, Series]
    linked: Float[np.ndarray, "series year"]
    noise: Noise
    drawn: Drawn
    calm: bool = False  # whether its future has no variance

    @property
    def years(self) -> np.ndarray:
        return self.programs.runner.years[0] + np.arange(self.linked.shape[1])

    @functools.cached_property
    def coefficients(self) -> Coefficients:
        assert self.model.dsem
        names = [*self.model._table.labels, *mean_places(self.model)]
        values = np.append(self.drawn.values, self.drawn.means)
        return coefficients_at(self.model.dsem, dict(zip(names, values, strict=True)))

    def last(self, name: str) -> float:
        return float(self.series[name][-1])

    def ahead(self, drawn: Drawn) -> Ahead:
        """The deviations of a draw, in the years after the last with data."""
        runner = self.programs.runner
        linked = drawn.linked[:, self.past.last + 1 :][:, : drawn.innovations.shape[1]]
        return self.noise.ahead(linked.T @ places(runner, runner.linked), drawn.innovations.T)

    def after(self, deviations: BySeries, order: Order) -> tuple["Stock", Quantities]:
        """A year later. It keeps the series that its step gives."""
        state, values = self.programs.advance(self.past, self.state, deviations, order)
        series = {name: np.append(one, values[name]) for name, one in self.series.items() if name in values}
        linked = self.drawn.linked[:, : self.linked.shape[1] + 1]
        return dataclasses.replace(self, state=state, series=series, linked=linked), values

    def scaled(self, biomass: float, f: float) -> "Stock":
        """With the fish and the F of its last year multiplied."""
        shape, series = self.programs.shape, dict(self.series)
        for name, factor in ((shape.biomass, biomass), (shape.f, f)):
            series[name] = np.append(series[name][:-1], factor * series[name][-1])
        return dataclasses.replace(self, state=np.where(shape.fish, biomass * self.state, self.state), series=series)


def stock_of(model: Coupled, programs: Programs, drawn: Drawn, last: int | None = None, calm: bool = False) -> Stock:
    """After the row `last`, which by default is the last of the model."""
    years = programs.runner.years.size
    inputs = np.concatenate([drawn.linked[:, :years].ravel(), drawn.own.ravel(), drawn.random])
    past = Past(model._own(drawn.values), inputs, years - 1 if last is None else last)
    yearly, state, noise = programs.history(past)
    series, linked = {name: one[: past.last + 1] for name, one in yearly.items()}, drawn.linked[:, : past.last + 1]
    return Stock(model, programs, past, state, series, linked, noise.still() if calm else noise, drawn, calm)


def at_estimates(fit: Fit, steps: int = 0) -> Drawn:
    """The fit as a draw without error. Its linked series go as far as its model's years."""
    model, estimate = fit.model, fit._estimate
    assert isinstance(model, Coupled)
    population, every = model._population, model.years.size
    series, random = np.split(estimate.states[model._places(every)], [len(population.varying) * every])
    linked, own = np.split(series.reshape(-1, every), [len(population.linked)])
    means = estimate.states[list(mean_places(model).values())]
    cells = estimate.states[model.dsem._layout.cells] if model.dsem else None
    own, innovations = own[:, : population.years.size], np.zeros((len(own), steps))
    return Drawn(estimate.values, means, cells, linked, own, innovations, random)


def programs_of(fit: Fit, function: str) -> Programs:
    """From the assessment's code as it is now, once that has given the fit's own history."""
    model = fit.model
    if not isinstance(model, Coupled):
        raise InputError(f"{function} needs the fit of an assessment, alone or coupled to a graph.")
    if not np.isfinite(fit.nll):
        raise InputError(f"{function} needs estimates, and this fit has none. {fit.message}")
    programs, fitted = Programs(Runner(model._population.assessment, model.links)), fit._estimate.derived
    if programs.runner.table.labels == model._population.table.labels:
        stock = stock_of(model, programs, at_estimates(fit))
        if all(close(one, fitted[name][0][: one.size]) for name, one in stock.series.items() if name in fitted):
            check_step(programs, stock.past)
            return programs
    raise ChangedCode(
        "The assessment's code, or a global that it reads, has changed since this fit was made. Put the change back, "
        "or fit again."
    )
