"""The derived quantities: the history, its continuation, and the reference points."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

import sceam

from ._advice import Conditions, conditions_of, reference_points
from ._arrays import Arrays
from ._dynamics import Effects, numbers_by_year
from ._harvest import Harvest, project
from ._recruitment import Recruitment


@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """The stock over the years with data."""

    numbers: Float[Array, "year age"]
    f: Float[Array, "fleet year"]
    fishing: Float[Array, "year age"]  # of all fleets
    conditions: Conditions
    recruitment: Recruitment
    usual_m: Float[Array, "year age"]  # before any effect


@dataclasses.dataclass(frozen=True)
class Advice:
    """The assessment's settings of the same names."""

    harvest: Harvest
    spr: float
    recent_years: int
    at_age: bool


def _held(
    arrays: Arrays, history: History, effects: Effects, selectivity: Float[Array, "fleet year age"], recent: slice
) -> Conditions:
    """The data's recent means and the fleets' recent shares of F, under these effects."""
    growth = jnp.exp(effects.weight)
    # Should no fleet have fished lately, they get equal shares.
    shares = history.f[:, recent].mean(1) + 1e-100
    killed, landed, weight, discarded, discard_weight = (
        one[: arrays.n_fleets, recent].mean(1, keepdims=True)
        for one in (arrays.killed, arrays.landed, arrays.weight, arrays.discarded, arrays.discard_weight)
    )
    return conditions_of(
        history.usual_m[recent].mean(0) * jnp.exp(effects.mortality),
        (shares / shares.sum())[:, None, None] * selectivity,
        killed,
        landed * weight * growth,
        discarded * discard_weight * growth,
        arrays.mature_weight[recent].mean(0) * growth,
    )


def _rows(conditions: Conditions, rows: Any) -> Conditions:
    return Conditions(*(one[rows] for one in conditions))


def derive(
    arrays: Arrays,
    history: History,
    effects: Effects,
    last_selectivity: Callable[[Effects], Float[Array, "gear year age"]],
    future: Int[np.ndarray, " forecast"],
    advice: Advice,
) -> sceam.Prediction:
    """All of a prediction but its observations. `last_selectivity` gives the last year's curves under other effects."""
    n_years, timing, recruitment = arrays.years.size, arrays.spawning_time, history.recruitment
    harvest, recent = advice.harvest, slice(max(n_years - advice.recent_years, 0), n_years)
    # One row for each forecast year, and a last one for the reference points.
    later = jax.tree.map(lambda one: jnp.concatenate([one[n_years:], one[recent].mean(0, keepdims=True)]), effects)
    held = _held(arrays, history, later, last_selectivity(later)[: arrays.n_fleets], recent)
    points, targets = reference_points(_rows(held, -1), recruitment, timing, advice.spr)

    numbers, f, conditions = history.numbers, history.fishing.max(1), history.conditions
    if future.size:
        ahead, last = _rows(held, slice(-1)), (numbers[-1], f[-1], _rows(conditions, -1))
        ssb = conditions.ssb(numbers, f, timing)
        earlier = [ssb[max(year, 0)] for year in range(n_years - recruitment.lag, n_years - 1)]
        projected = project(harvest, future, (*last, earlier), ahead, later.numbers[:-1], recruitment, timing, points)
        numbers, f, conditions = jax.tree.map(
            lambda *parts: jnp.concatenate(parts), (numbers, f, conditions), (*projected, ahead)
        )
    unfished = numbers_by_year(
        numbers[0], conditions.natural, conditions.mature_weight, timing, recruitment, effects.numbers
    )
    yearly = {
        "recruitment": numbers[:, 0],
        "ssb": conditions.ssb(numbers, f, timing),
        "f": f,
        "catch": conditions.catch(numbers, f),
        "dynamic_b0": conditions.ssb(unfished, 0.0, timing),
    }
    if arrays.discarded.any():
        yearly["discards"] = conditions.discards(numbers, f)
    if arrays.averaged is not None:
        yearly["mean_f"] = f * (conditions.selectivity @ (arrays.averaged / arrays.averaged.sum()))
    if advice.at_age:
        for name, table in (("numbers", numbers), ("f", f[:, None] * conditions.selectivity)):
            yearly |= {f"{name}_age{age}": column for age, column in zip(arrays.ages, table.T, strict=True)}
    caps = {}
    if future.size:
        caps["f"] = np.append(np.full(n_years, np.inf), harvest._caps(future))
    if future.size and harvest.catch is not None:
        targets["catch"] = sceam.Target(harvest._catches(future), yearly["catch"][n_years:], future)
        caps["catch"] = np.append(np.full(n_years, np.inf), harvest._catches(future))
    return sceam.Prediction({}, derived=yearly | points, targets=targets, caps=caps)
