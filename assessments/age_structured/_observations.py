"""What the fleets and indices see of the stock. The observed rows of all of them go through each step together."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

import sceam
from sceam import distributions

from ..population import caught_fraction
from ._arrays import Arrays
from ._checks import by_name, check_choice
from ._tables import Grid

LIKELIHOODS = (
    "multinomial",
    "dirichlet_multinomial",
    "dirichlet_multinomial_saturating",
    "logistic_normal",
    "logistic_normal_ar1",
)

Seen = Float[Array, "series year age"]
Table = Float[Array, "year age"]


@dataclasses.dataclass(frozen=True, eq=False)
class Sampling:
    """How the data arise. The likelihoods and the matrices of ageing error are by series."""

    likelihoods: Mapping[str, str]
    pooled: frozenset[str]
    misread: Mapping[str, Float[np.ndarray, "true read"]]
    bias_correction: bool


def sampling_of(arrays: Arrays, compositions: Any, zeros: Any, ageing_error: Any, bias_correction: bool) -> Sampling:
    given = dict.fromkeys(arrays.names, compositions) if isinstance(compositions, str) else compositions
    given = by_name("compositions", given, arrays.names)
    for kind in given.values():
        check_choice("compositions", kind, LIKELIHOODS)
    likelihoods = {name: given.get(name, "multinomial") for name in arrays.aged}
    chosen = by_name("zeros", zeros, arrays.names) if isinstance(zeros, Mapping) else dict.fromkeys(arrays.names, zeros)
    for kind in chosen.values():
        check_choice("zeros", kind, ("missing", "pooled"))
    pooled = frozenset(name for name, kind in chosen.items() if kind == "pooled")
    of_ratios = {name for name, kind in likelihoods.items() if kind.startswith("logistic_normal")}
    if pooled - of_ratios if isinstance(zeros, Mapping) else pooled and not of_ratios:
        raise sceam.InputError("zeros='pooled' needs compositions='logistic_normal': the others fit their zeros.")
    if not isinstance(ageing_error, Mapping | None):
        ageing_error = dict.fromkeys(arrays.aged, ageing_error)
    grid, matrices = Grid(arrays.years, arrays.ages), by_name("ageing_error", ageing_error, arrays.aged)
    return Sampling(likelihoods, pooled, {k: _misread(grid, k, v) for k, v in matrices.items()}, bias_correction)


def _misread(grid: Grid, name: str, given: Any) -> Float[np.ndarray, "true read"]:
    what, ages = f"The ageing_error of {name!r}", grid.ages
    if isinstance(given, pd.DataFrame):
        given = given.iloc[grid.age_order(what, given.index), grid.age_order(what, given.columns)]
    try:
        matrix = np.array(given, dtype=float)
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if matrix.shape != (ages.size,) * 2:
        raise sceam.InputError(
            f"{what} must be a table of numbers with a row for each true age and a column for each age as read, "
            f"both from {ages[0]} to {ages[-1]}."
        )
    for row in np.flatnonzero(~((matrix >= 0).all(1) & (np.abs(matrix.sum(1) - 1) < 0.011)))[:1]:
        raise sceam.InputError(
            f"{what} has a row for the true age {ages[row]} that sums to {matrix[row].sum():.4g}. Each row must hold "
            "chances that sum to 1. If the columns do, transpose the table."
        )
    return matrix / matrix.sum(1, keepdims=True)


def check_possible(arrays: Arrays, sampling: Sampling, unseen: Bool[np.ndarray, "gear year age"]) -> None:
    """Refuse fish of an age that the model cannot catch or keep."""
    for cannot, cure in (
        (unseen[arrays.gear_of], "its selectivity is held at 0. Estimate that age"),
        (arrays.counted == 0, "the share released leaves none to it. Correct that share"),
    ):
        for row, name in enumerate(arrays.names):
            possible = ~cannot[row] @ sampling.misread.get(name, np.eye(arrays.ages.size)) > 0
            for year, age in np.argwhere(~possible & (arrays.proportions[row] > 0))[:1]:
                raise sceam.InputError(
                    f"{name!r} has fish of age {arrays.ages[age]} in {arrays.years[year]}, where {cure}, or take "
                    "those fish out of the data."
                )


def observe(
    arrays: Arrays,
    sampling: Sampling,
    params: Mapping[str, Array],
    rates: Seen,
    total: Table,
    weight: Seen,
    numbers: Table,
) -> dict[str, sceam.Observation]:
    """`rates` are each gear's F or catchability at age."""
    timing = arrays.timing[:, None, None]
    # The share of the fish of 1 January that is alive at each series' time, or on average over the year.
    alive = jnp.where(np.isnan(timing), caught_fraction(1.0, total), jnp.exp(-np.nan_to_num(timing) * total))
    seen = (rates if len(rates) == len(timing) else rates[arrays.gear_of]) * alive * numbers
    in_totals, in_ages = (
        seen * (arrays.counted * jnp.where(is_biomass[:, None, None], weight, 1.0))
        if np.any(is_biomass) or (arrays.counted < 1).any()
        else seen
        for is_biomass in (arrays.total_is_biomass, arrays.ages_are_biomass)
    )
    return _totals(arrays, in_totals, sampling.bias_correction) | _ages(arrays, in_ages, params, sampling)


def _by_series(stacked: Float[Array, "row ..."], observed: Bool[np.ndarray, "series year"]) -> list[Array]:
    # Unlike slices, a split has one concatenation for its derivative.
    return list(jax.lax.split(stacked, observed.sum(1).tolist()))


def _totals(arrays: Arrays, seen: Seen, bias_correction: bool) -> dict[str, sceam.Observation]:
    """The logs of the catches, indices and discards."""
    observed = ~np.isnan(arrays.totals)
    variances = np.log1p(arrays.cv**2)
    totals = seen.sum(-1).ravel()[np.flatnonzero(observed)]
    means = _by_series(jnp.log(totals) - bias_correction * variances[observed] / 2, observed)
    endings = ["_catch"] * arrays.n_fleets + ["_index"] * (len(arrays.gears) - arrays.n_fleets) + [""] * arrays.n_fleets
    return {
        name + endings[row]: sceam.Observation(
            arrays.years[at], np.log(arrays.totals[row, at]), distributions.Normal(mean, variances[row, at] ** 0.5)
        )
        for row, (name, at, mean) in enumerate(zip(arrays.names, observed, means, strict=True))
        if at.any()
    }


def _ages(arrays: Arrays, seen: Seen, params: Mapping[str, Array], sampling: Sampling) -> dict[str, sceam.Observation]:
    """Proportions at age, under the likelihood of each series."""
    observed, likelihoods = arrays.sample_sizes > 0, sampling.likelihoods
    rows = np.flatnonzero(observed)
    if not rows.size:
        return {}
    at_age = seen.reshape(-1, arrays.ages.size)[rows]
    if not all(kind.startswith("logistic_normal") for kind in likelihoods.values()):  # which reads only ratios
        at_age *= 1 / at_age.sum(1, keepdims=True)
    predicted = _by_series(at_age, observed)
    observations = {}
    for row, (name, at, expected) in enumerate(zip(arrays.names, observed, predicted, strict=True)):
        if name not in likelihoods:
            continue
        values, sizes, bins = arrays.proportions[row, at], arrays.sample_sizes[row, at], arrays.covered[row]
        expected = expected @ sampling.misread[name] if name in sampling.misread else expected
        distribution: distributions.Distribution
        if (kind := likelihoods[name]) == "multinomial":
            distribution = distributions.Multinomial(expected, sizes, bins=bins)
        elif kind.startswith("dirichlet_multinomial"):
            key, factor = ("phi", np.ones(sizes.size)) if kind.endswith("saturating") else ("theta", sizes)
            concentration = jnp.exp(params[f"{name}_log_{key}"]) * factor
            distribution = distributions.DirichletMultinomial(expected, sizes, concentration, bins=bins)
        else:
            sd, rho = jnp.exp(params[f"{name}_log_tau"]) / np.sqrt(sizes), params.get(f"{name}_rho")
            distribution = distributions.LogisticNormal(
                expected, sd, bins=values > 0, pooled=name in sampling.pooled, rho=rho
            )
        observations[f"{name}_ages"] = sceam.Observation(arrays.years[at], values, distribution)
    return observations
