"""When each survey, composition and indicator is sampled, and the samples themselves."""

import numbers
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ..._errors import InputError, suggest
from ...coupling._coupled import Coupled
from ...coupling._targets import spans
from ...distributions import DirichletMultinomial, LogisticNormal, Multinomial
from ...simulation._assessment_draws import sample_like
from ...simulation._dsem_draws import Generator
from .._programs import BySeries
from .._stock import Stock

Years = Int[np.ndarray, " year"]
Sample = dict[str, Float[np.ndarray, "row ..."]]  # one year's observations
Streams = Callable[..., np.random.Generator]

LEAST_F = 1e-4  # at which a closed fishery is sampled, since a catch of 0 has no log
_RECENT, _LAPSED = 10, 5  # years that show a series' rhythm, and after which it counts as ended


def _planned(name: str, past: Years, last: int, times: Years, given: Any) -> Bool[np.ndarray, " year"]:
    """By default a series keeps the rhythm of its recent years."""
    if given is None:
        recent = past[past > last - _RECENT]
        given = 0 if recent.size < 2 or recent[-1] <= last - _LAPSED else int(np.median(np.diff(recent)))
    if isinstance(given, numbers.Integral) and not isinstance(given, bool) and int(given) >= 0:
        return (times > past[-1]) & ((times - past[-1]) % max(int(given), 1) == 0) & (int(given) > 0)
    years: list[Any] = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [None]
    if not all(year in times for year in years):
        raise InputError(
            f"The sampling of {name!r} is a number of years between samples, 0 for none, or a list of years from "
            f"{times[0]} to {times[-1]}. It is {given!r:.60}."
        )
    return np.isin(times, years) & (times > past[-1])


class Design:
    """What is sampled, and when.

    Attributes:
        observed: By name, the years in which each of the assessment's observations is sampled.
        measured: The same for the graph's columns.
        real: Each observation's real data, with a row for each year.
    """

    def __init__(self, model: Coupled, times: Years, sampling: Mapping[str, Any], offered: Collection[str]) -> None:
        """`offered` are the observations that the assessment's step gives."""
        population, self._dsem, self.times = model._population, model.dsem, times
        last, self.real, self._seen = int(population.years[-1]), dict[str, Any](), dict[str, np.ndarray]()
        for name, part in population.at_start[0].items():
            years, (value, weight) = np.asarray(part.years), model._data[name]
            used = np.reshape(weight, np.shape(weight) + (1,) * part.distribution.event_ndim) > 0
            value = np.where(used, np.asarray(value), np.nan)
            rows = {int(year): own for year in np.unique(years) if np.isfinite(own := value[years == year]).any()}
            if rows:
                self.real[name], latest = rows, list(rows.values())[-_LAPSED:]
                self._seen[name] = np.any([~np.isnan(one) for one in latest if one.shape == latest[-1].shape], axis=0)
        past = {name: np.array(list(rows)) for name, rows in self.real.items() if name in offered}
        columns = {}
        if dsem := model.dsem:
            columns = {name: one.dropna().index.to_numpy() for name, one in dsem.data.items() if one.notna().any()}
        for name in sampling.keys() - past.keys() - columns.keys():
            raise InputError(f"`sampling` names {name!r}, which cannot be sampled. {suggest(name, [*past, *columns])}")
        self.observed, self.measured = (
            {name: _planned(name, years, last, times, sampling.get(name)) for name, years in part.items()}
            for part in (past, columns)
        )

    @property
    def table(self) -> pd.DataFrame:
        """A row for each series, with the years of its samples."""
        parts = [*self.observed.items(), *self.measured.items()]
        years = [spans(self.times[own]) if own.any() else "none" for _, own in parts]
        return pd.DataFrame({"name": [name for name, _ in parts], "years": years})

    def shape_of(self, name: str) -> tuple[int, ...]:
        return self._seen[name].shape

    def sample(self, before: Stock, deviations: BySeries, f: float, step: int, streams: Streams) -> Sample:
        """The observations of the year that follows a stock. A closed fishery has no compositions."""

        def at(f: float) -> dict[str, Any]:
            return before.programs.observe(before.past, before.state, deviations, f)

        names, distributions = [name for name, own in self.observed.items() if own[step]], at(max(f, LEAST_F))
        if f < LEAST_F:
            closed = at(0.0)
            names = [name for name in names if not _is_empty_composition(closed[name])]
        return {
            name: sample_like(name, distributions[name], self.shape_of(name), self._seen[name], streams(step, name))
            for name in names
        }

    def covariates(self, stock: Stock, streams: Streams) -> pd.DataFrame:
        """The graph's new data in all years, since the fishery has no bearing on them."""
        table, dsem, cells = pd.DataFrame(np.nan, self.times, list(self.measured)), self._dsem, stock.drawn.cells
        for name, planned in self.measured.items():
            assert dsem and cells is not None
            column = dsem.variables.index(name)
            # Each has the measurement error of the last real one. All years are drawn, whichever are kept.
            like = np.full(self.times.size, np.flatnonzero(~np.isnan(dsem._values[:, column]))[-1])
            states = cells[self.times - dsem.times[0], column]
            drawn = Generator(dsem).column(stock.coefficients, states, column, like, streams(0, f"column {name}"))
            table[name] = np.where(planned, drawn, np.nan)
        return table


def _is_empty_composition(distribution: Any) -> bool:
    if not isinstance(distribution, Multinomial | DirichletMultinomial | LogisticNormal):
        return False
    shares = np.asarray(distribution.proportions)
    return not (np.isfinite(shares).all() and shares.any())
