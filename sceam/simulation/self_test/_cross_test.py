"""Handing simulated data to the model that is to be fitted, which in a cross-test is not the one that made them."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from ..._errors import InputError, listed
from ...coupling._coupled import Coupled
from ...dsem._dsem import DSEM
from ...fitting._tables import dsem_of
from ...laplace._model import BaseModel
from .._data_set import Simulation
from .._drawing import cells_with_data

_CURE = "Build both models on the same data and scale; the estimation model may use less of them."


def _cells_with_data(model: BaseModel, idealistic: bool) -> pd.DataFrame:
    dsem = dsem_of(model)
    if dsem is None:
        return pd.DataFrame()
    return pd.DataFrame(cells_with_data(model, idealistic), index=dsem.times, columns=list(dsem.variables))


def _check_covariates(source: BaseModel, model: BaseModel, wanted: pd.DataFrame, idealistic: bool) -> None:
    made = _cells_with_data(source, idealistic).reindex(wanted.index, columns=wanted.columns, fill_value=False)
    if len(lacking := wanted.columns[(wanted & ~made.astype(bool)).any()]):
        raise InputError(f"The estimation model has data for {listed(lacking)} where the fit simulates none. {_CURE}")
    ours, theirs = dsem_of(source), dsem_of(model)
    if ours and theirs:
        data = theirs.data
        same = np.isclose(data, ours.data.reindex_like(data), rtol=1e-9, atol=0) | data.isna()
        if len(other := data.columns[~same.all()]):
            raise InputError(f"The estimation model has other values of {listed(other)} than the fit. {_CURE}")


def _rows(source: Coupled, model: Coupled, name: str) -> Int[np.ndarray, " row"]:
    """Where the estimation model's rows of one observation lie among the simulated ones.

    Equal real data are the proof that a name means the same in both, and not, say, an index and its log.
    """
    made, wanted = source._population.at_start[0].get(name), model._population.at_start[0][name]
    if made is None:
        raise InputError(f"The estimation model observes {name!r}, which the fit does not simulate. {_CURE}")
    years, rows = pd.Index(np.asarray(made.years)), np.full(len(wanted.years), -1)  # type: ignore[arg-type]
    if np.array_equal(years, wanted.years):
        rows = np.arange(years.size)
    elif years.is_unique:
        rows = years.get_indexer(np.asarray(wanted.years))
    ours, theirs = np.asarray(source._data[name].value), np.asarray(model._data[name].value)
    seen = ~model._population._gaps[name]
    if (
        (rows < 0).any()
        or ours[rows].shape != theirs.shape
        or not np.allclose(ours[rows][seen], theirs[seen], rtol=1e-9, atol=0)
    ):
        raise InputError(f"The estimation model has other years or values of {name!r} than the fit. {_CURE}")
    return rows


class Transfer:
    """Called with a simulation, it gives the estimation model on the simulated data.

    Attributes:
        model: The estimation model, on its own data.
    """

    def __init__(self, source: BaseModel, estimator: BaseModel | None, idealistic: bool) -> None:
        self.model = model = estimator or source
        if not isinstance(model, type(source)):
            wanted = (
                "a DSEM, as the fit is"
                if isinstance(source, DSEM)
                else "an Assessment or the result of couple(), since the fit has an assessment"
            )
            raise InputError(f"The estimation model must be {wanted}, not a {type(model).__name__}.")
        self._wanted = _cells_with_data(model, idealistic)
        self._crossed, self._rows = estimator is not None, {}
        if self._crossed:
            _check_covariates(source, model, self._wanted, idealistic)
            if isinstance(source, Coupled) and isinstance(model, Coupled):
                self._rows = {name: _rows(source, model, name) for name in model._population.at_start[0]}

    @property
    def observed(self) -> Bool[np.ndarray, "time variable"]:
        """The cells of the estimation model's DSEM that get data."""
        return self._wanted.to_numpy(dtype=bool)

    def __call__(self, simulation: Simulation) -> BaseModel:
        if not self._crossed:
            return simulation.model
        model, dsem = self.model, dsem_of(self.model)
        if dsem:
            dsem = dsem._replace(data=simulation.data.reindex_like(self._wanted).where(self._wanted))
        if not isinstance(model, Coupled):
            assert dsem
            return dsem
        assert simulation._observed is not None
        data = dict(model._data)
        for name, rows in self._rows.items():
            value = np.asarray(simulation._observed[name].value)[rows]
            value[model._population._gaps[name]] = np.nan
            data[name] = data[name]._replace(value=value)
        return model._replace(dsem=dsem, data=data)
