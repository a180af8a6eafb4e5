"""Building blocks for age-structured models: pure functions of arrays, with age on the last axis."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

__all__ = [
    "ascending",
    "caught_fraction",
    "descending",
    "harvest_rule",
    "next_year",
    "numbers_at_age",
    "per_recruit",
    "solve_f",
    "spawning_biomass",
]

Scalar = Float[Array, ""]

# Fixed numbers of steps keep a program the same for every input. Real stocks need about four of Newton's.
_NEWTON_STEPS, _HALVINGS = 20, 53
_ORDERS = 4  # the Laplace gradient needs third derivatives, and its own Hessian one more
_SPAN, _DEADLY = 28, 40.0


def ascending(
    ages: Float[ArrayLike, " age"], slope: Float[ArrayLike, "*year"], midpoint: Float[ArrayLike, "*year"]
) -> Float[Array, "*year age"]:
    """The logistic curve that rises through one half at `midpoint`."""
    slope, midpoint = jnp.asarray(slope)[..., None], jnp.asarray(midpoint)[..., None]
    return jax.nn.sigmoid(slope * (jnp.asarray(ages) - midpoint))


def descending(
    ages: Float[ArrayLike, " age"], slope: Float[ArrayLike, "*year"], midpoint: Float[ArrayLike, "*year"]
) -> Float[Array, "*year age"]:
    """One minus `ascending`, without the loss of digits that subtracting would bring."""
    return ascending(ages, -jnp.asarray(slope), midpoint)


def caught_fraction(
    fishing: Float[ArrayLike, "*year age"], total: Float[ArrayLike, "*year age"]
) -> Float[Array, "*year age"]:
    """Baranov's catch equation: the share of the fish alive on 1 January that is caught within the year.

    Args:
        fishing: Fishing mortality.
        total: Total mortality, which must be positive.
    """
    return -jnp.expm1(-jnp.asarray(total)) * fishing / total


def next_year(
    numbers: Float[Array, " age"], mortality: Float[Array, " age"], recruits: Float[ArrayLike, ""]
) -> Float[Array, " age"]:
    """Numbers at age a year later. The last age is a plus group."""
    n_ages = numbers.shape[-1]
    # A matrix product, because XLA can miscompile the usual concatenation of slices.
    ageing = np.eye(n_ages, k=1)
    ageing[-1, -1] = 1.0
    return (numbers * jnp.exp(-mortality)) @ ageing + jnp.asarray(recruits) * np.eye(n_ages)[0]


def numbers_at_age(
    recruitment: Float[Array, " year"],
    mortality: Float[Array, "year age"],
    first_year: Float[ArrayLike, " age"],
) -> Float[Array, "year age"]:
    """`next_year` applied year after year, but without a loop, whose derivatives are slow.

    Args:
        mortality: Total mortality. The last age is a plus group.
        first_year: Numbers at age in the first year for each recruit of that year, so starting with 1.
    """
    n_years, n_ages = mortality.shape
    year, age = np.ogrid[:n_years, :n_ages]
    # Each cohort's mortality so far lies along a diagonal.
    suffered = sum(jax.lax.pad(mortality, 0.0, [(k, -k, 0)] * 2) for k in range(1, min(n_years, n_ages)))
    alive = jnp.asarray(first_year)[np.maximum(age - year, 0)] * jnp.exp(-suffered)
    # Cohorts older than the model scale with its first recruitment. Slices stand for indexing, whose
    # derivative is a slow scatter.
    cohorts = jnp.concatenate([jnp.full(n_ages - 1, recruitment[0]), recruitment])
    unpooled = alive * jnp.stack([cohorts[first : first + n_years] for first in reversed(range(n_ages))], axis=1)

    plus = _accumulated(unpooled[:, -1], mortality[:, -1])
    return jnp.where(age == n_ages - 1, plus[:, None], unpooled)


def _accumulated(entrants: Float[Array, " year"], mortality: Float[Array, " year"]) -> Float[Array, " year"]:
    """The entrants of every year so far, less what has died since.

    Survival between two years is a ratio of two exponentials. Short spans of years, and a cap on mortality where
    survival is below rounding error, keep those finite.
    """
    spans, carried = [], jnp.zeros(())
    for first in range(0, len(entrants), _SPAN):
        deaths = jnp.minimum(mortality[first : first + _SPAN], _DEADLY)
        before = np.tri(len(deaths), k=-1)
        suffered = (before - before[len(deaths) // 2]) @ deaths
        added = entrants[first : first + _SPAN] + carried * np.eye(len(deaths))[0]
        spans.append(jnp.exp(-suffered) * (np.tri(len(deaths)) @ (jnp.exp(suffered) * added)))
        carried = spans[-1][-1] * jnp.exp(-deaths[-1])
    return jnp.concatenate(spans)


def spawning_biomass(
    numbers: Float[ArrayLike, "*year age"],
    mortality: Float[ArrayLike, "*year age"],
    mature_weight: Float[ArrayLike, "*year age"],
    timing: float = 0.0,
) -> Float[Array, "*year"]:
    """The biomass that survives to spawn, `timing` of the way through the year.

    Args:
        mortality: Total mortality.
        mature_weight: Weight times the share that is mature.
    """
    return (numbers * jnp.exp(-timing * jnp.asarray(mortality)) * mature_weight).sum(-1)


def per_recruit(mortality: Float[ArrayLike, "*year age"]) -> Float[Array, "*year age"]:
    """Numbers at age for each recruit, at equilibrium under a total mortality. The last age is a plus group.

    Give them to `spawning_biomass` for spawners per recruit, or multiply by `caught_fraction` and weight for yield.
    """
    mortality = jnp.asarray(mortality)
    n_ages = mortality.shape[-1]
    alive = jnp.exp(-mortality @ np.tri(n_ages, k=-1).T)
    return alive / jnp.where(np.arange(n_ages) == n_ages - 1, -jnp.expm1(-mortality), 1.0)


def solve_f(excess: Callable[[Scalar], Scalar], low: Float[ArrayLike, ""], high: Float[ArrayLike, ""]) -> Scalar:
    """The F at which a rising function crosses 0. Without a crossing, the nearer limit.

    Its first four derivatives are exact, also within `jax.lax.scan`, where those of `jax.lax.custom_root` are not.
    """
    import optimistix  # slow to import, and many models need no root

    low, high = jnp.asarray(low, dtype=float), jnp.asarray(high, dtype=float)
    function, values = jax.closure_convert(excess, low)
    still, lower, upper = jax.lax.stop_gradient((values, low, high))
    solver: Any = optimistix.Bisection(rtol=0.0, atol=0.0, flip=False)  # type: ignore[call-arg]
    search = {"options": {"lower": lower, "upper": upper}, "max_steps": _HALVINGS, "throw": False}
    found: Any = optimistix.root_find(lambda f, _: function(f, *still), solver, (lower + upper) / 2, **search)  # type: ignore[arg-type]
    root = jnp.where(jnp.isnan(found.state.error), jnp.nan, found.value)
    slope = jax.jvp(lambda f: function(f, *still), (root,), (jnp.ones(()),))[1]

    def step(_: int, f: Scalar) -> Scalar:
        """It leaves the value as it is, and makes one more derivative exact."""
        value = function(f, *values)
        return f - (value - jax.lax.stop_gradient(value)) / jnp.where(slope == 0, 1.0, slope)

    root = jax.lax.fori_loop(0, _ORDERS, step, root)
    return jnp.where(excess(low) >= 0, low, jnp.where(excess(high) <= 0, high, root))


def harvest_rule(
    relative_ssb: Callable[[Scalar], Scalar], target: Float[ArrayLike, ""], cut_off: float = 0.05
) -> Scalar:
    """The F that the rule gives for the spawning biomass that this same F leaves.

    Args:
        relative_ssb: Spawning biomass over the trigger, as a convex, falling function of F.
        target: F at or above the trigger. Below it, F falls linearly.
        cut_off: The share of the trigger at which F reaches 0.
    """

    def ramp(f: Array) -> Array:
        return (relative_ssb(f) - cut_off) / (1 - cut_off)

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
