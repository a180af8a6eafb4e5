"""Labelled tables from the plain arrays of an estimate."""

import collections
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import special

from .._errors import InputError
from ..coupling._coupled import Coupled
from ..dsem._dsem import DSEM
from ..dsem._graph import is_deviation
from ..laplace._estimate import Estimate
from ..laplace._model import BaseModel, Model
from ..laplace.terms._parameter_table import Table


def dsem_of(model: BaseModel) -> DSEM | None:
    return model if isinstance(model, DSEM) else model.dsem if isinstance(model, Coupled) else None


def as_text(table: pd.DataFrame, index: bool = True) -> str:
    return table.to_string(index=index, na_rep="", float_format=as_number)


def as_number(value: float) -> str:
    """Four digits, but a catch of 123456 tonnes in full."""
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"


def in_long_vector(names: Iterable[str]) -> Bool[np.ndarray, " name"]:
    """Which parameters are elements of a long vector, such as yearly deviations, that would bury the rest."""
    stems = [name.partition("[")[0] for name in names]
    counts = collections.Counter(stems)
    return np.array([counts[stem] > 20 for stem in stems], dtype=bool)


def wald(estimate: np.ndarray, std_error: np.ndarray, converged: bool) -> dict[str, np.ndarray]:
    """Two-sided tests against zero. A fit that has not converged gets none."""
    z = np.divide(estimate, std_error, out=np.full(len(estimate), np.nan), where=converged & (std_error > 0))
    return {"z_value": z, "p_value": 2 * special.ndtr(-np.abs(z))}


def parameters(model: BaseModel, estimate: Estimate) -> pd.DataFrame:
    slot = model._table.slot
    errors = np.sqrt(np.sum(estimate.root**2, axis=1))
    table = pd.DataFrame(
        {
            "estimate": estimate.values,
            "std_error": np.where(errors > 0, errors, np.nan),
            "gradient": np.append(estimate.gradient, np.nan)[slot],
            "fixed": slot < 0,
        },
        index=pd.Index(estimate.labels, name="name", dtype=str),
    )
    if dsem := dsem_of(model):
        # Under REML the means are random effects, but users look for them here.
        for name, place in dsem._mean_places.items():
            table.loc[name] = [estimate.states[place], estimate.state_errors[place], np.nan, False]
    return table


def paths(model: BaseModel, estimate: Estimate) -> pd.DataFrame:
    dsem = dsem_of(model)
    arrows = dsem._graph.arrows if dsem else ()
    known = parameters(model, estimate).reindex([arrow.name for arrow in arrows])
    values = known["estimate"].to_numpy()
    values = np.array(
        [value if a.name or a.moderator else a.start for a, value in zip(arrows, values, strict=True)],
        dtype=float,
    )
    errors = known["std_error"].to_numpy()
    # Zero is the edge of a standard deviation's range, where a Wald test does not hold.
    twinned = {*estimate.verdict.unknown_signs, *estimate.verdict.unknown_labels}
    testable = np.where([is_deviation(arrow) or arrow.name in twinned for arrow in arrows], np.nan, errors)
    return pd.DataFrame(
        {
            "path": [arrow.path for arrow in arrows],
            "lag": np.array([arrow.lag for arrow in arrows], dtype=int),
            "name": [arrow.name or arrow.moderator for arrow in arrows],
            "estimate": values,
            "std_error": errors,
            **wald(values, testable, estimate.verdict.converged),
        }
    )


def _series(
    name: str, times: object, values: np.ndarray, errors: np.ndarray, observed: object = np.nan
) -> pd.DataFrame:
    columns = {"time": times, "variable": name, "estimate": values, "std_error": errors, "observed": observed}
    return pd.DataFrame(columns)


def _leaves(table: Table, places: np.ndarray, estimate: Estimate, years: np.ndarray) -> list[pd.DataFrame]:
    """Random effects without a DSEM's labels. A leaf's first axis counts as time; further axes join its name."""
    parts = []
    for name, index in table.elements.items():
        rows = np.atleast_1d(places[index])
        times = years if len(rows) == len(years) else np.arange(len(rows))
        for rest in np.ndindex(rows.shape[1:]):
            at = rows[(slice(None), *rest)]
            label = f"{name}[{','.join(map(str, rest))}]" if rest else name
            parts.append(_series(label, times, estimate.states[at], estimate.state_errors[at]))
    return parts


def states(model: BaseModel, estimate: Estimate) -> pd.DataFrame:
    parts = []
    if dsem := dsem_of(model):
        for name, at, observed in zip(dsem.variables, dsem._layout.cells.T, dsem._values.T, strict=True):
            parts.append(_series(name, dsem.times, estimate.states[at], estimate.state_errors[at], observed))
    if isinstance(model, Coupled):
        population = model._population
        parts += [_series(name, model.years, *estimate.derived[f"process[{name}]"]) for name in population.followed]
        parts += _leaves(population.random, model._places(0), estimate, population.years)
    elif isinstance(model, Model):
        parts += _leaves(model._random, np.arange(estimate.states.size), estimate, np.zeros(0))
    return pd.concat(parts or [_series("", [], np.zeros(0), np.zeros(0))], ignore_index=True)


def places_at(model: BaseModel, time: Any) -> dict[str, int]:
    """Where the DSEM's variables and the columns of each `State` lie among the engine's states, at one time."""
    places, dsem = dict[str, int](), dsem_of(model)
    if dsem and np.ndim(time) == 0 and time in dsem.times:
        places |= dict(zip(dsem.variables, dsem._layout.cells[dsem.times.get_loc(time)], strict=True))
    if isinstance(model, Coupled) and np.ndim(time) == 0 and time in (years := model._population.years.tolist()):
        cells = model._population.cells_in(model._places(len(years)), len(years))[years.index(time)]
        columns = zip(model._population.transitions.columns, cells, strict=True)
        places |= {one.label: cell for one, cell in columns if model._population.shows(one)}
    if not places:
        raise InputError(f"The fit has no DSEM variable and no State at {time!r:.40}. Choose a time from fit.states.")
    return places


def derived(model: BaseModel, values: Float[np.ndarray, "..."], errors: Float[np.ndarray, "..."]) -> pd.DataFrame:
    levels = [pd.RangeIndex(size, name=f"axis_{axis}") for axis, size in enumerate(values.shape)]
    if levels and isinstance(model, Coupled):
        levels[0] = pd.Index(model.years[: len(values)], name="year")
    index = pd.MultiIndex.from_product(levels) if len(levels) > 1 else levels[0] if levels else None
    return pd.DataFrame({"estimate": values.ravel(), "std_error": errors.ravel()}, index=index, copy=True)


def times_with_data(model: BaseModel) -> pd.Index:
    """An assessment's years, or a lone DSEM's times up to its last datum."""
    if isinstance(model, Coupled):
        return pd.Index(model._population.years)
    if not isinstance(model, DSEM):
        raise InputError(
            "A Model is only a likelihood, which does not say what belongs to which year. To forecast or peel, "
            "write it as a DSEM or an Assessment."
        )
    return model.times[: np.flatnonzero(~np.isnan(model._values).all(axis=1)).max(initial=0) + 1]
