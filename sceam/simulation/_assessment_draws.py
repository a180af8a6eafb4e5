"""Draws of an assessment's random quantities and of its data."""

import math

import numpy as np
from jaxtyping import Bool, Float

from .._errors import InputError, listed
from ..coupling._coupled import Coupled
from ..coupling._densities import Observed
from ..distributions import Distribution
from ..distributions._selecting import batch_and_event, selected


def sample_like(
    name: str,
    distribution: Distribution,
    shape: tuple[int, ...],
    seen: Bool[np.ndarray, "..."] | bool,
    rng: np.random.Generator,
) -> Float[np.ndarray, "..."]:
    """A draw for each observation that is `seen`. The others, whose arguments may be invalid, get NaN."""
    batch, event = batch_and_event(shape, distribution)
    rows = np.flatnonzero(np.broadcast_to(seen, batch))
    distribution = selected(distribution, shape, rows)
    values = np.full((math.prod(batch), *event), np.nan)
    if rows.size:
        cure = "Check that its distribution is valid for any value of the processes"
        try:
            with np.errstate(all="ignore"):
                drawn = distribution.sample(rng)
        except ValueError as error:
            raise InputError(f"{name!r} cannot be simulated ({error}). {cure}.") from error
        if np.shape(drawn) != values[rows].shape or not np.isfinite(drawn).all():
            raise InputError(f"The simulation of {name!r} lacks a finite value for some observations. {cure}.")
        values[rows] = drawn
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
        drawn = sample_like(name, part.distribution, np.shape(part.value), ~population._gaps[name], rng)
        data[name] = data[name]._replace(value=drawn)
    return data
