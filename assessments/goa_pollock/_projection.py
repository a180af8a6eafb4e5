"""The projection of the stock under the harvest rule."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..population import caught_fraction, harvest_rule, next_year, spawning_biomass
from ._data import AGES, FEMALE_SHARE, SPAWNING_TIME, TONNES, Data, Survey


def _spawners(
    numbers: Float[Array, "*year age"],
    mortality: Float[Array, "*year age"],
    mature_weight: Float[ArrayLike, "*year age"],
) -> Float[Array, "*year"]:
    return FEMALE_SHARE * spawning_biomass(numbers, mortality, mature_weight, SPAWNING_TIME)


def quantities(
    numbers: Float[Array, "year age"],
    f: Float[Array, " year"],
    selectivity: Float[Array, "*year age"],
    natural: Float[Array, "year age"],
    *,
    mature_weight: Float[ArrayLike, "*year age"],
    stock_weight: Float[ArrayLike, "*year age"],
    catch_weight: Float[ArrayLike, "*year age"],
) -> dict[str, Float[Array, " year"]]:
    """The reported series, defined once for the history and the projection."""
    fishing = f[:, None] * selectivity
    total = fishing + natural
    return {
        "recruitment": numbers[:, 0],
        "ssb": _spawners(numbers, total, mature_weight),
        "biomass_3plus": (numbers * stock_weight * (AGES >= 3)).sum(-1),
        "f": f,
        "catch": TONNES * (numbers * caught_fraction(fishing, total) * catch_weight).sum(-1),
    }


def project(
    data: Data,
    numbers: Float[Array, " age"],
    mortality: Float[Array, " age"],
    past_selectivity: Float[Array, "year age"],
    recruitment: Float[Array, " forecast"],
    natural: Float[Array, "forecast age"],
) -> dict[str, Float[Array, " forecast"]]:
    """The reported series in the forecast years, from the last year's numbers and total mortality."""
    # The last year's selectivity is left out: its catch has not been aged yet.
    selectivity = past_selectivity[-6:-1].mean(0)
    selectivity = selectivity / selectivity.max()
    mature_weight = _recent_weight(data, data.shelikof, 5) * data.maturity
    targets = data.target_f[np.minimum(np.arange(recruitment.size), data.target_f.size - 1)]

    def advance(last: tuple[Array, Array], given: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        recruits, target, m = given
        numbers = next_year(*last, recruits)
        f = harvest_rule(lambda f: _spawners(numbers, f * selectivity + m, mature_weight) / data.b40, target)
        return (numbers, f * selectivity + m), (numbers, f)

    given = (recruitment, jnp.asarray(targets, dtype=float), natural)
    future, f = jax.lax.scan(advance, (numbers, mortality), given)[1]
    return quantities(
        future,
        f,
        selectivity,
        natural,
        mature_weight=mature_weight,
        stock_weight=_recent_weight(data, data.bottom_trawl, 3),
        catch_weight=data.fishery.weight[-1],
    )


def _recent_weight(data: Data, survey: Survey, count: int) -> Float[np.ndarray, " age"]:
    """Mean weight over the last years in which fish were aged, since those of other years are filled in."""
    years = np.unique(survey.ages.years) if survey.ages.years.size else data.years
    return survey.weight[years[-count:] - data.years[0]].mean(0)
