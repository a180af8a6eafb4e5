"""Draws of an assessment's random quantities and of its data."""

import math

import numpy as np
from jaxtyping import Bool, Float

from .._errors import InputError, listed
from ..coupling._coupled import Coupled
from ..coupling._densities import Observed
from ..distributions import Distribution
from ..distributions._selecting import batch_and_event, selected
from ..laplace.terms import _dense
from ..laplace.uncertainty._compiler_check import agree
from ..laplace.uncertainty._verdict import MISCOMPILED
from ..linalg._square_roots import signed_roots


def sample_like(
    name: str,
    distribution: Distribution,
    shape: tuple[int, ...],
    seen: Bool[np.ndarray, "..."] | bool,
    rng: np.random.Generator,
) -> Float[np.ndarray, "..."]:
    """A draw for each cell that is `seen`. The others, whose arguments may be invalid, get NaN."""
    batch, event = batch_and_event(shape, distribution)
    seen = np.broadcast_to(seen, shape).reshape(math.prod(batch), *event)
    rows = np.flatnonzero(seen.any(axis=tuple(range(1, seen.ndim))))
    distribution = selected(distribution, shape, rows)
    values = np.full((math.prod(batch), *event), np.nan)
    if rows.size:
        cure = "Check that its distribution is valid for any value of the processes"
        try:
            with np.errstate(all="ignore"):
                drawn = distribution.sample(rng)
        except ValueError as error:
            raise InputError(f"{name!r} cannot be simulated ({error}). {cure}.") from error
        if np.shape(drawn) != values[rows].shape or not np.isfinite(drawn).all(where=seen[rows]):
            raise InputError(f"The simulation of {name!r} lacks a finite value for some observations. {cure}.")
        values[rows] = np.where(seen[rows], drawn, np.nan)
    return values.reshape(shape)


def without_priors(model: Coupled) -> bool:
    """Whether some random parameter declares no prior, and so cannot be drawn afresh."""
    random = model._population.random
    return bool(random.elements.keys() - random.priors.keys())


def redrawn(
    model: Coupled, kept: Float[np.ndarray, " random"], rng: np.random.Generator
) -> Float[np.ndarray, " random"]:
    """The random parameters, each from its own prior if it has one."""
    random, values = model._population.random, kept.copy()
    for name, prior in random.priors.items():
        values[random.elements[name]] = sample_like(name, prior, random.elements[name].shape, True, rng)
    return values


@np.errstate(all="ignore")
def stepped(
    model: Coupled,
    values: Float[np.ndarray, " element"],
    series: Float[np.ndarray, "process year"],
    random: Float[np.ndarray, " random"],
    known: Float[np.ndarray, "year column"],
    rng: np.random.Generator,
) -> Float[np.ndarray, "process year"]:
    """The series with states in place of their standard normal numbers. A flat first year stays as `known`."""
    population, values = model._population, model._own(values)
    transitions, years, _ = population.transitions, population.years.size, population.depth
    rows, cells, series = slice(-len(population.stepped), None), known[:years].copy(), series.copy()
    for name, state in transitions.states.items():
        if isinstance(state.first, Distribution):
            cells[0, transitions.span(name)] = sample_like(
                name, state.first, cells[0, transitions.span(name)].shape, True, rng
            )
    standard, series[rows, :years] = series[rows, :years].T.copy(), cells.T
    inputs = np.append(series[:, :years], random)
    _, opening, later = population.parts.plainly(values, inputs, population.data)[1]
    if not np.isfinite(opening).all():
        return series * np.nan
    first = signed_roots(opening)[0] @ standard[:2].ravel()
    noise = np.vstack([first.reshape(2, -1), standard[2:] @ signed_roots(later)[0].T])
    inputs = _dense.report(population.filling, values, (inputs, noise))
    series[rows, :years] = (cells := population.cells_in(inputs, years)).T
    centres = population.parts.plainly(values, inputs, population.data)[1].centres
    if np.isfinite(cells).all() and not agree(cells[transitions.bound], (centres + noise)[transitions.bound]):
        raise RuntimeError(MISCOMPILED)
    return series


def new_data(
    model: Coupled,
    values: Float[np.ndarray, " element"],
    series: Float[np.ndarray, "process year"],
    random: Float[np.ndarray, " random"],
    rng: np.random.Generator,
) -> dict[str, Observed]:
    """The model's data with a draw in place of each observation. Gaps and weights stay."""
    population = model._population
    inputs = np.append(series[:, : population.years.size], random)
    observations, _ = population.observe(model._own(values), inputs)
    data = dict(model._data)
    if weighted := [name for name in observations if not np.isin(data[name].weight, (0, 1)).all()]:
        raise InputError(
            f"The likelihood of {listed(weighted)} is weighted, so it is no distribution to draw from. "
            "Put the weight into its sd or sample size."
        )
    for name, part in observations.items():
        gaps = population._gaps[name]
        seen = ~np.isnan(part.value) & ~gaps.reshape(gaps.shape + (1,) * part.distribution.event_ndim)
        drawn = sample_like(name, part.distribution, seen.shape, seen, rng)
        data[name] = data[name]._replace(value=drawn)
    return data
