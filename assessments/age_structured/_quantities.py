"""The derived quantities: the history, its continuation, and the reference points."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Int

import sceam

from ._advice import reference_points
from ._conditions import History, recent_weights
from ._dynamics import numbers_by_year
from ._harvest import Harvest, project


@dataclasses.dataclass(frozen=True)
class Advice:
    """The assessment's settings of the same names."""

    harvest: Harvest
    spr: float
    recent_years: int
    at_age: bool


def derive(
    history: History, gain: Float[ArrayLike, ""], future: Int[np.ndarray, " forecast"], advice: Advice
) -> sceam.Prediction:
    """All of a prediction but its observations. `gain` is what a link adds to log recruitment in the long run."""
    arrays, effects, recruitment, harvest = history.arrays, history.effects, history.recruitment, advice.harvest
    n_years, timing = arrays.years.size, arrays.spawning_time
    recent = recent_weights(n_years, advice.recent_years, n_years - 1)
    points, targets = reference_points(history.usual(recent), recruitment, gain, timing, advice.spr)

    numbers, f, conditions = history.numbers, history.fishing.max(1), history.conditions
    if future.size:
        later = effects.during(slice(n_years, None))
        ahead = history.held(recent, later, history.last_selectivity(later))
        last = numbers[-1], f[-1], conditions.rows(-1)
        ssb = conditions.ssb(numbers, f, timing)
        earlier = [ssb[max(year, 0)] for year in range(n_years - recruitment.lag, n_years - 1)]
        projected = project(harvest, future, (*last, earlier), ahead, later.numbers, recruitment, timing, points)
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
