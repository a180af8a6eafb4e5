"""The projection of the stock under the harvest rule."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..population import caught_fraction, next_year
from ._data import AGES, FEMALE_SHARE, NATURAL_MORTALITY, SPAWNING_TIME, TONNES, Data, Survey

CUT_OFF = 0.05
"""The share of B40 below which there is no fishing."""

# Real stocks need about four. A fixed number keeps the program the same for every input.
_NEWTON_STEPS = 20


def spawning_biomass(
    numbers: Float[Array, "*year age"],
    mortality: Float[Array, "*year age"],
    mature_weight: Float[ArrayLike, "*year age"],
) -> Float[Array, "*year"]:
    """Female spawning biomass at the time of spawning."""
    return FEMALE_SHARE * (numbers * jnp.exp(-SPAWNING_TIME * mortality) * mature_weight).sum(-1)


def quantities(
    numbers: Float[Array, "year age"],
    f: Float[Array, " year"],
    selectivity: Float[Array, "*year age"],
    *,
    mature_weight: Float[ArrayLike, "*year age"],
    stock_weight: Float[ArrayLike, "*year age"],
    catch_weight: Float[ArrayLike, "*year age"],
) -> dict[str, Float[Array, " year"]]:
    """The reported series, defined once for the history and the projection."""
    fishing = f[:, None] * selectivity
    total = fishing + NATURAL_MORTALITY
    return {
        "recruitment": numbers[:, 0],
        "ssb": spawning_biomass(numbers, total, mature_weight),
        "biomass_3plus": (numbers * stock_weight * (AGES >= 3)).sum(-1),
        "f": f,
        "catch": TONNES * (numbers * caught_fraction(fishing, total) * catch_weight).sum(-1),
    }


def harvest_rule(
    relative_ssb: Callable[[Float[Array, ""]], Float[Array, ""]], target: Float[ArrayLike, ""]
) -> Float[Array, ""]:
    """The F that the rule gives for the spawning biomass that this same F leaves.

    Args:
        relative_ssb: Spawning biomass over B40, as a convex, falling function of F.
        target: F at or above B40. Below it, F falls linearly, to 0 at the cut-off.
    """

    def ramp(f: Array) -> Array:
        return (relative_ssb(f) - CUT_OFF) / (1 - CUT_OFF)

    def step(_: int, f: Array) -> Array:
        # Without its corners the equation is concave and rising, so steps from 0 never overshoot. Clipping
        # them gives the two flat parts of the rule exactly.
        value, slope = jax.jvp(lambda f: f - target * ramp(f), (f,), (jnp.ones_like(f),))
        return jnp.clip(f - value / slope, 0.0, jnp.asarray(target))

    return jax.lax.custom_root(
        lambda f: f - target * jnp.clip(ramp(f), 0.0, 1.0),
        jnp.zeros(()),
        solve=lambda _, start: jax.lax.fori_loop(0, _NEWTON_STEPS, step, start),
        tangent_solve=lambda linear, value: value / linear(jnp.ones(())),
    )


def project(
    data: Data,
    numbers: Float[Array, " age"],
    mortality: Float[Array, " age"],
    past_selectivity: Float[Array, "year age"],
    recruitment: Float[Array, " forecast"],
) -> dict[str, Float[Array, " forecast"]]:
    """The reported series in the forecast years, from the last year's numbers and total mortality."""
    # The last year's selectivity is left out: its catch has not been aged yet.
    selectivity = past_selectivity[-6:-1].mean(0)
    selectivity = selectivity / selectivity.max()
    mature_weight = _recent_weight(data, data.shelikof, 5) * data.maturity
    targets = data.target_f[np.minimum(np.arange(recruitment.size), data.target_f.size - 1)]

    def total(f: Array) -> Array:
        return f * selectivity + NATURAL_MORTALITY

    def advance(
        last: tuple[Array, Array], given: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        recruits, target = given
        numbers = next_year(*last, recruits)
        f = harvest_rule(lambda f: spawning_biomass(numbers, total(f), mature_weight) / data.b40, target)
        return (numbers, total(f)), (numbers, f)

    given = (recruitment, jnp.asarray(targets, dtype=float))
    future, f = jax.lax.scan(advance, (numbers, mortality), given)[1]
    return quantities(
        future,
        f,
        selectivity,
        mature_weight=mature_weight,
        stock_weight=_recent_weight(data, data.bottom_trawl, 3),
        catch_weight=data.fishery.weight[-1],
    )


def _recent_weight(data: Data, survey: Survey, count: int) -> Float[np.ndarray, " age"]:
    """Mean weight over the last years in which fish were aged, since those of other years are filled in."""
    years = np.unique(survey.ages.years) if survey.ages.years.size else data.years
    return survey.weight[years[-count:] - data.years[0]].mean(0)
