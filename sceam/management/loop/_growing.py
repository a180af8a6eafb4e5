"""An estimation model whose data grow year by year.

It is built once at its final length, so that it compiles once. The data of later years have no weight and their
parameters are held. Their random effects integrate to 1, and their modes are the model's own forecast.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ..._errors import InputError
from ...coupling._coupled import Coupled
from ...coupling._densities import Observed, present
from ...coupling._population import Population
from ...coupling._running import Runner
from ...dsem._dsem import DSEM
from ...dsem._families import Normal
from ...fitting._variants import with_table
from ...laplace.terms._parameter_table import Table, Vector
from .._programs import Programs
from ._sampling import Sample


class Data(NamedTuple):
    """All that the years since the real data have added."""

    catches: Sequence[float]
    samples: Sequence[Sample]
    covariates: pd.DataFrame

    def tables(self, observed: Mapping[str, Any], measured: Mapping[str, pd.Series]) -> dict[str, pd.DataFrame]:
        """The real rows of each covariate and observation, followed by the new ones."""
        tables = {
            name: real.combine_first(self.covariates[name]).dropna().to_frame(0)
            for name, real in measured.items()
            if name in self.covariates
        }
        samples = list(zip(self.covariates.index, self.samples, strict=True))
        for name, real in observed.items():
            rows = real | {year: sample[name] for year, sample in samples if name in sample}
            tables[name] = pd.DataFrame([np.ravel(row) for row in rows.values()], list(rows))
        return {name: table.rename_axis("year") for name, table in tables.items()}


def leading(short: Table, long: Table) -> Int[np.ndarray, " element"]:
    """Where each element of a table lies in one whose arrays have grown at their ends; -1 if it is not there."""
    places = np.full(short.start.size, -1)
    for name, own in short.elements.items():
        if name in long.elements:
            places[own] = long.elements[name][tuple(map(slice, own.shape))]
    return places


class Growing:
    """`whole` is the model at its final length.

    Attributes:
        before: For each element of the final table, the same parameter's element of the year before, or its own place.
    """

    def __init__(self, real: Coupled, steps: int) -> None:
        self._real, self._steps, self._assessment = real, steps, real._population.assessment
        if not callable(getattr(self._assessment, "extended", None)):
            raise InputError(
                f"{type(self._assessment).__name__} cannot be refitted, since it has no method `extended(catch)`. Add "
                "one that gives it with a further year for each catch, as the project of `sceam init` does."
            )
        self._last = int(real._population.years[-1])
        none, some = (cloudpickle.dumps(self._extended(np.full(steps, catch))) for catch in (0.0, 1.0))
        self._reads_catch, self._free = none != some, dict[int, np.ndarray]()
        self.whole = self._model(np.zeros(steps), None)
        self._programs = Programs(Runner(self.whole._population.assessment, real.links))
        self.before = np.arange(self.whole._table.start.size)
        for name, own in real._table.elements.items():
            long = self.whole._table.elements[name]
            for axis in np.flatnonzero(np.not_equal(own.shape, long.shape)):
                self.before[np.moveaxis(long, axis, 0)[1:]] = np.moveaxis(long, axis, 0)[:-1]

    def _extended(self, catches: Float[np.ndarray, " new"]) -> object:
        longer = self._assessment.extended(catches) if catches.size else self._assessment  # type: ignore[attr-defined]
        if np.size(getattr(longer, "years", ())) != self._assessment.years.size + catches.size:
            raise InputError("`extended(catch)` must give an assessment with one more year for each catch.")
        return longer

    def _graph(self, covariates: pd.DataFrame | None, steps: int) -> DSEM | None:
        """A known measurement error that varies stays as it last was."""
        if not (dsem := self._real.dsem):
            return None
        data, families = dsem.data, dict(dsem._families)
        last = max(data.dropna(how="all").index.max(), self._last + steps) if data.notna().any(axis=None) else 0
        times = pd.Index(np.arange(data.index[0], max(last, self._last + steps) + 1), name=data.index.name)
        for name, sds in pd.DataFrame(dsem._known_sd, data.index, data.columns).items():
            if isinstance(family := families[name], Normal) and np.ndim(np.asarray(family.sd)):
                families[name] = dataclasses.replace(family, sd=sds.where(data[name].notna()).reindex(times).ffill())
        data = data.reindex(times)
        if covariates is not None:
            data = data.fillna(covariates.filter(data.columns[data.notna().any()]))
        return dsem._replace(data=data, family=families)

    def _model(self, catches: Float[np.ndarray, " new"], covariates: pd.DataFrame | None) -> Coupled:
        population = Population(assessment := self._extended(catches), self._real.links)  # type: ignore[arg-type]
        return Coupled(assessment, population, self._graph(covariates, catches.size), self._real.links, 0)  # type: ignore[arg-type]

    def free_after(self, steps: int) -> Bool[np.ndarray, " element"]:
        """The elements that the model would estimate if it ended after so many new years."""
        if steps not in self._free:
            table, own = self.whole._table, Runner(self._extended(np.ones(steps)), self._real.links).table  # type: ignore[arg-type]
            free = ~np.isin(np.arange(table.start.size), leading(self.whole._population.table, table))
            free[leading(own, table)[(own.owner >= 0) & (leading(own, table) >= 0)]] = True
            self._free[steps] = free & (table.owner >= 0)
        return self._free[steps]

    @functools.cached_property
    def _lasting_priors(self) -> dict[str, Bool[np.ndarray, "..."]]:
        """The dated priors of random parameters. Those of later years are all the density that these have."""
        population = self.whole._population
        inputs, values = population.start(population.years.size), population.table.start
        random = np.arange(inputs.size) >= inputs.size - population.random.start.size
        before, after = (
            population.observe(values, inputs + size * random * np.sin(1.0 + np.arange(inputs.size)))[1]
            for size in (0.0, 0.1)
        )
        return {
            name: np.asarray(
                one.distribution.log_prob(one.value) != after[name].distribution.log_prob(after[name].value)
            )
            if random.any()
            else np.array(False)
            for name, one in before.items()
        }

    def _observed(self, model: Coupled, samples: Sequence[Sample]) -> dict[str, Observed]:
        """The model's stand-ins give way to the samples, and have no weight where there are none."""
        (observations, priors), data = model._population.at_start, dict(model._population.data)
        for name, part in observations.items():
            years, value, weight = np.asarray(part.years), np.array(data[name].value), np.array(data[name].weight)
            weight[years > self._last] = 0.0
            for year, sample in enumerate(samples, self._last + 1):
                if name in sample and (rows := years == year).any():
                    new = np.where(np.isnan(value[rows]), np.nan, sample[name])
                    weight[rows] = seen = present(new, part.distribution) * data[name].weight[rows]
                    seen = seen.reshape(seen.shape + (1,) * part.distribution.event_ndim)
                    value[rows] = np.where(seen, new, value[rows])
            data[name] = Observed(value, weight)
        for name, part in priors.items() if model.years[-1] > self._last + len(samples) else ():
            later = np.asarray(part.years) > self._last + len(samples)
            later = later.reshape(-1, *[1] * (np.ndim(data[name].weight) - 1)) & ~self._lasting_priors[name]
            data[name] = Observed(None, np.where(later, 0.0, data[name].weight))
        return data

    def masked(self, data: Data, held: Vector, report: bool) -> tuple[Coupled, Programs]:
        """The model of the data so far, at its final length. `report` keeps its derived quantities."""
        model, programs, steps = self.whole, self._programs, len(data.catches)
        if self._reads_catch and steps:
            model = self._model(np.pad(data.catches, (0, self._steps - steps)), None)
            programs = Programs(Runner(model._population.assessment, model.links))
        model = model._replace(dsem=self._graph(data.covariates, self._steps), data=self._observed(model, data.samples))
        result = with_table(model, model._table.holding(~self.free_after(steps), held))
        assert isinstance(result, Coupled)
        if not report:
            vars(result)["_problem"] = dataclasses.replace(result._problem, report=None)
        return result, programs

    def plain(self, data: Data) -> Coupled:
        """The same at its true length, as a user would build it."""
        model = self._model(np.array(data.catches), data.covariates)
        return model._replace(data=self._observed(model, data.samples))
