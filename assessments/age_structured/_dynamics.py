"""What the processes do to the stock's rates, and the numbers at age that follow."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ._arrays import Arrays
from ._recruitment import Recruitment


class Effects(NamedTuple):
    """The processes, gathered by what they move. Each is 0 where nothing does."""

    numbers: Float[Array, "year age"]  # recruitment and survival, added to log numbers
    mortality: Float[Array, "year age"]
    weight: Float[Array, "year age"]
    selectivity: Float[Array, "year series"]
    catchability: Float[Array, "year series"]

    def during(self, years: slice) -> "Effects":
        return Effects(*(effect[years] for effect in self))


def still_processes(arrays: Arrays) -> list[str]:
    """The processes that are zero without a link."""
    names = [f"{rate}{age}" for rate in ("mortality", "weight") for age in ["", *(f"_age{a}" for a in arrays.ages)]]
    names += [f"{name}_selectivity" for name in arrays.names]
    return names + [f"{name}_catchability" for name in arrays.names[arrays.n_fleets :]]


def effects_of(arrays: Arrays, processes: Mapping[str, Array], n_years: int) -> Effects:
    zero = np.zeros(n_years)

    def columns(names: list[str]) -> Float[Array, "year column"]:
        return jnp.stack([processes.get(name, zero) for name in names], axis=1)

    def at_age(rate: str) -> Float[Array, "year age"]:
        return columns([rate]) + columns([f"{rate}_age{age}" for age in arrays.ages])

    survival = processes.get("survival", np.zeros((n_years, arrays.ages.size - 1)))
    return Effects(
        jnp.concatenate([columns(["recruitment"]), survival], axis=1),
        at_age("mortality"),
        at_age("weight"),
        columns([f"{name}_selectivity" for name in arrays.names]),
        columns([f"{name}_catchability" for name in arrays.names]),
    )


def numbers_by_year(
    first_year: Float[Array, " age"],
    total: Float[Array, "year age"],
    mature_weight: Float[ArrayLike, "year age"],
    spawning_time: float,
    recruitment: Recruitment,
    deviations: Float[Array, "year age"],
) -> Float[Array, "year age"]:
    """Numbers on 1 January. The first year's are given, so its deviations play no part."""
    n_ages = first_year.size
    # A matrix product, because XLA can miscompile the usual concatenation of slices.
    ageing, youngest = np.eye(n_ages, k=1), np.eye(n_ages)[0]
    ageing[-1, -1] = 1.0

    def advance(numbers: Array, year: tuple[Array, ...]) -> tuple[Array, Array]:
        survival, spawning, surprise = year
        return ((numbers * survival) @ ageing + recruitment(numbers @ spawning) * youngest) * surprise, numbers

    # The loop is differentiated three times, so all that can be is worked out ahead of it.
    surprises = jnp.exp(jax.lax.pad(deviations, 0.0, [(-1, 1, 0), (0, 0, 0)]))
    given = jnp.exp(-total), jnp.exp(-spawning_time * total) * mature_weight, surprises
    return jax.lax.scan(advance, first_year, given)[1]
