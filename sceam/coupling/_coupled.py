"""An assessment and a DSEM as one model."""

import dataclasses
import numbers
from collections.abc import Collection, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from .._errors import InputError, listed, suggest
from ..distributions import Normal
from ..dsem._dsem import DSEM, Params
from ..dsem._long_run import LongRun
from ..dsem._masking import without_trailing
from ..dsem._review import reviewed
from ..laplace._estimate import Estimate
from ..laplace._model import BaseModel, Scalar, added
from ..laplace.terms._parameter_table import tabulate
from ..laplace.terms._problem import Gather, Problem, Report
from ..laplace.uncertainty._verdict import Verdict
from ._contract import Assessment
from ._densities import Observed
from ._links import check_links, covering, own_sd
from ._order import elimination_order
from ._population import Population, without_processes
from ._recruitment_gain import WithGain, without_gain
from ._running import GAIN
from ._targets import shortfalls, spans

_INNOVATIONS = "forecast innovations"


class Coupled(BaseModel):
    """What `couple` returns. `params` is one dict by name, as is `random_effects`.

    Attributes:
        assessment: The population model.
        dsem: The DSEM, extended to cover `years`; None for an assessment on its own.
        links: The column that drives each linked process.
    """

    def __init__(
        self,
        assessment: Assessment,
        population: Population,
        dsem: DSEM | None,
        links: Mapping[str, str],
        forecast_years: int | None,
        data: Mapping[str, Observed] | None = None,
    ) -> None:
        if forecast_years is None:
            forecast_years = getattr(population.assessment, "forecast_years", 0)
        if not isinstance(forecast_years, numbers.Integral) or not 0 <= int(forecast_years) <= 1000:
            raise InputError(f"forecast_years is a number of years from 0 to 1000, not {forecast_years!r}.")
        self._population, self._own_data, self._forecast_years = population, data, int(forecast_years)
        self.assessment, self.links, self._recording = assessment, dict(links), population.recording
        self.dsem = dsem and covering(dsem, self.years)

        theirs = [*self.dsem._declared, *self.dsem.random_effects] if self.dsem else []
        names = pd.Index([*population.declared, *population.random.elements, *theirs])
        clashes = {
            *names[names.duplicated()],
            *set(population.standardised + population.stepped) & {*population.random.elements, "states"},
            *({_INNOVATIONS} & {*names, *population.varying} if population.stepped else ()),
        }
        if clashes:
            raise InputError(f"The name {listed(clashes)} is used twice, in the assessment or the graph. Rename one.")
        self._table = tabulate(
            population.declared | (self.dsem._declared if self.dsem else {}), years=population.years.tolist()
        ).scaled(self.dsem._scales if self.dsem else {})
        self._table = self._table.in_own_units(population.transitions.sds).guessing(population.guesses)
        self._own = self._gather_own()

    def _gather_own(self) -> Gather:
        """The population's parameters from the model's."""
        population, elements = self._population, self._table.elements
        index, constant = np.full(population.table.start.size, -1), np.zeros(population.table.start.size)
        for name in population.declared:
            index[population.table.elements[name]] = elements[name]
        for name in population.sds.keys() & population.linked:
            assert self.dsem
            place, sd = population.table.elements[population.sds[name]], own_sd(self.dsem, name, self.links[name])
            index[place], constant[place] = (elements[sd], 0.0) if isinstance(sd, str) else (-1, sd)
        columns = [self.links[name] for name in population.recruiting if name in population.linked]
        if not (columns and self.dsem):
            return Gather(index, constant)
        at, long_run = int(population.table.elements[GAIN]), LongRun(self.dsem, columns)
        return WithGain(
            index, constant, place=at, dsem=self.dsem, table=self._table, columns=columns, long_run=long_run
        )

    @property
    def years(self) -> Int[np.ndarray, " year"]:
        """The assessment's years, followed by the forecast years."""
        return self._population.years[0] + np.arange(self._population.years.size + self._forecast_years)

    @property
    def _data(self) -> Mapping[str, Observed]:
        return self._population.data if self._own_data is None else self._own_data

    @property
    def _as_declared(self) -> "Coupled":
        """The model whose random effects are those that a user sees."""
        if (population := self._population.as_declared) is self._population:
            return self
        return Coupled(self.assessment, population, self.dsem, self.links, self._forecast_years, self._own_data)

    @property
    def random_effects(self) -> dict[str, Float[np.ndarray, "..."]]:
        """Starting values: the DSEM's, each unlinked process over `years`, the states, and the random parameters.

        A state has the years with data in which nothing else determines it. Forecast years have its innovations.
        """
        if (declared := self._as_declared) is not self:
            return declared.random_effects
        population = self._population
        own = {name: np.zeros(self.years.size) for name in population.standardised}
        own |= self._of_stepped(population.start(self.years.size))
        own |= population.random.unflatten(population.random.start.copy())
        return own | (self.dsem.random_effects if self.dsem else {})

    def _of_stepped(self, inputs: Float[np.ndarray, " input"]) -> dict[str, Float[np.ndarray, "..."]]:
        population, free = self._population, self._population.transitions.free
        cells, later = np.split(population.cells_in(inputs, self.years.size), [len(free)])
        own = {
            name: one[used] for name, one, used in zip(population.stepped, cells.T, free.T, strict=True) if used.any()
        }
        return own | ({_INNOVATIONS: later} if later.size else {})

    def __repr__(self) -> str:
        links = listed(f"{process} <- {column}" for process, column in self.links.items()) or "no links"
        return f"<{type(self.assessment).__name__}, {self.years[0]} to {self.years[-1]}, with {links}>"

    def _replace(self, **changes: Any) -> "Coupled":
        """The same assessment, already traced, with another `dsem`, `data` or `forecast_years`."""
        settings = {
            "dsem": self.dsem,
            "links": self.links,
            "forecast_years": self._forecast_years,
            "data": self._own_data,
        }
        return Coupled(self.assessment, self._population, **(settings | changes))  # type: ignore[arg-type]

    def _rebuilt(self) -> "Coupled":
        population, dsem = Population(self.assessment, self.links), self.dsem and self.dsem._now()
        check_links(population, self.links)
        return Coupled(self.assessment, population, dsem, self.links, self._forecast_years, self._own_data)

    def _record(self) -> None:
        self._population.report(self.years.size)

    def _equals(self, fresh: "Coupled") -> bool:
        return self.dsem is fresh.dsem and self._population.equals(fresh._population)

    def _cautions(self, estimate: Estimate) -> tuple[str, ...]:
        cut = (
            f"Left out: all of {name!r} in {spans(np.unique(years))}, where some cells are gaps. To keep the others, "
            "let its distribution's log_prob skip the cells that are NaN, and set takes_gaps = True in its class."
            for name, years in self._population.cut_rows.items()
        )
        return *cut, *shortfalls({name: value for name, (value, _) in estimate.derived.items()}, self.years[0])

    def _linked_cells(self) -> tuple[Int[np.ndarray, "1 year"], Int[np.ndarray, "process 1"]]:
        """The rows and columns of the DSEM that the linked processes read: by year label, never by position."""
        assert self.dsem
        columns = [self.dsem.variables.index(self.links[process]) for process in self._population.linked]
        return self.dsem.times.get_indexer(self.years)[None], np.array(columns, dtype=int)[:, None]

    def _informed_cells(self) -> Bool[np.ndarray, "time variable"]:
        """Which cells of the DSEM enter the likelihood of the assessment's data."""
        assert self.dsem
        cells, (rows, columns) = np.zeros(self.dsem._values.shape, dtype=bool), self._linked_cells()
        cells[rows[:, : self._population.years.size], columns] = True
        return cells

    def _linked(self, estimate: Estimate, among: Collection[str] | None = None) -> Bool[np.ndarray, "time variable"]:
        """Those among them that the data do pull on. A catchability in a year without a survey is not one."""
        problem, cells = self._problem, self._informed_cells()
        ties = problem.cells + problem.multipliers
        rows, columns = np.broadcast_arrays(*self._linked_cells())
        pulls = (np.abs(estimate.unknowns[ties]) / problem.units[ties]).reshape(rows.shape)
        chosen = np.array([among is None or name in among for name in self._population.linked], dtype=bool)
        pulled = np.zeros(cells.shape, dtype=bool)
        np.logical_or.at(pulled, (rows, columns), (pulls > 1e-9) & chosen[:, None])
        return cells & pulled

    def _reviewed(self, estimate: Estimate) -> Verdict:
        population = self._population
        verdict = dataclasses.replace(super()._reviewed(estimate), notes=population.notes)
        if not self.dsem:
            return verdict
        sds = {name.partition("]")[0] for name in estimate.names}
        alone = [
            one for one in population.linked if f"sd[{population.processes[population.series[one]].beside}" not in sds
        ]
        return reviewed(
            verdict, self.dsem, self._problem, estimate, self._linked(estimate), self._linked(estimate, alone)
        )

    def _arguments(self, params: Params, random_effects: Params, n_years: int) -> tuple[Array, Array]:
        """The population's parameters, and its inputs over that many years."""
        population, series, known = self._population, [], self._population.years.size
        if self.dsem:
            states = self.dsem._all_states(self.dsem._coefficients(params, random_effects), random_effects)
            series += list(states[self._linked_cells()])
        for name in population.standardised:
            series.append(random_effects[name] / jnp.abs(params[population.sds[name]]))
        for name, start, free in zip(
            population.stepped, *(a.T for a in (population.transitions.start, population.transitions.free)), strict=True
        ):
            series.append(jnp.asarray(start).at[np.flatnonzero(free)].set(random_effects.get(name, 0.0)))
        random = population.random.flatten({name: random_effects[name] for name in population.random.elements}, jnp)
        values = self._own(self._table.flatten({name: params[name] for name in self._table.elements}, jnp), jnp)
        inputs = population.completed(values, jnp.concatenate([*(one[:known] for one in series), random]))
        if n_years == known:
            return values, inputs
        series = series[: len(series) - len(population.stepped)]
        if population.stepped:
            series.append(jnp.concatenate([population.cells_in(inputs, known), random_effects[_INNOVATIONS]]).T.ravel())
        return values, jnp.concatenate([*series, random])

    def _components(self, params: Params, random_effects: Params) -> dict[str, Scalar]:
        if (declared := self._as_declared) is not self:
            return declared._components(params, random_effects)
        population = self._population
        parts = [self.dsem._components(params, random_effects)] if self.dsem else []
        for name in population.standardised:
            density = Normal(0.0, jnp.abs(params[population.sds[name]])).log_prob(random_effects[name])
            parts.append({f"{population.series[name]}_process": -density.sum()})
        if population.stepped and self._forecast_years:
            parts.append({_INNOVATIONS: -Normal(0.0, 1.0).log_prob(random_effects[_INNOVATIONS]).sum()})
        arguments = self._arguments(params, random_effects, population.years.size)
        return added(population.components(*arguments, self._data), *parts)

    def _derived(self, params: Params, random_effects: Params) -> dict[str, Array]:
        if (declared := self._as_declared) is not self:
            return declared._derived(params, random_effects)
        n_years = self.years.size
        return without_processes(self._population.report(n_years)(*self._arguments(params, random_effects, n_years)))

    def _inputs(self, n_years: int) -> Int[np.ndarray, " input"]:
        """Where the population's inputs lie in the border: after the means and multipliers of the DSEM."""
        population, every = self._population, self.years.size
        first = len(self.dsem._integrated) + len(population.linked) * every if self.dsem else 0
        places = first + np.arange(population.start(every).size)
        series, random = np.split(places, [len(population.varying) * every])
        return np.concatenate([series.reshape(-1, every)[:, :n_years].ravel(), random])

    def _places(self, n_years: int) -> Int[np.ndarray, " input"]:
        """Where those inputs lie among all the engine's states."""
        return (self.dsem._band_size if self.dsem else 0) + self._inputs(n_years)

    def _build_problem(self) -> Problem:
        population, dsem, table, years = self._population, self.dsem, self._table, self.years
        inputs, n_links = self._inputs(years.size), len(population.linked) * years.size
        start, transitions, _ = population.start(years.size), population.transitions, population.depth
        labels = [f"{name}[{year}]" for name in population.varying for year in years] + list(population.random.labels)
        cells = population.cells_in(np.arange(start.size), years.size)[: population.years.size]
        labels += [labels[place] for place in cells[transitions.bound]]
        units, duals = np.ones(len(labels)), np.arange(start.size, len(labels))
        units[cells] = transitions.units
        units[duals], start = 1 / units[cells[transitions.bound]], np.pad(start, (0, duals.size))

        sds = [population.sds[name] for name in population.standardised] + transitions.sds
        places = (place for name in dict.fromkeys(sds) for place in np.ravel(table.elements[name]))
        deviations: tuple[tuple[str, ...], ...] = tuple((table.labels[place],) for place in places)
        band, first = None, 0
        priors: tuple = ()
        if dsem:
            band = dsem._layout.band(table, dsem._layout.cells[self._linked_cells()].ravel())
            priors, first = dsem._prior_terms(table), band.border
            (rows, columns), (means, of_means) = self._linked_cells(), dsem._mean_scales
            start[:n_links] = dsem._first_states[rows, columns].ravel()
            units[:n_links] = np.repeat(dsem._process.units[columns], years.size)
            start = np.concatenate([means, np.zeros(n_links), start])
            units = np.concatenate([of_means, 1 / units[:n_links], units])
            labels = [*dsem._integrated, *labels[:n_links], *labels]
            deviations += dsem._deviations

        read = np.append(self._inputs(population.years.size), first + duals)
        term = dataclasses.replace(population.likelihood(self._data), parameters=without_gain(self._own), inputs=read)
        problem = Problem(
            table,
            band,
            (term, *priors),
            start,
            tuple(labels),
            copies=inputs[:n_links],
            standard=np.setdiff1d(inputs[n_links : len(population.varying) * years.size], first + cells),
            deviations=deviations,
            report=Report(population.report(years.size), self._own, inputs),
            border_units=units,
            states=first + cells.ravel(),
            duals=first + duals,
            spreads=tuple(
                table.labels[place] for name in transitions.declared for place in np.ravel(table.elements[name])
            ),
            correlations=transitions.correlations(table),
            order=elimination_order(population, dsem, years) if dsem or population.stepped else None,
        )
        return without_trailing(problem, dsem, self._informed_cells()) if dsem else problem

    def _random_effects_at(self, values: np.ndarray, states: np.ndarray) -> dict[str, np.ndarray]:
        population, params, every = self._population, self._table.unflatten(values), self.years.size
        series, random = np.split(states[self._places(every)], [len(population.varying) * every])
        by_name = dict(zip(population.varying, series.reshape(-1, every), strict=True))
        own = {name: abs(params[population.sds[name]]) * by_name[name] for name in population.standardised}
        if (declared := self._as_declared) is self:
            own |= self._of_stepped(series)
        else:
            own = self._as_deviations(declared._population, values, np.append(series, random))
        own |= population.random.unflatten(random)
        return own | (self.dsem._random_effects_at(values, states) if self.dsem else {})

    def _as_deviations(self, declared: Population, values: np.ndarray, inputs: np.ndarray) -> dict[str, np.ndarray]:
        """The declared random effects, from the inputs of the form in states."""
        population, known, every = self._population, declared.years.size, self.years.size
        reported = population.report(every).plainly(self._own(values), inputs)
        own = {name: reported[f"process[{name}]"] for name in declared.standardised}
        own |= {name: reported[f"process[{name}]"][:known] for name in declared.stepped}
        if declared.stepped and every > known:
            series = [column.series for column in population.transitions.columns]
            own[_INNOVATIONS] = population.cells_in(inputs, every)[known:, [*map(series.index, declared.stepped)]]
        return own


def couple(
    assessment: Assessment, dsem: DSEM, links: Mapping[str, str], *, forecast_years: int | None = None
) -> Coupled:
    """Let DSEM columns drive an assessment's processes, under one likelihood.

    A linked process is its column's state, and loses the assessment's own treatment. Series are joined by year.
    The DSEM is extended to the assessment's years; its earlier years feed lags and its later ones the forecast.

    Args:
        assessment: A built-in assessment, or your own subclass of `Assessment`.
        dsem: The `DSEM` whose columns drive it.
        links: The column for each process, such as {"recruitment": "recdev"}.
        forecast_years: The years to project. The default is the assessment's `forecast_years`, or none.

    Example:
        dsem = sceam.DSEM("prey -> recdev, 1, effect", covariates, latent=["recdev"])
        fit = sceam.fit(sceam.couple(stock, dsem, links={"recruitment": "recdev"}))
    """
    if not isinstance(dsem, DSEM) or not isinstance(links, Mapping):
        raise InputError("Write couple(assessment, dsem, links={'process': 'column'}), in that order.")
    population = Population(assessment, links)
    check_links(population, links)
    for process, column in links.items():
        if column not in dsem.variables:
            cure = suggest(column, dsem.variables)
            raise InputError(f"{process!r} is linked to {column!r}, which is not a column of the DSEM. {cure}")
    return Coupled(assessment, population, dsem, links, forecast_years)


def as_model(model: object) -> BaseModel:
    """What can be fitted, as it is now. An assessment on its own keeps its own treatment of every process."""
    if isinstance(model, Assessment):
        alone = Coupled(model, Population(model, ()), None, {}, None)
        alone._record()
        return alone
    if not isinstance(model, BaseModel):
        raise InputError(
            f"Expected a DSEM, an Assessment, a Model or the result of couple(), not {type(model).__name__}. "
            "For a function of your own, write sceam.Model(joint_nll, params, random_effects)."
        )
    return model._now()
