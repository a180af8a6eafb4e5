"""The likelihood that follows from an assessment's prediction."""

import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._errors import InputError, listed
from ..distributions import Distribution
from ..laplace._model import prior_components
from ..laplace._programs import AnyArray
from ..laplace._table import Table

if TYPE_CHECKING:
    from ._contract import Prediction


class Observed(NamedTuple):
    """One component's data, held apart from compiled code so that studies can swap or mask them."""

    value: Float[AnyArray, "row ..."] | None  # None for a prior, whose value comes from the parameters
    weight: Float[AnyArray, "..."]  # of each log density; 0 leaves it out


def batch_shape(value: Any, distribution: Distribution) -> tuple[int, ...]:
    """The shape with one entry for each observation."""
    return jnp.shape(value)[: jnp.ndim(value) - distribution.event_ndim]


def present(value: Any, distribution: Distribution, xp: Any = np) -> Bool[AnyArray, "..."]:
    """The observations that are not gaps."""
    return ~xp.isnan(value).any(axis=tuple(range(-distribution.event_ndim, 0)))


def _take(
    distribution: Distribution, value: Any, rows: Int[AnyArray, " observation"]
) -> tuple[Distribution, Any]:
    """The chosen observations, counted through the flattened batch, and their distribution."""
    batch = batch_shape(value, distribution)

    def take(array: Any, event: tuple[int, ...]) -> Any:
        return (
            jnp.broadcast_to(array, batch + event)
            .reshape(math.prod(batch), *event)[rows]
            .reshape(batch + event)
        )

    event = jnp.shape(value)[len(batch) :]
    for field in dataclasses.fields(distribution):
        setting = getattr(distribution, field.name)
        if not field.metadata.get("static") and np.ndim(setting):
            taken = take(setting, () if field.name in distribution.per_event else event)
            distribution = eqx.tree_at(lambda d, name=field.name: getattr(d, name), distribution, taken)
    return distribution, take(value, event)


def _log_densities(
    name: str, value: Any, distribution: Distribution, seen: Any = None
) -> Float[Array, "..."]:
    """One for each observation, and 0 where it is not `seen`."""
    if not isinstance(distribution, Distribution):
        raise InputError(
            f"{name!r} needs a distribution from sceam.distributions, such as "
            f"sceam.distributions.Normal(mean, sd), not {type(distribution).__name__} (a DSEM family is not one)."
        )
    try:
        if seen is not None:
            # A gap borrows a real observation. Masking alone would let its NaN into the derivatives.
            rows = jnp.where(seen.ravel(), jnp.arange(seen.size), jnp.argmax(seen))
            distribution, value = _take(distribution, value, rows)
        densities = distribution.log_prob(value)
        fits = densities.shape == batch_shape(value, distribution)
    except (TypeError, ValueError) as error:
        if "broadcast" not in str(error).lower():
            raise
        fits = False
    if not fits:
        shapes = listed(jnp.shape(leaf) for leaf in jax.tree.leaves(distribution))
        raise InputError(
            f"{name!r} has values of shape {jnp.shape(value)}, but its distribution has arguments of shape {shapes}. "
            "Give one prediction for each observation, and leave out the forecast years."
        )
    return densities if seen is None else jnp.where(seen, densities, 0.0)


def components(
    prediction: "Prediction",
    table: Table,
    values: Float[AnyArray, " element"],
    data: Mapping[str, Observed] | None = None,
    gaps: Mapping[str, Bool[np.ndarray, "..."]] | None = None,
) -> dict[str, Float[Array, ""]]:
    """The negative log density of each observation and prior.

    `data` takes the place of the assessment's own, and then `gaps` says where those had gaps.
    """
    result = {}
    for name, observation in prediction.observations.items():
        value, weight, seen = observation.value, 1.0, None
        if data is not None and gaps is not None:
            value, weight = data[name]
            seen = ~gaps[name] if gaps[name].any() else None
        elif isinstance(observation.distribution, Distribution):
            value = jnp.asarray(value if isinstance(value, jax.Array) else np.asarray(value), dtype=float)
            seen = present(value, observation.distribution, jnp)
        if not jnp.size(value) or (gaps is not None and gaps[name].all()):
            result[name] = jnp.zeros(())
        else:
            result[name] = -jnp.sum(weight * _log_densities(name, value, observation.distribution, seen))
    for name, prior in prediction.priors.items():
        weight = data[name].weight if data is not None and name in data else 1.0
        result[name] = -jnp.sum(weight * _log_densities(name, prior.value, prior.distribution))
    return result | prior_components(table, values)
