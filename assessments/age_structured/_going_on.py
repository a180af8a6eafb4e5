"""The stock from year to year after its data, for catch advice and closed loops."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

import sceam

from ..population import per_recruit
from . import _observations
from ._advice import MAX_F
from ._arrays import Arrays
from ._conditions import History, recent_weights
from ._dynamics import Effects
from ._harvest import entering

Deviations = Mapping[str, Array]


def dynamics(
    history: History,
    last: Int[Array, ""],
    recent_years: int,
    params: Mapping[str, Array],
    effects_of: Callable[[Deviations], Effects],
    new_year: Arrays,
    sampling: _observations.Sampling,
) -> sceam.Dynamics:
    """`effects_of` takes processes of one row, and `new_year` has the one row of a year after the data."""
    arrays, recruitment, timing = history.arrays, history.recruitment, history.arrays.spawning_time
    recent, fleets = recent_weights(arrays.years.size, recent_years, last), arrays.n_fleets

    def of_year(deviations: Deviations) -> Effects:
        return effects_of(jax.tree.map(lambda one: one[None], deviations))

    def step(before: tuple, f: Float[Array, ""], deviations: Deviations) -> tuple[Any, ...]:
        effects = of_year(deviations)
        selectivity = history.last_selectivity(effects)
        now = history.held(recent, effects, selectivity).rows(0)
        stock, waiting = entering(before, now, effects.numbers[0], recruitment, timing)
        numbers, shares = stock(f), history.shares(recent)
        of_fleets = f * shares / (shares @ (selectivity[:fleets, 0] * (recent @ arrays.killed))).max()
        quantities = {"ssb": now.ssb(numbers, f, timing), "catch": now.catch(numbers, f), "recruitment": numbers[0]}
        quantities |= {f"{name}_log_f": jnp.log(one) for name, one in zip(arrays.gears, of_fleets, strict=False)}

        log_q = jnp.array([params[f"{name}_log_q"] for name in arrays.gears[fleets:]])
        scales = jnp.append(of_fleets, jnp.exp(log_q)) * jnp.exp(effects.catchability[0])
        rates, weight = scales[:, None, None] * selectivity, new_year.weight * jnp.exp(effects.weight)
        seen = _observations.observe(new_year, sampling, params, rates, now.total(f)[None], weight, numbers[None])
        observations = {name: one.distribution for name, one in seen.items() if np.size(one.years)}
        return (numbers, f, now, waiting), quantities, observations

    def for_each_recruit(f: Float[Array, ""], deviations: Deviations) -> tuple[Array, Array]:
        usual, ages = history.usual(recent), np.arange(arrays.ages.size)
        gained = of_year(deviations).numbers[0, np.minimum(ages + 1, ages[-1])]  # by those that survive each age
        alive = per_recruit(usual.total(f) - gained)
        return usual.ssb(alive, f, timing), usual.catch(alive, f)

    f = history.fishing.max(1)
    ssb = history.conditions.ssb(history.numbers, f, timing)
    earlier = [ssb[jnp.maximum(last - back, 0)] for back in range(recruitment.lag - 1, 0, -1)]
    return sceam.Dynamics(
        (history.numbers[last], f[last], history.conditions.rows(last), earlier),
        step,
        per_recruit=for_each_recruit,
        recruits=recruitment.a if recruitment.form == "mean" else recruitment.equilibrium,
        recent_years=recent_years,
        most_f=MAX_F,
        check=False,
    )
