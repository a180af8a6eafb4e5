"""The stock from year to year after its data, for catch advice and closed loops."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

import sceam

from ..population import next_year, per_recruit
from . import _observations, _parameters
from ._data import NATURAL_MORTALITY, Data
from ._new_years import with_years
from ._projection import quantities, recent_selectivity

Deviations = Mapping[str, Array]
Table = Float[Array, "year age"]


def dynamics(
    data: Data,
    age12_sd_multiplier: float | None,
    params: _parameters.Params,
    numbers: Table,
    total: Table,
    last: Int[Array, ""],
) -> sceam.Dynamics:
    """Weights, catchabilities and the fishery's selectivity stay as the projection has them."""
    year, curves = with_years(data, 1, past=False), _parameters.selectivity(params)
    selectivity = recent_selectivity(curves["fishery"], last)
    log_q = {name: one[last] if one.ndim else one for name, one in _parameters.log_catchability(params).items()}

    def reported(numbers: Array, f: Array, natural: Array) -> dict[str, Array]:
        return {name: one[0] for name, one in quantities(year, numbers[None], f[None], selectivity, natural).items()}

    def natural_under(deviations: Deviations) -> Float[Array, "1 age"]:
        return NATURAL_MORTALITY * jnp.exp(deviations["mortality"])[None, None]

    def step(before: tuple[Array, Array], f: Array, deviations: Deviations) -> tuple[Any, ...]:
        now = next_year(*before, jnp.exp(params["log_mean_recruitment"] + deviations["recruitment"]))
        natural, fishing = natural_under(deviations), f * selectivity[None]
        moved = {name: one + deviations.get(f"{name}_catchability", np.zeros(())) for name, one in log_q.items()}
        seen = _observations.observe(year, age12_sd_multiplier, curves, fishing, fishing + natural, moved, now[None])
        values = reported(now, f, natural) | _parameters.of_fishing_mortality(f)
        return (now, (fishing + natural)[0]), values, {name: one.distribution for name, one in seen.items()}

    def for_each_recruit(f: Array, deviations: Deviations) -> tuple[Array, Array]:
        natural = natural_under(deviations)
        values = reported(per_recruit(natural[0] + f * selectivity), f, natural)
        return values["ssb"], values["catch"]

    recruits = jnp.exp(params["log_mean_recruitment"])
    state = numbers[last], total[last]
    return sceam.Dynamics(state, step, per_recruit=for_each_recruit, recruits=recruits, check=False)
