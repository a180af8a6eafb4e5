"""Building blocks for age-structured models: pure functions of arrays, with age on the last axis."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

__all__ = ["ascending", "caught_fraction", "descending", "next_year", "numbers_at_age"]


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

    # The plus group holds the entrants of every year so far, less what has died since.
    cumulative = np.tri(n_years, k=-1) @ mortality[:, -1]
    entered = np.tri(n_years, dtype=bool)
    staying = entered * jnp.exp(jnp.where(entered, cumulative - cumulative[:, None], 0.0))
    return jnp.where(age == n_ages - 1, (staying @ unpooled[:, -1])[:, None], unpooled)
