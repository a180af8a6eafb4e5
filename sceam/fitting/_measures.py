"""What an assessment's likelihood is a density of, beyond the values themselves. `compare` needs it to be the same."""

import dataclasses
from typing import Any

import numpy as np

from .. import distributions
from ..compiler._recording import identical
from ..compiler._tracing import trace
from ..coupling._coupled import Coupled
from ..coupling._prediction import Observation
from ..distributions import Distribution
from ..distributions._selecting import selected

_ESTIMATED = "estimated"
_COMPOSITIONS = (distributions.Multinomial, distributions.DirichletMultinomial, distributions.LogisticNormal)
_DRAWS = 4000


def measures_of(model: Coupled) -> dict[str, Any]:
    """The entries `measures` and `penalties` of a fit's inputs."""
    population = model._population
    table, n_years = population.table, population.years.size
    values, inputs = table.start, population.start(n_years)
    moved = table.expand((values * (1 + 0.01 * np.sin(1.0 + np.arange(values.size))) + 0.003)[table.free])
    elsewhere = inputs + 0.01 * np.sin(1.0 + np.arange(inputs.size))
    others = population.observe(moved, elsewhere)[0]
    measures = {}
    for name, part in population.at_start[0].items():
        if (rows := np.flatnonzero(np.asarray(model._data[name].weight) > 0)).size:
            # In order of the years, as the order of the rows does not matter.
            years = np.repeat(np.asarray(part.years), np.asarray(model._data[name].weight)[0].size)
            measures[name] = _measure(part, others[name], rows[np.argsort(years[rows], kind="stable")])

    penalties = {}
    if population.penalties:
        points = (values, inputs), (values, elsewhere), (moved, elsewhere)
        first, with_states, with_all = (population.priors_at(*point) for point in points)
        for name, (value, distribution) in first.items():
            # A density of random effects is integrated over, like any process. The others act as further data.
            if identical(first[name], with_states[name]):
                settings = _settings(distribution, with_all[name][1])
                penalties[name] = {"kind": type(distribution).__name__, "shape": list(np.shape(value)), **settings}
    return {"measures": measures, "penalties": penalties}


def _settings(distribution: Distribution, moved: Distribution) -> dict[str, Any]:
    """Each argument that is given, and not estimated."""
    settings: dict[str, Any] = {}
    for field in dataclasses.fields(distribution):
        one, other = (getattr(each, field.name) for each in (distribution, moved))
        if one is None or isinstance(one, str):
            settings[field.name] = one
        elif np.asarray(one).dtype.kind in "biuf":
            known = np.array_equal(one, other, equal_nan=True)
            settings[field.name] = np.asarray(one, dtype=float) if known else _ESTIMATED
    return settings


def _measure(part: Observation, moved: Observation, rows: np.ndarray) -> dict[str, Any]:
    shape, kind = np.shape(part.value), type(part.distribution)
    distribution, other = (selected(one.distribution, shape, rows) for one in (part, moved))
    values = np.reshape(part.value, (-1, *shape[len(shape) - kind.event_ndim :]))[rows]
    if kind in _COMPOSITIONS:
        settings = _settings(distribution, other)
        used = np.broadcast_to(getattr(distribution, "bins", True), values.shape) != 0
        measure = {"kind of likelihood": kind.__name__, "bins": used & ((values != 0) | ("pooled" not in settings))}
        if "sample_size" in settings:
            size = settings["sample_size"]
            # The counts that an estimated size makes of the proportions are other data in every fit.
            measure["sample sizes or weights"] = size if isinstance(size, str) else np.full(rows.shape, size)
        return measure | {"treatment of empty bins": [settings.get(name) for name in ("offset", "pooled")]}
    if kind is distributions.Tweedie:
        return {"being counted or measured": "zeros" if (values == 0).any() else "measured"}
    if kind.__module__.startswith(distributions.__name__):
        counted = kind in (distributions.Poisson, distributions.Bernoulli)
        return {"being counted or measured": "counted" if counted else "measured"}
    if not kind.event_ndim and (support := _support(selected(part.distribution, shape, np.repeat(rows[0], _DRAWS)))):
        return {"being counted or measured": support}
    # A user's own density that is weighted, lacks a constant or is of vectors compares only with its like.
    settings = {name: one for name, one in _settings(distribution, other).items() if not isinstance(one, str)}
    return {"kind of likelihood": kind.__name__, "weights or other settings": settings}


@np.errstate(all="ignore")
def _support(distribution: Distribution) -> str | None:
    """Whether it is counted or measured. None unless its density gives the middle of its own draws their share."""
    try:
        draws = np.sort(np.ravel(distribution.sample(np.random.default_rng(0)))).astype(float)
        density = np.exp(trace(distribution.log_prob, draws).plainly(draws))
    except Exception:  # the user's code, which a fit need never have run
        return None
    if draws.size != _DRAWS or not np.isfinite(draws).all():
        return None
    low, high = draws[[_DRAWS // 10, -_DRAWS // 10]]
    middle, counted = (draws >= low) & (draws <= high), bool((draws % 1 == 0).all())
    places, first = np.unique(draws[middle], return_index=True)
    density = density[middle][first]
    mass = np.trapezoid(density, places) + counted * (density[0] + density[-1]) / 2
    return ("counted" if counted else "measured") if abs(mass / middle.mean() - 1) < 0.04 else None


def estimates_sizes(measure: dict[str, Any]) -> bool:
    return isinstance(measure.get("sample sizes or weights"), str)
