"""What a user may change for a forecast: future values of the DSEM, and the assessment's harvest setting."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import InputError, listed, suggest
from .._gap_codes import real_of, warn_of_codes
from ..coupling._contract import Assessment
from ..coupling._coupled import Coupled
from ..coupling._population import Population
from ..dsem._data import spelt_like
from ..dsem._families import LINKS
from ..dsem._recursion import Cells
from ..fitting._result import Fit
from ..laplace.terms._problem import Gather
from ._future_graph import FutureGraph


class Harvest(NamedTuple):
    """The assessment to project, and how it takes its parameters from the fit's."""

    population: Population
    parameters: Gather


def harvest_of(fit: Fit, assessment: Assessment | None) -> Harvest | None:
    """The fit's own assessment, or a copy that differs from it only in the future."""
    model = fit.model
    if not isinstance(model, Coupled):
        if assessment is not None:
            raise InputError("This fit has no assessment to replace. Leave `assessment` out.")
        return None
    fitted, own = model._population, model._own
    if assessment is None:
        return Harvest(fitted, own)
    changed = Population(assessment, model.links)
    cure = "Change only what applies to the forecast years, or fit the changed assessment."
    for what, part in _DECLARATIONS.items():
        if not np.array_equal(part(fitted), part(changed)):
            raise InputError(f"`assessment` differs from the fitted one in its {what}. {cure}")
    # A fixed parameter may itself be the harvest setting.
    free = changed.table.slot >= 0
    constant = np.where(free, own.constant, changed.table.start)
    parameters = dataclasses.replace(own, index=np.where(free, own.index, -1), constant=constant)
    values, table = fit._estimate.values, model._table
    inputs = fit._estimate.states[model._places(fitted.years.size)]
    # A second point, since a term may happen to vanish at the estimates.
    for size in (0.0, 0.01):
        near = (values * (1 + size * np.cos(np.arange(values.size))) + size / 10).clip(table.lower, table.upper)
        moved, states = table.expand(near[table.free]), inputs + size * np.cos(np.arange(inputs.size))
        before, after = _parts(fitted, own(moved), states), _parts(changed, parameters(moved), states)
        if different := [
            name
            for name in before | after
            if not np.allclose(before.get(name, np.inf), after.get(name, np.inf), rtol=1e-11, atol=1e-9, equal_nan=True)
        ]:
            raise InputError(f"`assessment` changes the fitted likelihood of {listed(different)}. {cure}")
    return Harvest(changed, parameters)


def _parts(population: Population, values: np.ndarray, inputs: np.ndarray) -> dict[str, np.ndarray]:
    components, equations = population.parts.plainly(values, inputs, population.data)
    return components | ({"the states": np.concatenate([part.ravel() for part in equations])} if equations else {})


_DECLARATIONS: dict[str, Any] = {
    "years": lambda population: population.years,
    "processes": lambda population: population.varying,
    "parameters": lambda population: [*population.table.labels, "", *population.random.labels],
    "fixed or shared parameters": lambda population: population.table.owner,
    "bounds": lambda population: [population.table.lower, population.table.upper],
}


def given_cells(graph: FutureGraph | None, table: pd.DataFrame | None, last: Any) -> Cells | None:
    """The states that a table of future values sets, with NaN for all others."""
    if graph is None:
        if table is not None:
            raise InputError("Future values are those of a DSEM's columns, and this fit has no DSEM. Leave them out.")
        return None
    dsem, cells = graph.dsem, np.full(graph.open.shape, np.nan)
    if table is None:
        return cells
    if isinstance(table, pd.Series) and table.name is not None:
        table = table.to_frame()
    if not isinstance(table, pd.DataFrame) or table.index.has_duplicates or table.columns.has_duplicates:
        raise InputError(
            "Future values come as a DataFrame with one row for each time and one column for each variable: "
            f"pd.DataFrame({{{dsem.variables[0]!r}: [1.0]}}, index=[{last}])."
        )
    rows = graph.times.get_indexer(spelt_like(graph.times, table.index))
    for name, column in table.items():
        if name not in dsem.variables:
            is_time = str(name).lower() in ("year", "time")
            cure = f"Make it the index: table.set_index({name!r})." if is_time else suggest(name, dsem.variables)
            raise InputError(f"Future values are given for {name!r}, which is no column. {cure}")
        if not pd.api.types.is_numeric_dtype(column):
            raise InputError(f"The future values of {name!r} must be numbers, with NaN for those left to the model.")
        place, link = dsem.variables.index(name), dsem._families[name].link
        values = column.to_numpy(dtype=float, na_value=np.nan)
        chosen = ~np.isnan(values)
        if (outside := chosen & ((rows < graph.origin) | (rows > graph.times.get_loc(last)))).any():
            raise InputError(
                f"{name!r} is given for {listed(table.index[outside])}, but values can be set from "
                f"{graph.times[graph.origin]} to {last} only. Index the table by time, and drop rows or raise `years`."
            )
        if (fitted := chosen & ~graph.open[rows, place]).any():
            raise InputError(
                f"{name!r} in {listed(table.index[fitted])} is, or bears on, data that were fitted, so setting it "
                "would revise the past. Leave it NaN; to take it as a new datum, use sceam.predict or fit again."
            )
        with np.errstate(all="ignore"):
            states = LINKS[link].to_state(values[chosen])
        if not np.isfinite(states).all():
            raise InputError(
                f"The future value {values[chosen][~np.isfinite(states)][0]:g} of {name!r} has no finite state under "
                f"the {link} link. Give its expected value, in the units of the data."
            )
        cells[rows[chosen], place] = states
    warn_of_codes(table, real_of(dsem._real, table), "the future values", "DSEM", dsem.data)
    return cells
