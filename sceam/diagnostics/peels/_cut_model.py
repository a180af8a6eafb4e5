"""A model without its last years, in the shape of the whole one, so that it reuses the compiled code."""

import dataclasses
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._errors import InputError
from ...compiler._tracing import trace
from ...coupling._coupled import Coupled
from ...coupling._densities import Observed
from ...coupling._population import nudged
from ...dsem._dsem import DSEM
from ...dsem._graph import is_deviation
from ...fitting._at_estimates import mean_places
from ...fitting._result import Fit
from ...fitting._tables import dsem_of
from ...fitting._variants import with_table
from ...laplace._model import BaseModel
from ...laplace.marginal._choice import evaluate, joint_of
from ...laplace.terms._parameter_table import Free, Table, Vector
from ...laplace.terms._problem import Problem
from ._foresight import as_of, carried_forward, started_from_data

_FLAT = 1e-7  # a slope this much smaller than with all the data is rounding error


@dataclasses.dataclass(frozen=True)
class Peel:
    model: BaseModel
    frozen: tuple[str, ...]  # parameters held for lack of data
    emptied: tuple[str, ...]  # covariates left without data
    guessed: tuple[str, ...]  # those frozen at a start that may come from the later data


def peeled(fit: Fit, last: Any, by_fleet: bool = False) -> Peel:
    """The fit's model without any datum after the time `last`. `by_fleet` takes as many years from each observation."""
    whole = as_of(fit.model, last) if isinstance(fit.model, Coupled) else fit.model
    dsem, estimate = dsem_of(whole), fit._estimate
    # Near the estimates the likelihood is finite. They serve to find what it depends on, and never as starts.
    known = {estimate.labels[place]: estimate.values[place] for place in np.flatnonzero(fit.model._table.owner >= 0)}
    values = np.array([known.get(*pair) for pair in zip(whole._table.labels, whole._table.start, strict=True)])
    emptied: list[str] = []
    if dsem:
        dsem, emptied = _cut_covariates(dsem, last)
    model: BaseModel | None = dsem
    if isinstance(whole, Coupled):
        model = whole._replace(dsem=dsem, data=_cut_data(fit, whole, values, last, _lags(fit) if by_fleet else {}))
    assert model is not None
    linked = whole.links.values() if isinstance(whole, Coupled) else ()
    table = _without_arrows(model._table, dsem, set(emptied) - set(linked)) if dsem else model._table
    table = table.holding(_unidentified(fit, whole, values, with_table(model, table)), table.first)
    guessed = []
    if isinstance(model, Coupled):
        table = carried_forward(table, model, last)
        at_start = (table.owner < 0) & (model._table.owner >= 0) & (table.start == model._table.start)
        guessed = started_from_data(model, [table.labels[place] for place in np.flatnonzero(at_start)])
    names, kept = [*whole._table.names, *mean_places(whole)], {*table.names, *mean_places(model)}
    frozen = tuple(name for name in names if name not in kept)
    return Peel(with_table(model, table), frozen, tuple(emptied), tuple(guessed))


def without_observations(fit: Fit, names: Collection[str]) -> Peel:
    """The fit's model without these observations, and with the parameters that they alone inform held."""
    whole, values = fit.model, np.array(fit._estimate.values)
    assert isinstance(whole, Coupled)
    years = whole._population.years
    model = whole._replace(data=_cut_data(fit, whole, values, years[-1], dict.fromkeys(names, years.size)))
    table = model._table.holding(_unidentified(fit, whole, values, model), values)
    return Peel(with_table(model, table), tuple(name for name in whole._table.names if name not in table.names), (), ())


def _cut_covariates(dsem: DSEM, last: Any) -> tuple[DSEM, list[str]]:
    """Building the DSEM anew also takes the later data out of its starting values."""
    data = dsem.data
    had_data = data.notna().any()
    data.loc[data.index > last] = np.nan
    emptied = list(data.columns[had_data & data.isna().all()])
    # An integrated mean cannot be frozen, and has no mode without data.
    lost = {f"mu[{name}]" for name in emptied} & dsem._integrated.keys() - dsem._priors.keys()
    means = [name for name in dsem._settings["estimate_mu"] if f"mu[{name}]" not in lost]
    return dsem._replace(data=data, estimate_mu=means), emptied


def _lags(fit: Fit) -> dict[str, int]:
    """How many years before the model's last each observation ends."""
    model = fit.model
    assert isinstance(model, Coupled)
    years, parts = model._population.years, model._population.at_start[0]
    rows = {name: np.nonzero(model._data[name].weight)[0] for name in parts}
    return {name: years[-1] - np.max(np.asarray(parts[name].years)[rows[name]], initial=years[0]) for name in parts}


def _cut_data(fit: Fit, model: Coupled, estimates: Vector, last: int, lags: dict[str, int]) -> dict[str, Observed]:
    """No weight for later observations and dated priors, unless a prior is all the density a random effect has."""
    population = model._population
    observations, priors = population.at_start
    data = {}
    for name, part in (observations | priors).items():
        weight = np.array(model._data[name].weight, dtype=float)
        weight[np.asarray(part.years) > last - lags.get(name, lags.get(name.rpartition(": ")[0], 0))] = 0.0
        data[name] = model._data[name]._replace(weight=weight)
    if not (priors and population.random.start.size):
        return data

    n_years = population.years.size
    values, inputs = model._own(estimates), nudged(fit._estimate.states[model._places(n_years)])
    loose = _loose_inputs(model._replace(data=data)._problem, estimates, model._places(n_years), inputs)
    loose[: len(population.varying) * n_years] = False

    def densities(inputs: Any) -> dict[str, Any]:
        dated = population.run(values, inputs, n_years).prediction.priors
        return {name: dated[name].distribution.log_prob(dated[name].value) for name in priors}

    code = trace(densities, inputs)
    before, after = code.plainly(inputs), code.plainly(inputs + 0.1 * loose * np.sin(1.0 + np.arange(inputs.size)))
    for name in priors:
        needed = before[name] != after[name]
        data[name] = Observed(None, np.where(needed, model._data[name].weight, data[name].weight))
    return data


def _loose_inputs(
    problem: Problem, values: Vector, places: Int[np.ndarray, " input"], inputs: Float[np.ndarray, " input"]
) -> Bool[np.ndarray, " input"]:
    """The random quantities that the joint likelihood does not read."""
    unknowns = problem.start.copy()
    unknowns[places] = inputs
    return np.asarray(joint_of(problem, values).slope(unknowns).unknowns)[places] == 0


def _without_arrows(table: Table, dsem: DSEM, emptied: set[str]) -> Table:
    """Hold the paths of covariates without data at 0, and their sds at the start.

    The likelihood still depends on these, but only through sums that the other variables' variances absorb.
    """
    fixed, values = np.zeros(table.start.size, dtype=bool), table.first
    for name in {arrow.name for arrow in dsem._graph.arrows if arrow.name}:
        arrows = [arrow for arrow in dsem._graph.arrows if arrow.name == name]
        if all(emptied & {arrow.source, arrow.target} for arrow in arrows):
            place = table.elements[name]
            fixed[place] = True
            if not any(map(is_deviation, arrows)):
                values[place] = np.clip(0.0, table.lower[place], table.upper[place])
    return table.holding(fixed, values)


def _probes(fit: Fit, table: Table, values: Vector) -> Iterator[Free]:
    """Points near the estimates, where no slope is zero merely because it is an optimum."""
    estimate, free, rng = fit._estimate, values[table.free], np.random.default_rng(0)
    reach = np.abs(free - table.origin[table.free]) + 0.1 * table.unit[table.free]
    if estimate.curvature is not None:
        # In small units, or far from their origin, that would be many standard errors.
        with np.errstate(all="ignore"):
            errors = dict(zip(estimate.names, np.abs(np.diagonal(estimate.curvature)) ** -0.5, strict=True))
        reach = np.fmin(reach, [100 * errors.get(name, np.inf) for name in table.names])
    for size in (1e-2, 1e-2, 1e-3, 1e-3, 1e-4, 1e-4):
        step = size * reach * rng.uniform(0.5, 1.0, free.size) * rng.choice([-1, 1], free.size)
        lower, upper = table.lower[table.free], table.upper[table.free]
        yield np.clip(np.where((free + step <= lower) | (free + step >= upper), free - step, free + step), lower, upper)


def _unidentified(fit: Fit, uncut: BaseModel, values: Vector, model: BaseModel) -> Bool[np.ndarray, " element"]:
    """The elements on which the likelihood does not depend. Comparing it with the uncut one cancels their units."""
    table, whole, unknowns = model._table, uncut._problem, np.array(fit._estimate.unknowns)
    shared = [whole.table.names.index(name) for name in table.names]
    found = []
    for free in _probes(fit, whole.table, values):
        before, after = evaluate(whole, free, unknowns), evaluate(model._problem, free[shared])
        if not after.finite and unknowns.shape == model._problem.start.shape:
            after = evaluate(model._problem, free[shared], unknowns)
        if before.finite and after.finite:
            found.append(np.abs(after.gradient) <= _FLAT * np.abs(before.gradient[shared]))
        if len(found) == 2:
            return np.append(found[0] & found[1], False)[table.slot]
    raise InputError("The peeled likelihood is not finite near the fit's estimates. Take fewer peels.")
