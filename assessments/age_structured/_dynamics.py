"""What the processes do to the stock's rates, and the numbers at age that follow."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ._arrays import Arrays
from ._deviations import Varying
from ._recruitment import Recruitment

Table = Float[Array, "year age"]


class Effects(NamedTuple):
    """The processes, gathered by what they move. Each is 0 where nothing does."""

    numbers: Table  # recruitment and survival, added to log numbers
    mortality: Table
    weight: Table
    selectivity: Float[Array, "year gear"]
    catchability: Float[Array, "year gear"]
    curves: dict[int, dict[str, Float[Array, " year"]]]  # by gear, on the logits of its selectivity's parameters

    def during(self, years: slice) -> "Effects":
        return jax.tree.map(lambda effect: effect[years], self)


def still_processes(arrays: Arrays) -> list[str]:
    """The processes that are zero without a link."""
    names = [f"{rate}{age}" for rate in ("mortality", "weight") for age in ["", *(f"_age{a}" for a in arrays.ages)]]
    names += [f"{name}_selectivity" for name in arrays.gears]
    return [*names, *(f"{name}_catchability" for name in arrays.gears[arrays.n_fleets :])]


def effects_of(
    arrays: Arrays, varying: Mapping[str, Varying], params: Mapping[str, Array], processes: Mapping, n_years: int
) -> Effects:
    zero = np.zeros(n_years)

    def columns(names: list, series: Mapping = processes) -> Float[Array, "year column"]:
        return jnp.stack([series.get(name, zero) for name in names], axis=1)

    def at_age(rate: str) -> Table:
        return columns([rate]) + columns([f"{rate}_age{age}" for age in arrays.ages])

    survival = processes.get("survival", np.zeros((n_years, arrays.ages.size - 1)))
    numbers = jnp.concatenate([columns(["recruitment"]) + columns(["expected_recruitment"]), survival], axis=1)
    mortality = at_age("mortality")
    if "mortality" in varying:
        mortality += columns(arrays.ages.tolist(), varying["mortality"].columns(processes))
    catchability: dict[str, Any] = {name: processes.get(f"{name}_catchability", zero) for name in arrays.gears}
    curves = {}
    for row, name in enumerate(arrays.gears):
        if one := varying.get(f"{name}_catchability"):
            deviations, share = processes[one.name], jnp.exp(params[f"{name}_log_q"]) / (one.settings.ceiling or np.inf)
            catchability[name] = catchability[name] + deviations - jnp.log1p(share * jnp.expm1(deviations))
        if one := varying.get(f"{name}_selectivity"):
            curves[row] = {str(key): series for key, series in one.columns(processes).items()}
    return Effects(
        numbers + processes["numbers"] if "numbers" in processes else numbers,
        mortality,
        at_age("weight"),
        columns([f"{name}_selectivity" for name in arrays.gears]),
        columns(list(arrays.gears), catchability),
        curves,
    )


def numbers_by_year(
    first_year: Float[Array, " age"],
    total: Table,
    mature_weight: Float[ArrayLike, "year age"],
    spawning_time: float,
    recruitment: Recruitment,
    deviations: Table,
) -> Table:
    """Numbers on 1 January. The first year's are given, so its deviations play no part."""
    n_ages, lag = first_year.size, recruitment.lag
    # A matrix product, because XLA can miscompile the usual concatenation of slices.
    ageing, youngest = np.eye(n_ages, k=1), np.eye(n_ages)[0]
    ageing[-1, -1] = 1.0

    def advance(before: tuple[Array, list], year: tuple[Array, ...]) -> tuple[tuple[Array, list], Array]:
        (numbers, earlier), (survival, spawning, surprise) = before, year
        survivors = (numbers * survival) @ ageing
        parents, *waiting = *earlier, (numbers if lag else survivors * surprise) @ spawning
        return ((survivors + recruitment(parents) * youngest) * surprise, waiting), numbers

    # The loop is differentiated three times, so all that can be is worked out ahead of it.
    surprises = jnp.exp(jax.lax.pad(deviations, 0.0, [(-1, 1, 0), (0, 0, 0)]))
    spawning = jnp.exp(-spawning_time * total) * mature_weight
    given = jnp.exp(-total), spawning if lag else jnp.roll(spawning, -1, axis=0), surprises
    return jax.lax.scan(advance, (first_year, [first_year @ spawning[0]] * (lag - 1)), given)[1]


def expected_log_numbers(
    logs: Table, total: Table, mature_weight: Table, spawning_time: float, recruitment: Recruitment
) -> Table:
    """The same step for all years at once: what these log numbers lead to in each year but the first."""
    (n_years, n_ages), left = logs.shape, (logs - total)[:-1]
    ssb = (jnp.exp(logs - spawning_time * total) * mature_weight).sum(1)
    parents = jnp.pad(ssb, (recruitment.lag, 0), mode="edge")[1:n_years, None]
    plus, age = jnp.logaddexp(left[:, -2:-1], left[:, -1:]), np.arange(n_ages)
    older = jnp.where(age == n_ages - 1, plus, jax.lax.pad(left, 0.0, [(0, 0, 0), (1, -1, 0)]))
    return jnp.where(age == 0, jnp.log(recruitment(parents)), older)
