"""What the fleets and indices see of the stock. The observed rows of all of them go through each step together."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

import sceam
from sceam import distributions

from ..population import caught_fraction
from ._arrays import Arrays

LIKELIHOODS = ("multinomial", "dirichlet_multinomial", "logistic_normal")

Seen = Float[Array, "series year age"]


def available(arrays: Arrays, total: Float[Array, "year age"]) -> Seen:
    """The share of the fish of 1 January that is alive at each series' time, or on average over the year."""
    timing = arrays.timing[:, None, None]
    return jnp.where(np.isnan(timing), caught_fraction(1.0, total), jnp.exp(-np.nan_to_num(timing) * total))


def in_units(seen: Seen, weight: Seen, is_biomass: Bool[np.ndarray, " series"]) -> Seen:
    return seen * jnp.where(is_biomass[:, None, None], weight, 1.0)


def _by_series(stacked: Float[Array, "row ..."], observed: Bool[np.ndarray, "series year"]) -> list[Array]:
    # Unlike slices, a split has one concatenation for its derivative.
    return list(jax.lax.split(stacked, observed.sum(1).tolist()))


def observe_totals(
    arrays: Arrays, seen: Seen, numbers: Float[Array, "year age"], bias_correction: bool
) -> dict[str, sceam.Observation]:
    """The logs of the catches and indices. `seen` is what each fish of 1 January adds to them."""
    observed = ~np.isnan(arrays.totals)
    variances = np.log1p(arrays.cv**2)
    totals = jnp.einsum("sya,ya->sy", seen, numbers).ravel()[np.flatnonzero(observed)]
    means = _by_series(jnp.log(totals) - bias_correction * variances[observed] / 2, observed)
    return {
        f"{name}_{'catch' if row < arrays.n_fleets else 'index'}": sceam.Observation(
            arrays.years[at], np.log(arrays.totals[row, at]), distributions.Normal(mean, variances[row, at] ** 0.5)
        )
        for row, (name, at, mean) in enumerate(zip(arrays.names, observed, means, strict=True))
    }


def observe_ages(
    arrays: Arrays,
    seen: Seen,
    numbers: Float[Array, "year age"],
    params: Mapping[str, Array],
    likelihoods: Mapping[str, str],
    pooled: bool,
) -> dict[str, sceam.Observation]:
    """Proportions at age, under the likelihood of each series."""
    observed = arrays.sample_sizes > 0
    rows = np.flatnonzero(observed)
    if not rows.size:
        return {}
    at_age = seen.reshape(-1, arrays.ages.size)[rows] * numbers[rows % arrays.years.size]
    if set(likelihoods.values()) != {"logistic_normal"}:  # which reads only ratios
        at_age *= 1 / at_age.sum(1, keepdims=True)
    predicted = _by_series(at_age, observed)
    observations = {}
    for row, (name, at, expected) in enumerate(zip(arrays.names, observed, predicted, strict=True)):
        if name not in likelihoods:
            continue
        values, sizes, bins = arrays.proportions[row, at], arrays.sample_sizes[row, at], arrays.covered[row]
        distribution: distributions.Distribution
        if likelihoods[name] == "multinomial":
            distribution = distributions.Multinomial(expected, sizes, bins=bins)
        elif likelihoods[name] == "dirichlet_multinomial":
            concentration = jnp.exp(params[f"{name}_log_theta"]) * sizes
            distribution = distributions.DirichletMultinomial(expected, sizes, concentration, bins=bins)
        else:
            sd = jnp.exp(params[f"{name}_log_tau"]) / np.sqrt(sizes)
            distribution = distributions.LogisticNormal(expected, sd, bins=values > 0, pooled=pooled)
        observations[f"{name}_ages"] = sceam.Observation(arrays.years[at], values, distribution)
    return observations
