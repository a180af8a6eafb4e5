"""The parameters, with starting values from a stock at rest that yields the mean catch."""

from collections.abc import Mapping

import numpy as np

import sceam

from ._arrays import Arrays
from ._recruitment import starting_values

_START_F = 0.3
# A year without fishing has no F. Should a peel carry that year forward, it stays without.
_LOG_NO_F = -30.0
# The effective sample size is then within 1% of the input one, and the likelihood all but flat.
_MOST_THETA = 100.0
# Of Beverton and Holt's b, over its start. Where recruits do not depend on spawners, a and b grow together without
# end, and this is as level as the curve need get: within about 0.1% of its top at the stock's own size.
_MOST_CROWDING = 500.0


def declare(arrays: Arrays, recruitment: str, likelihoods: Mapping[str, str]) -> dict[str, sceam.Parameter]:
    """All but those of selectivity. `likelihoods` has the kind of each series' compositions."""
    fleets, ages = arrays.n_fleets, arrays.ages
    selectivity = 1 / (1 + np.exp((ages.size - 1) / 2 - 2 * np.arange(ages.size)))
    total = _START_F * selectivity + arrays.natural.mean(0)
    numbers = np.exp(np.maximum(total - np.cumsum(total), -100.0))
    numbers[-1] /= -np.expm1(-total[-1])
    catch = np.nan_to_num(arrays.totals[:fleets])
    caught = numbers * _START_F * selectivity / total * -np.expm1(-total)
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
            log_f[fished] = np.log(_START_F * catch[row, fished] / catch.sum(0)[fished])
            declared[f"{name}_log_f"] = sceam.Parameter(log_f, fixed=~fished)
        else:
            weight = arrays.weight[row].mean(0) if arrays.total_is_biomass[row] else 1.0
            seen = (numbers * selectivity * arrays.covered[row] * weight).sum()
            starts[f"{name}_log_q"] = np.nanmean(np.log(arrays.totals[row] / seen))
        if likelihoods.get(name) == "logistic_normal":
            starts[f"{name}_log_tau"] = np.log(0.7 * np.nanmean(arrays.sample_sizes[row]) ** 0.5)
        elif likelihoods.get(name) == "dirichlet_multinomial":
            declared[f"{name}_log_theta"] = sceam.Parameter(0.0, upper=np.log(_MOST_THETA))
    return {name: sceam.Parameter(float(start)) for name, start in starts.items()} | declared
