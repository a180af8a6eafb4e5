"""The logs of the catches and indices, and their distribution."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

import sceam
from sceam import distributions

from ._dynamics import Year
from ._keys import Fleet, Keys

Params = Mapping[str, Any]
Cells = Any  # Float[..., "row column"]


def keyed(params: Params, name: str, fleet: Fleet) -> Any:
    """The fleet's elements of a parameter vector, with 0 where it has no key."""
    keys = fleet.keys.get(name, np.array(-1))
    return params[name][np.maximum(keys, 0)] * (keys >= 0) if (keys >= 0).any() else 0.0


def _whole_stock(own: Year, fleet: Fleet, keys: Keys) -> Any:
    xp = own.xp
    if fleet.measure in (0, 1):
        return own.catch if fleet.measure else own.ssb
    if fleet.measure == 2:
        return (own.f * own.n * xp.exp(-own.z / 2) * own.biology.cw).sum(-1) / own.f.sum(-1)
    if fleet.measure == 10:
        return own.f @ keys.fbar
    return (own.n * xp.exp(-(fleet.time or 0.0) * own.z) * (own.biology.sw if fleet.measure == 5 else 1.0)).sum(-1)


def log_abundance(stock: Year, first_year: int, fleet: Fleet, keys: Keys) -> Cells:
    """What the fleet measures, before its catchability."""
    xp, rows = stock.xp, slice(fleet.years[0] - first_year, fleet.years[-1] - first_year + 1)
    if fleet.measure is not None:
        return xp.log(_whole_stock(stock, fleet, keys)[rows])[:, None]
    ages: Any = slice(fleet.ages[0], fleet.ages[-1] + 1) if np.ptp(fleet.ages) < fleet.ages.size else fleet.ages
    pooled = fleet.plus and fleet.ages[-1] < keys.ages.size - 1
    if fleet.time is None:
        numbers = stock.caught[rows]
    else:
        logs = (stock.log_n - fleet.time * stock.z if fleet.time else stock.log_n)[rows]
        if not pooled:
            return logs[:, ages]
        numbers = xp.exp(logs)
    if pooled:
        return xp.log(numbers @ (1.0 * (np.minimum(np.arange(keys.ages.size), fleet.ages[-1])[:, None] == fleet.ages)))
    return xp.log(numbers[:, ages])


def pulling(fleet: Fleet) -> Bool[np.ndarray, "row column"]:
    """The gaps whose variance follows the prediction."""
    return np.isnan(fleet.logs) & (fleet.keys["predVarObs"] >= 0)


class _Rescaling(distributions.Distribution):
    """What turns a standard normal density into one with this sd. A peel can drop it, and leave the first."""

    sd: Float[ArrayLike, "..."]

    def log_prob(self, value: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        return distributions.Normal(0.0, self.sd).log_prob(value) - distributions.Normal(0.0, 1.0).log_prob(value)

    def sample(self, rng: np.random.Generator) -> Float[np.ndarray, "..."]:
        return np.asarray(rng.normal(0.0, np.asarray(self.sd)))


def _distribution(params: Params, fleet: Fleet, mean: Cells, sd: Cells) -> distributions.Distribution:
    if fleet.structure == "ID":
        return distributions.Normal(mean, sd)
    if fleet.structure == "US":
        correlation = distributions.unstructured_correlation(keyed(params, "sigmaObsParUS", fleet))
    else:
        steps, own = 0.5 ** jnp.exp(keyed(params, "transfIRARdist", fleet)), fleet.ages - fleet.ages[0]
        correlation = distributions.ar1_correlation(steps, own[-1] + 1)
        correlation = correlation if own[-1] < own.size else correlation[own][:, own]
    return distributions.MultivariateNormal(mean, sd, correlation)


def observed(
    params: Params, stock: Year, years: Int[np.ndarray, " year"], keys: Keys
) -> tuple[dict[str, sceam.Observation], dict[str, sceam.Prior]]:
    """SAM integrates over a missing value. That drops it, unless its sd depends on the states and moves them."""
    observations, priors, first = {}, {}, 0
    for fleet in keys.fleets:
        mean = log_abundance(stock, years[0], fleet, keys)
        if (fleet.keys["logQpow"] >= 0).any():
            mean = mean * jnp.exp(keyed(params, "logQpow", fleet))
        mean = mean + (keyed(params, "logFpar", fleet) - keyed(params, "logScale", fleet))
        sd: Cells = jnp.exp(log_sd := keyed(params, "logSdLogObs", fleet))
        if (linked := fleet.keys["predVarObs"] >= 0).any():
            own = jnp.sqrt(jnp.log1p(jnp.exp(log_sd + jnp.expm1(keyed(params, "predVarObs", fleet)) * mean)))
            sd = own if linked.all() else jnp.where(linked, own, sd)
            if (missing := np.nonzero(pulling(fleet)))[0].size:
                values, first = params["missing"][first:][: missing[0].size], first + missing[0].size
                priors[f"{fleet.name}: missing"] = sceam.Prior(values, _Rescaling(sd[missing]), fleet.years[missing[0]])
        logs, mean, sd = (one if fleet.measure is None else one[..., 0] for one in (fleet.logs, mean, sd))
        observations[fleet.name] = sceam.Observation(fleet.years, logs, _distribution(params, fleet, mean, sd))
    return observations, priors
