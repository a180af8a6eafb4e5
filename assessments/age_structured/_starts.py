"""Where the search starts: Pope's cohort analysis of the catch at age, and the curves and scales that fit it."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

import sceam

from ._arrays import Arrays
from ._equations import LOG_FIRST_F, LOG_FIRST_R
from ._parameters import START_F, at_rest
from ._recruitment import LOG_R0, starting_values
from ._selectivity import Curves

Table = Float[np.ndarray, "year age"]

_PASSES, _RECENT, _MOST_F = 3, 5, 2.0
_SMOOTHING = 0.05  # the share of the mean composition in each year's, so that no cohort is empty
_SEEN = 0.15  # the selectivity below which the last year's catch says little about numbers


class Starts(NamedTuple):
    parameters: dict[str, sceam.Parameter]
    log_numbers: Table


@np.errstate(all="ignore")
def from_data(
    arrays: Arrays, curves: Curves, declared: Mapping[str, sceam.Parameter], form: str, n_years: int | None = None
) -> Starts:
    """The `declared` parameters with new starts, which rest on the first `n_years` alone."""
    known, fleets = np.arange(arrays.years.size) < (n_years or arrays.years.size), arrays.n_fleets
    caught = _caught_at_age(arrays, known)
    numbers, fishing = _cohort_analysis(caught.sum(0), arrays.natural[known])
    total = arrays.natural[known] + fishing
    timing = arrays.timing[: len(arrays.gears), None, None]
    alive = numbers * np.where(np.isnan(timing), -np.expm1(-total) / total, np.exp(-np.nan_to_num(timing) * total))
    weight = arrays.weight[: len(alive), known]

    seen = np.nan_to_num(arrays.proportions[: len(alive), known])
    aged = (arrays.gear_of == np.arange(fleets)[:, None]) @ (arrays.sample_sizes[:, known] > 0)
    seen[:fleets] = caught * aged[..., None] / arrays.killed[:, known]
    exposed = alive * np.where(arrays.ages_are_biomass[: len(alive), None, None], weight, 1.0)
    starts, selectivity = curves.fitted_to(seen / exposed, declared)

    exposed = alive * selectivity * np.where(arrays.total_is_biomass[: len(alive), None, None], weight, 1.0)
    exposed[:fleets] *= arrays.killed[:, known]
    for row, name in enumerate(arrays.gears):
        if row < fleets:
            log_f = np.log(np.minimum(arrays.removals[row, known] / exposed[row].sum(1), _MOST_F))
            later = log_f[-1] if np.isfinite(log_f[-1]) else np.log(0.01)
            starts[f"{name}_log_f"] = np.append(log_f, np.full((~known).sum(), later))
            if early := declared.get(f"{name}_early_log_f"):
                starts[f"{name}_early_log_f"] = starts[f"{name}_log_f"][arrays.fished[row]][: np.size(early.start)]
        else:
            starts[f"{name}_log_q"] = np.ma.masked_invalid(
                np.log(arrays.totals[row, known] / exposed[row].sum(1))
            ).mean()

    recruits, ssb = (
        np.exp(np.log(one).mean()) for one in (numbers[:, 0], (numbers * arrays.mature_weight[known]).sum(1))
    )
    starts |= starting_values(form, recruits, ssb) | {LOG_R0: np.log(1.3 * recruits)}
    starts |= {f"log_initial_numbers_age{age}": np.log(one) for age, one in zip(arrays.ages, numbers[0], strict=True)}
    starts |= {LOG_FIRST_R: np.log(numbers[0, 0]), LOG_FIRST_F: np.log(np.clip(np.median(fishing[0]), 0.01, 1.0))}
    parameters = {name: _started(one, starts.get(name)) for name, one in declared.items()}
    return Starts(parameters, np.log(np.pad(numbers, ((0, (~known).sum()), (0, 0)), mode="edge")))


def _started(parameter: sceam.Parameter, start: Any) -> sceam.Parameter:
    if start is None:
        return parameter
    start = np.ma.filled(start, np.nan)
    usable = np.isfinite(start) & ~np.asarray(parameter.fixed) & (start > parameter.lower) & (start < parameter.upper)
    return dataclasses.replace(parameter, start=np.where(usable, start, parameter.start)[()])


def _caught_at_age(arrays: Arrays, known: np.ndarray) -> Float[np.ndarray, "fleet year age"]:
    """The fish that each fleet killed. A year without ages gets the fleet's mean composition."""
    rest, selectivity = at_rest(arrays)
    rough = rest * selectivity / (rest @ selectivity)
    caught = np.zeros((arrays.n_fleets, known.sum(), arrays.ages.size))
    for row in np.flatnonzero(arrays.gear_of < arrays.n_fleets):
        shares = arrays.proportions[row, known]
        mean = np.ma.masked_invalid(shares).mean(0).filled(rough)
        mean = np.where(arrays.covered[row], mean + 1e-3 * rough, mean[arrays.covered[row]][-1] / 2 + 1e-3 * rough)
        shares = np.where(np.isnan(shares), mean, (1 - _SMOOTHING) * shares + _SMOOTHING * mean)
        weight = (shares * arrays.covered[row] * arrays.weight[row, known]).sum(1)
        caught[arrays.gear_of[row]] += shares * np.nan_to_num(arrays.totals[row, known] / weight, posinf=0.0)[:, None]
    # Years without fishing have fish too.
    return caught + 1e-4 * (caught.sum((0, 2)).mean() or 1.0) * rough * (caught.sum((0, 2)) == 0)[:, None]


def _cohort_analysis(caught: Table, natural: Table) -> tuple[Table, Table]:
    """Numbers and F, back from the last year. The plus group has the F of the age before it."""
    numbers, half = np.empty(caught.shape), np.exp(natural / 2)
    last_f, fishing = np.clip(1.5 * natural.mean(), 0.05, START_F), np.ones(caught.shape)
    recent = np.maximum(caught[-1], 0.3 * caught[-2 * _RECENT :].mean(0))
    for done in range(_PASSES):
        selectivity = fishing[-2 * _RECENT :].mean(0)
        selectivity = np.minimum(selectivity / np.quantile(selectivity, 0.75), 1.0)
        from_catch = recent / -np.expm1(-last_f * selectivity) * half[-1]
        numbers[-1] = np.where(selectivity > _SEEN, from_catch, np.exp(np.log(numbers).mean(0))) if done else from_catch
        for year in reversed(range(len(caught) - 1)):
            oldest = caught[year, -2:] / caught[year, -2:].sum() * numbers[year + 1, -1]
            numbers[year] = (np.append(numbers[year + 1, 1:-1], oldest) * half[year] + caught[year]) * half[year]
        fishing = -np.log1p(-np.minimum(caught * half / numbers, 0.95))
    return numbers, fishing
