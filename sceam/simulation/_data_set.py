"""One simulated data set, with the truth behind it."""

import dataclasses
import functools
from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float

from .._errors import InputError, suggest
from ..coupling._coupled import Coupled
from ..coupling._densities import Observed
from ..coupling._population import without_processes
from ..dsem._recursion import Cells
from ..fitting import _tables
from ..laplace._model import BaseModel
from ..laplace.terms._parameter_table import Vector


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """One draw from `sceam.simulate`. It cannot be changed, and every table that it hands out is a copy."""

    number: int
    _source: BaseModel
    _values: Vector
    _means: Mapping[str, float]
    _cells: Cells | None
    _series: Float[np.ndarray, "process year"]
    _random: Float[np.ndarray, " random"]
    _covariates: Cells | None
    _observed: Mapping[str, Observed] | None

    @property
    def parameters(self) -> pd.Series:
        """The true parameters, named as in `fit.parameters`, followed by an assessment's random ones."""
        source = self._source
        random = source._population.random.labels if isinstance(source, Coupled) else ()
        return pd.Series(
            np.concatenate([self._values, list(self._means.values()), self._random]),
            index=pd.Index([*source._table.labels, *self._means, *random], name="name", dtype=str),
            name="value",
        )

    def _table(self, cells: Cells | None) -> pd.DataFrame:
        if dsem := _tables.dsem_of(self._source):
            return pd.DataFrame(cells, index=dsem.times, columns=list(dsem.variables), copy=True)
        assert isinstance(self._source, Coupled)
        return pd.DataFrame(index=pd.Index(self._source.years, name="time"))

    @property
    def states(self) -> pd.DataFrame:
        """The true states by time: the DSEM's variables, each process that no column drives, and each `State`."""
        table, source = self._table(self._cells), self._source
        if isinstance(source, Coupled) and (names := source._population.followed):
            own = pd.DataFrame({name: self._reported[f"process[{name}]"] for name in names}, index=source.years)
            table = pd.concat([table, own.reindex(table.index)], axis=1)
        return table

    @property
    def data(self) -> pd.DataFrame:
        """The DSEM's new data, with NaN for gaps."""
        return self._table(self._covariates)

    @property
    def observations(self) -> dict[str, pd.DataFrame]:
        """An assessment's new observations by name, with a row for each year and a column for each bin."""
        if not isinstance(self._source, Coupled) or self._observed is None:
            return {}
        tables = {}
        for name, part in self._source._population.at_start[0].items():
            value, weight = (np.asarray(array) for array in self._observed[name])
            value = np.where(weight.reshape(weight.shape + (1,) * (value.ndim - weight.ndim)), value, np.nan)
            tables[name] = pd.DataFrame(
                value.reshape(len(value), int(np.prod(value.shape[1:]))),
                index=pd.Index(np.asarray(part.years), name="year"),
                columns=["value"] if value.ndim == 1 else None,
            )
        return tables

    @functools.cached_property
    def _reported(self) -> dict[str, Float[np.ndarray, "..."]]:
        source = self._source
        if not isinstance(source, Coupled):
            return {}
        report = source._population.report(source.years.size)
        return report.plainly(source._own(self._values), np.append(self._series, self._random))

    @property
    def _derived(self) -> dict[str, Float[np.ndarray, "..."]]:
        return without_processes(self._reported)

    def derived(self, name: str) -> pd.Series:
        """The true value of an assessment's derived quantity, indexed like `fit.derived(name)`."""
        if name not in self._derived:
            raise InputError(f"There is no derived quantity {name!r}. {suggest(name, self._derived)}")
        return _tables.derived(self._source, self._derived[name], self._derived[name])["estimate"].rename(name)

    @functools.cached_property
    def model(self) -> BaseModel:
        """The same model on the new data. `sceam.fit` takes it without compiling again."""
        dsem = _tables.dsem_of(self._source)
        dsem = dsem and dsem._replace(data=self.data)
        if isinstance(self._source, Coupled):
            return self._source._replace(dsem=dsem, data=self._observed)
        assert dsem is not None
        return dsem

    def __repr__(self) -> str:
        return f"<Simulation {self.number} of {self._source!r}>"
