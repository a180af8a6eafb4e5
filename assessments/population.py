"""Building blocks for age-structured models: pure functions of arrays, with age on the last axis."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

__all__ = ["ascending", "caught_fraction", "descending", "next_year", "survivorship"]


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


def survivorship(
    mortality: Float[Array, "year age"], first_year: Float[ArrayLike, " age"]
) -> Float[Array, "year age cohort"]:
    """The linear map from yearly recruitment to numbers at age: `survivorship(...) @ recruitment`.

    It equals `next_year` applied year after year. Without that loop, derivatives with respect to recruitment
    are a matrix product, which matters where recruitment is a random effect.

    Args:
        mortality: Total mortality. The last age is a plus group.
        first_year: Numbers at age in the first year for each recruit of that year, so starting with 1.
    """
    n_years, n_ages = mortality.shape
    year, age = np.ogrid[:n_years, :n_ages]
    born = year - age

    # Sums over a mask stand for indexing, whose derivative is a slow scatter.
    on_diagonal = born[..., None] == np.arange(1 - n_ages, n_years)
    by_cohort = jnp.where(on_diagonal, mortality[..., None], 0.0).sum(0)
    suffered = jnp.where(on_diagonal, np.tri(n_ages, k=-1) @ by_cohort, 0.0).sum(-1)
    alive = jnp.asarray(first_year)[np.maximum(-born, 0)] * jnp.exp(-suffered)
    # Cohorts older than the model scale with its first recruitment.
    unpooled = jnp.where(np.maximum(born, 0)[..., None] == np.arange(n_years), alive[..., None], 0.0)

    # The plus group holds the entrants of every year so far, less what has died since.
    cumulative = np.tri(n_years, k=-1) @ mortality[:, -1]
    entered = np.tri(n_years, dtype=bool)
    staying = entered * jnp.exp(jnp.where(entered, cumulative - cumulative[:, None], 0.0))
    return jnp.where((age == n_ages - 1)[..., None], (staying @ unpooled[:, -1])[:, None], unpooled)
