"""The projection of the stock under the harvest rule."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..population import caught_fraction, harvest_rule, next_year, spawning_biomass
from ._data import AGES, FEMALE_SHARE, SPAWNING_TIME, TONNES, Data
from ._new_years import with_years


def _spawners(
    numbers: Float[Array, "*year age"],
    mortality: Float[Array, "*year age"],
    mature_weight: Float[ArrayLike, "*year age"],
) -> Float[Array, "*year"]:
    return FEMALE_SHARE * spawning_biomass(numbers, mortality, mature_weight, SPAWNING_TIME)


def quantities(
    data: Data,
    numbers: Float[Array, "year age"],
    f: Float[Array, " year"],
    selectivity: Float[Array, "*year age"],
    natural: Float[Array, "year age"],
) -> dict[str, Float[Array, " year"]]:
    """The reported series, with the weights of the data's years. Data of one year serve for any number."""
    fishing = f[:, None] * selectivity
    total = fishing + natural
    return {
        "recruitment": numbers[:, 0],
        "ssb": _spawners(numbers, total, data.shelikof.weight * data.maturity),
        "biomass_3plus": (numbers * data.bottom_trawl.weight * (AGES >= 3)).sum(-1),
        "f": f,
        "catch": TONNES * (numbers * caught_fraction(fishing, total) * data.fishery.weight).sum(-1),
    }


def recent_selectivity(past: Float[Array, "year age"], last: Int[ArrayLike, ""]) -> Float[Array, " age"]:
    """Of the five years before the row `last`, whose own catch has not been aged yet."""
    rows = np.arange(len(past))
    selectivity = (1.0 * ((rows < last) & (rows >= last - 5))) @ past
    return selectivity / selectivity.max()


def project(
    data: Data,
    numbers: Float[Array, " age"],
    mortality: Float[Array, " age"],
    past_selectivity: Float[Array, "year age"],
    recruitment: Float[Array, " forecast"],
    natural: Float[Array, "forecast age"],
) -> dict[str, Float[Array, " forecast"]]:
    """The reported series in the forecast years, from the last year's numbers and total mortality."""
    year, selectivity = with_years(data, 1, past=False), recent_selectivity(past_selectivity, data.years.size - 1)
    mature_weight = year.shelikof.weight[0] * data.maturity
    targets = data.target_f[np.minimum(np.arange(recruitment.size), data.target_f.size - 1)]

    def advance(last: tuple[Array, Array], given: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        recruits, target, m = given
        numbers = next_year(*last, recruits)
        f = harvest_rule(lambda f: _spawners(numbers, f * selectivity + m, mature_weight) / data.b40, target)
        return (numbers, f * selectivity + m), (numbers, f)

    given = (recruitment, jnp.asarray(targets, dtype=float), natural)
    future, f = jax.lax.scan(advance, (numbers, mortality), given)[1]
    return quantities(year, future, f, selectivity, natural)
