"""What a peel's declarations could tell it about the years that it leaves out, and how that is kept from it."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from ..._errors import InputError
from ...compiler._recording import nudged
from ...coupling._coupled import Coupled
from ...coupling._population import Population
from ...laplace._model import BaseModel
from ...laplace.terms._parameter_table import Table

_DEPTH = 8  # objects may refer to each other in a circle


def as_of(model: Coupled, last: int) -> Coupled:
    """The model with the assessment as it says that it stood in the year `last`, if it has a method to say so."""
    old = model._population
    method = getattr(old.assessment, "as_of", None)
    earlier = method(int(last)) if callable(method) else old.assessment
    if earlier is old.assessment:
        return model
    new = Population(earlier, model.links)
    if not np.array_equal(old.years, new.years) or old.varying != new.varying:
        raise InputError("`as_of` must return an assessment with the same years and processes.")
    # In a simulated model the data are not the assessment's own.
    data, before = dict(new.data), old.at_start[0]
    for name, part in new.at_start[0].items() if model._own_data else ():
        if name in before:
            value = np.array(data[name].value)
            kept = np.asarray(model._data[name].value)[np.asarray(before[name].years) <= last]
            value[np.asarray(part.years) <= last] = kept
            data[name] = data[name]._replace(value=value)
    return Coupled(earlier, new, model.dsem, model.links, model._forecast_years, data)


def check_code(model: BaseModel) -> None:
    """An assessment that peels rebuild must still be the one that was fitted."""
    if isinstance(model, Coupled) and callable(getattr(model._population.assessment, "as_of", None)):
        model._population.check_unchanged()


def carried_forward(table: Table, model: Coupled, last: int) -> Table:
    """Let the later years of a yearly parameter share the last retained year's estimate.

    That is for the years that are frozen, and for those that were declared fixed, perhaps for what was observed in
    them. A parameter that is fixed in all years is an input, and stays.
    """
    population, cut = model._population, int(last - model._population.years[0])
    for name in population.declared:
        index = table.elements[name]
        if index.ndim and len(index) == population.years.size:
            later, estimated = index[cut + 1 :], model._table.owner[index] >= 0
            frozen = (table.owner[later] < 0) & estimated.any(axis=0)
            declared = later[frozen & ~estimated[cut + 1 :]]
            if declared.size and _bears_on_data(model, table, declared, cut):
                frozen &= estimated[cut + 1 :]
            leader = np.broadcast_to(index[cut], later.shape)[frozen]
            columns = {key: getattr(table, key).copy() for key in ("start", "owner", "lower", "upper")}
            for column in columns.values():
                column[later[frozen]] = column[leader]
            table = dataclasses.replace(table, **columns)
    return table


def _bears_on_data(model: Coupled, table: Table, elements: np.ndarray, cut: int) -> bool:
    """Whether the likelihood that the peel keeps reads these elements, as it does the anchor of a random walk."""
    population, values = model._population, table.start.copy()
    inputs = nudged(population.start(population.years.size))
    values[elements] += 0.1 * (1 + np.abs(values[elements])) * np.sin(1.0 + np.arange(elements.size))
    (before, was), (after, now) = (
        population.parts.plainly(model._own(one), inputs, model._data) for one in (table.start, values)
    )
    if was and not np.allclose(was.centres[: cut + 1], now.centres[: cut + 1], 1e-12, 0, equal_nan=True):
        return True
    # A parameter's own prior adds a constant for each year that is fixed.
    names = [name for name in before if not name.startswith("prior[")]
    return not all(np.isclose(before[name], after[name], 1e-12, 0, equal_nan=True) for name in names)


def started_from_data(model: Coupled, names: Collection[str]) -> list[str]:
    """Those of these parameters whose declared start is computed from the assessment's arrays and tables."""
    population = model._population
    if not (names := [name for name in names if name in population.table.labels]):
        return []
    try:
        with np.errstate(all="ignore"):
            moved = Population(_shaken(population.assessment, population.years, _DEPTH), model.links).table
        starts = dict(zip(moved.labels, moved.start, strict=True))
    except Exception:  # the user's code, on data that it was not written for
        return names
    declared = dict(zip(population.table.labels, population.table.start, strict=True))
    return [name for name in names if starts.get(name) != declared[name]]


def _shaken(value: Any, years: np.ndarray, depth: int) -> Any:
    """A copy with all arrays and tables of numbers a little changed, but for those of years."""
    if isinstance(value, pd.DataFrame):
        return value.apply(_shaken, args=(years, depth))
    if isinstance(value, np.ndarray | pd.Series | jax.Array):
        if value.dtype.kind not in "iuf" or not value.ndim or np.isin(value, years).all():
            return value
        if value.dtype.kind == "f":
            return value * (0.99 + 0.005 * np.sin(1.0 + np.arange(value.size))).reshape(value.shape)
        return value + (value > 0) if value.size >= years.size // 2 else value  # short ones are labels, such as ages
    if not depth:
        return value
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        result = object.__new__(type(value))
        for field in dataclasses.fields(value):
            object.__setattr__(result, field.name, _shaken(getattr(value, field.name), years, depth - 1))
        return result
    if isinstance(value, Mapping):
        return {key: _shaken(one, years, depth - 1) for key, one in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_shaken(one, years, depth - 1) for one in value)
    return value
