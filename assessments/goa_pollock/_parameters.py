"""The parameters of the pollock model, the curves that they shape, and their priors."""

import math
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

import sceam
from sceam.distributions import Normal

from ..population import ascending, descending
from ._data import AGES, Data, Index

Params = Mapping[str, Float[Array, "..."]]

# The fixed centres to which the yearly `dev` parameters are added.
_FISHERY_LOG_SLOPE, _FISHERY_MIDPOINT = 0.77, 3.74
_LOG_F, _SHELIKOF_LOG_Q, _ADFG_LOG_Q = -1.97, -0.53, -1.54
# Limbs held where they are nearly flat over ages 1 to 10, as (log slope, midpoint).
_BOTTOM_TRAWL_DESCENDING = (1.0, 20.0)
_SUMMER_ACOUSTIC_ASCENDING = (4.9, 0.5)
# About the geometric mean of each series at which the starts below are right, for fish of 1 kg.
_USUAL = {"fishery": 1e5, "shelikof": 0.5, "bottom_trawl": 0.6, "adfg": 0.15, "summer_acoustic": 0.6}
_USUAL |= {"age1": 0.6, "age2": 0.2}


def _log_sizes(data: Data, observed: Mapping[str, Index]) -> dict[str, float]:
    """What other units add to log recruitment, under "fishery", and to each log catchability."""
    weights = {"fishery": data.fishery.weight} | {name: survey.weight for name, survey in data.surveys.items()}
    sizes = dict.fromkeys(_USUAL, 0.0)
    for name, index in observed.items():  # the fishery comes first
        weight = np.mean(weights[name]) if name in weights else 1.0
        with np.errstate(all="ignore"):
            size = np.nanmean(np.log(index.values / _USUAL[name] / weight)) - sizes["fishery"]
        # Within a factor of ten the published starts serve, and are kept.
        sizes[name] = float(size) if math.log(10) < abs(size) < math.inf else 0.0
    return sizes


def declare(data: Data, observed: Mapping[str, Index]) -> dict[str, sceam.Parameter]:
    """Each parameter with its starting value. `observed` has the catch and the indices that have data."""
    sizes = _log_sizes(data, observed)

    def log_q(fleet: str, start: Float[np.ndarray, " year"] | float) -> sceam.Parameter:
        return sceam.Parameter(start + sizes[fleet], fixed=fleet not in observed)

    def yearly() -> Float[np.ndarray, " year"]:
        return np.zeros(data.years.size)

    return {
        "log_mean_recruitment": sceam.Parameter(1.10 + sizes["fishery"]),
        "fishery_descending_log_slope": sceam.Parameter(0.93),
        "fishery_descending_midpoint": sceam.Parameter(9.70),
        "fishery_ascending_log_slope_dev": sceam.Parameter(yearly()),
        "fishery_ascending_midpoint_dev": sceam.Parameter(yearly()),
        "shelikof_descending_log_slope": sceam.Parameter(0.53),
        "shelikof_descending_midpoint": sceam.Parameter(9.80),
        "bottom_trawl_ascending_log_slope": sceam.Parameter(-0.46),
        "bottom_trawl_ascending_midpoint": sceam.Parameter(4.07),
        "adfg_ascending_log_slope": sceam.Parameter(0.46),
        "adfg_ascending_midpoint": sceam.Parameter(4.37),
        "summer_acoustic_descending_log_slope": sceam.Parameter(0.24),
        "summer_acoustic_descending_midpoint": sceam.Parameter(7.87),
        "log_f_dev": sceam.Parameter(yearly()),
        "shelikof_log_q_dev": log_q("shelikof", yearly()),
        "bottom_trawl_log_q": log_q("bottom_trawl", -0.20),
        "adfg_log_q_dev": log_q("adfg", yearly()),
        "age1_log_q": log_q("age1", -1.20),
        "age2_log_q": log_q("age2", -1.08),
        "summer_acoustic_log_q": log_q("summer_acoustic", -0.26),
    }


def fishing_mortality(params: Params) -> Float[Array, " year"]:
    """F at age 7, where the fishery's selectivity is 1."""
    return jnp.exp(_LOG_F + params["log_f_dev"])


def of_fishing_mortality(f: Float[Array, ""]) -> dict[str, Float[Array, ""]]:
    """The parameter of a year with this F."""
    return {"log_f_dev": jnp.log(f) - _LOG_F}


def log_catchability(params: Params) -> dict[str, Float[Array, "*year"]]:
    """Log q of each index."""
    return {
        "shelikof": _SHELIKOF_LOG_Q + params["shelikof_log_q_dev"],
        "bottom_trawl": params["bottom_trawl_log_q"],
        "adfg": _ADFG_LOG_Q + params["adfg_log_q_dev"],
        "summer_acoustic": params["summer_acoustic_log_q"],
        "age1": params["age1_log_q"],
        "age2": params["age2_log_q"],
    }


def selectivity(params: Params) -> dict[str, Float[Array, "*year age"]]:
    """Selectivity of each fleet. Only the fishery's changes over the years."""

    def up(log_slope: ArrayLike, midpoint: ArrayLike) -> Float[Array, "*year age"]:
        return ascending(AGES, jnp.exp(log_slope), midpoint)

    def down(log_slope: ArrayLike, midpoint: ArrayLike) -> Float[Array, " age"]:
        return descending(AGES, jnp.exp(log_slope), midpoint)

    def limb(name: str) -> tuple[Array, Array]:
        return params[f"{name}_log_slope"], params[f"{name}_midpoint"]

    def one_at(age: int, curve: Float[Array, "*year age"]) -> Float[Array, "*year age"]:
        return curve / curve[..., age - 1 : age]

    fishery_ascending = up(
        _FISHERY_LOG_SLOPE + params["fishery_ascending_log_slope_dev"],
        _FISHERY_MIDPOINT + params["fishery_ascending_midpoint_dev"],
    )
    return {
        "fishery": one_at(7, fishery_ascending * down(*limb("fishery_descending"))),
        "shelikof": one_at(3, down(*limb("shelikof_descending")) * (AGES >= 3)),
        "bottom_trawl": one_at(10, up(*limb("bottom_trawl_ascending")) * down(*_BOTTOM_TRAWL_DESCENDING)),
        "adfg": one_at(10, up(*limb("adfg_ascending"))),
        "summer_acoustic": one_at(1, up(*_SUMMER_ACOUSTIC_ASCENDING) * down(*limb("summer_acoustic_descending"))),
    }


def priors(data: Data, params: Params) -> dict[str, sceam.Prior]:
    """The random walks and priors.

    Walks that are held at zero and limbs that are fixed add only constants. They are kept so that the
    likelihood equals that of the published model.
    """
    still = jnp.zeros(data.years.size)

    def walks(*columns: tuple[Array, Float[np.ndarray, " year-1"] | None]) -> sceam.Prior:
        series, sds = zip(*((series, sd) for series, sd in columns if sd is not None), strict=True)
        steps = jnp.diff(jnp.stack(series, axis=1), axis=0)
        return sceam.Prior(steps, Normal(0.0, np.stack(sds, axis=1)), years=data.years[1:])

    domed = ("fishery", "shelikof", "summer_acoustic")
    slopes = [*(params[f"{fleet}_descending_log_slope"] for fleet in domed), _BOTTOM_TRAWL_DESCENDING[0]]
    midpoints = [*(params[f"{fleet}_descending_midpoint"] for fleet in domed), _BOTTOM_TRAWL_DESCENDING[1]]
    rising = [params["bottom_trawl_ascending_midpoint"], params["adfg_ascending_midpoint"]]
    counts = [len(slopes), len(midpoints), len(rising)]
    sd = data.fishery.selectivity_walk_sd
    return {
        "selectivity_walks": walks(
            (params["fishery_ascending_log_slope_dev"], sd),
            (params["fishery_ascending_midpoint_dev"], 4 * sd),
            (still, sd),
            (still, 4 * sd),
        ),
        "catchability_walks": walks(
            (params["shelikof_log_q_dev"], data.shelikof.q_walk_sd),
            (still, data.bottom_trawl.q_walk_sd),
            (params["adfg_log_q_dev"], data.adfg.q_walk_sd),
        ),
        "bottom_trawl_q_prior": sceam.Prior(params["bottom_trawl_log_q"], Normal(math.log(0.85), 0.1)),
        "selectivity_priors": sceam.Prior(
            jnp.array([*slopes, *midpoints, *rising]),
            Normal(np.repeat([0.0, 10.0, 0.0], counts), np.repeat([2.0, 3.0, 3.0], counts)),
        ),
    }
