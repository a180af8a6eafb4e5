"""The parameters, with the values of a stock at rest that yields the mean catch. A search starts from `_starts`."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float, Int

import sceam
from sceam.distributions import Distribution

from ._arrays import Arrays
from ._recruitment import starting_values

START_F = 0.3
# A year without fishing has no F. Should a peel carry that year forward, it stays without.
_LOG_NO_F = -30.0
# The effective sample size is then within 1% of the input one, and the likelihood all but flat.
_MOST_THETA = 100.0
# Of Beverton and Holt's b, over its start. Where recruits do not depend on spawners, a and b grow together without
# end, and this is as level as the curve need get: within about 0.1% of its top at the stock's own size.
_MOST_CROWDING = 500.0


def at_rest(arrays: Arrays) -> tuple[Float[np.ndarray, " age"], Float[np.ndarray, " age"]]:
    """Numbers for each recruit, and the selectivity that leads to them."""
    selectivity = 1 / (1 + np.exp((arrays.ages.size - 1) / 2 - 2 * np.arange(arrays.ages.size)))
    total = START_F * selectivity + arrays.natural.mean(0)
    numbers = np.exp(np.maximum(total - np.cumsum(total), -100.0))
    numbers[-1] /= -np.expm1(-total[-1])
    return numbers, selectivity


def declare(arrays: Arrays, recruitment: str, likelihoods: Mapping[str, str]) -> dict[str, sceam.Parameter]:
    """All but those of selectivity. `likelihoods` has the kind of each series' compositions."""
    fleets, ages, catch, (numbers, selectivity) = arrays.n_fleets, arrays.ages, arrays.removals, at_rest(arrays)
    total = START_F * selectivity + arrays.natural.mean(0)
    caught = numbers * START_F * selectivity / total * -np.expm1(-total)
    numbers *= catch.sum(0).mean() / (caught @ arrays.weight[:fleets].mean((0, 1)))

    starts = starting_values(recruitment, numbers[0], numbers @ arrays.mature_weight.mean(0))
    starts |= {f"log_initial_numbers_age{age}": np.log(one) for age, one in zip(ages, numbers, strict=True)}
    declared = {}
    if recruitment == "beverton_holt":
        log_b = float(starts["stock_recruit_log_b"])
        declared["stock_recruit_log_b"] = sceam.Parameter(log_b, upper=log_b + np.log(_MOST_CROWDING))
    for row, name in enumerate(arrays.names):
        if row < fleets:
            fished = arrays.fished[row]
            log_f = np.full(fished.size, _LOG_NO_F)
            log_f[fished] = np.log(START_F * catch[row, fished] / catch.sum(0)[fished])
            declared[f"{name}_log_f"] = sceam.Parameter(log_f, fixed=~fished)
        elif name in arrays.gears:
            weight = arrays.weight[row].mean(0) if arrays.total_is_biomass[row] else 1.0
            seen = (numbers * selectivity * arrays.covered[row] * weight).sum()
            starts[f"{name}_log_q"] = np.nanmean(np.log(arrays.totals[row] / seen))
        if (kind := likelihoods.get(name, "")).startswith("logistic_normal"):
            starts[f"{name}_log_tau"] = np.log(0.7 * np.nanmean(arrays.sample_sizes[row]) ** 0.5)
        if kind == "logistic_normal_ar1":
            declared[f"{name}_rho"] = sceam.Parameter(0.5, lower=0.0, upper=0.999)
        elif kind == "dirichlet_multinomial":
            declared[f"{name}_log_theta"] = sceam.Parameter(0.0, upper=np.log(_MOST_THETA))
        elif kind == "dirichlet_multinomial_saturating":
            log_size = np.log(np.nanmax(arrays.sample_sizes[row]))
            declared[f"{name}_log_phi"] = sceam.Parameter(log_size, upper=log_size + np.log(_MOST_THETA))
    return {name: sceam.Parameter(float(start)) for name, start in starts.items()} | declared


def blind_years(arrays: Arrays) -> int:
    """The first years with nothing but catches, if they are so many that no cohort of the first is ever seen."""
    indices = arrays.totals[arrays.n_fleets : len(arrays.gears)]
    informed = np.flatnonzero(np.isfinite(indices).any(0) | (arrays.sample_sizes > 0).any(0))
    return int(informed[0]) if informed.size and informed[0] >= arrays.ages.size - 1 else 0


def unseen_at_first(arrays: Arrays) -> Int[np.ndarray, " age"]:
    """The ages whose numbers in the first year no datum tells. A catch does not, since each year has its own F."""
    return arrays.ages[0 if blind_years(arrays) else np.flatnonzero(arrays.covered.any(0))[-1] + 1 :]


def with_early_f(declared: Mapping[str, sceam.Parameter], arrays: Arrays) -> dict[str, sceam.Parameter]:
    """With the log F of the blind years integrated out, which lets it follow from the catch.

    As a parameter it would pin each year's biomass, and leave the recruits a narrow, curved valley with many modes.
    """
    result, early = dict(declared), np.arange(arrays.years.size) < blind_years(arrays)
    for name, fished in zip(arrays.gears, arrays.fished, strict=False):
        if (moved := early & fished).any():
            start = np.asarray(declared[f"{name}_log_f"].start)
            result[f"{name}_early_log_f"] = sceam.Parameter(start[moved], random=True)
            result[f"{name}_log_f"] = sceam.Parameter(np.where(moved, 0.0, start), fixed=moved | ~fished)
    return result


def with_priors(
    declared: Mapping[str, sceam.Parameter], priors: Mapping[str, Distribution | float]
) -> dict[str, sceam.Parameter]:
    """A parameter that is fixed, or has a prior already, stays as it is."""
    result = dict(declared)
    for name, one in declared.items():
        if name in priors and one.prior is None and not np.all(one.fixed):
            if isinstance(prior := priors[name], Distribution):
                result[name] = dataclasses.replace(one, prior=prior)
            else:
                result[name] = sceam.Parameter(np.full(np.shape(one.start), prior), fixed=True)
    return result
