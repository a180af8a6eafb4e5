"""The likelihood that follows from an assessment's prediction."""

import contextlib
import dataclasses
import math
import operator
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._errors import InputError
from ..compiler._programs import AnyArray
from ..distributions import Distribution
from ._prediction import Observation, Prediction


class Observed(NamedTuple):
    """One component's data, held apart from compiled code so that studies can swap or mask them."""

    value: Float[AnyArray, "row ..."] | None  # None for a prior, whose value comes from the parameters
    weight: Float[AnyArray, "..."]  # of each log density; 0 leaves it out


def batch_shape(value: Any, distribution: Distribution) -> tuple[int, ...]:
    """The shape with one entry for each observation."""
    return jnp.shape(value)[: jnp.ndim(value) - distribution.event_ndim]


def present(value: Any, distribution: Distribution, xp: Any = np) -> Bool[AnyArray, "..."]:
    """The observations that have a density."""
    seen, axes = ~xp.isnan(value), tuple(range(-distribution.event_ndim, 0))
    return seen.any(axis=axes) if distribution.takes_gaps else seen.all(axis=axes)


def partly_seen(value: Any, distribution: Distribution) -> Bool[np.ndarray, "..."]:
    """The observations that have no density, though only some of their cells are gaps."""
    return ~present(value, distribution) & ~np.isnan(value).all(axis=tuple(range(-distribution.event_ndim, 0)))


def without_gaps(prediction: Prediction) -> Prediction:
    """With each composition that has a gap in some bins as one of the other bins."""
    observations = dict(prediction.observations)
    for name, part in observations.items():
        if part.distribution.event_ndim:
            with contextlib.suppress(TypeError, ValueError):  # traced data, or a wrong shape, of which `_rows` tells
                if partly_seen(value := np.asarray(part.value, dtype=float), part.distribution).any():
                    distribution, value = part.distribution._without_gaps(value)
                    observations[name] = Observation(part.years, value, distribution)
    return dataclasses.replace(prediction, observations=observations)


class _Rows(NamedTuple):
    """A component with its batch flattened, so that it can be joined to others of its kind."""

    name: str
    distribution: Distribution
    value: Float[AnyArray, "observation ..."]
    weight: Float[AnyArray, " observation"]


def _module(*arrays: Any) -> Any:
    """NumPy for data, so that work on them is done once and stays out of the compiled code."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def check_distribution(name: str, distribution: object) -> None:
    if not isinstance(distribution, Distribution):
        raise InputError(
            f"{name!r} needs a distribution from sceam.distributions, such as "
            f"sceam.distributions.Normal(mean, sd), not {type(distribution).__name__} (a DSEM family is not one)."
        )


def _rows(name: str, value: Any, distribution: Distribution, weight: Any, seen: Any = None) -> _Rows:
    check_distribution(name, distribution)
    value = _module(value).asarray(value, dtype=float)
    batch = batch_shape(value, distribution)
    event, count = value.shape[len(batch) :], math.prod(batch)

    def flat(array: Any, tail: tuple[int, ...]) -> Any:
        xp = _module(array, seen)
        array = xp.broadcast_to(_module(array).asarray(array), batch + tail).reshape(count, *tail)
        # A gap borrows a real observation. Masking alone would let its NaN into the derivatives.
        return array if seen is None else array[xp.where(seen.ravel(), np.arange(count), xp.argmax(seen))]

    for field in dataclasses.fields(distribution):
        setting = getattr(distribution, field.name)
        if not field.metadata.get("static") and setting is not None:
            try:
                setting = flat(setting, distribution._tail(field.name, event))
            except (TypeError, ValueError):
                raise InputError(
                    f"{name!r} has values of shape {value.shape}, but the {field.name} of its distribution has shape "
                    f"{np.shape(setting)}. Give one prediction for each observation, and leave out forecast years."
                    + " Name a matrix field in the class's `matrices`."
                    * (np.shape(setting)[-2:] == event * 2)
                ) from None
            distribution = eqx.tree_at(operator.attrgetter(field.name), distribution, setting)
    weight = weight if seen is None else weight * seen
    return _Rows(name, distribution, flat(value, event), _module(weight).broadcast_to(weight, batch).ravel())


def components(
    prediction: Prediction,
    data: Mapping[str, Observed] | None = None,
    gaps: Mapping[str, Bool[np.ndarray, "..."]] | None = None,
) -> dict[str, Float[Array, ""]]:
    """The negative log density of each observation and prior.

    `data` takes the place of the assessment's own, and then `gaps` says where those had gaps.
    """
    parts = []
    value: Any
    weight: Any
    seen: Any
    for name, observation in prediction.observations.items():
        value, weight, seen = observation.value, 1.0, None
        if data is not None and gaps is not None:
            value, weight = data[name]
            seen = ~gaps[name] if gaps[name].any() else None
        elif isinstance(observation.distribution, Distribution):
            seen = present(_module(value).asarray(value, dtype=float), observation.distribution, _module(value))
            seen = None if isinstance(seen, np.ndarray) and seen.all() else seen
        if np.size(value) and not (isinstance(seen, np.ndarray) and not seen.any()):
            parts.append(_rows(name, value, observation.distribution, weight, seen))
    for name, prior in prediction.priors.items():
        weight = data[name].weight if data is not None and name in data else 1.0
        parts.append(_rows(name, prior.value, prior.distribution, weight))

    # Components of one kind are evaluated together: compilation time goes with the number of operations.
    kinds: dict[tuple, list[_Rows]] = {}
    for part in parts:
        kind = (jax.tree.structure(part.distribution), part.value.shape[1:], part.name in prediction.priors)
        kinds.setdefault(kind, []).append(part)
    result = dict.fromkeys([*prediction.observations, *prediction.priors], jnp.zeros(()))
    for group in kinds.values():
        distribution, value, weight = jax.tree.map(
            lambda *arrays: _module(*arrays).concatenate(arrays), *(part[1:] for part in group)
        )
        member = np.repeat(np.eye(len(group), dtype=bool), [len(part.value) for part in group], axis=1)
        sums = -jnp.where(member, weight * distribution.log_prob(value), 0.0).sum(1)
        result |= zip((part.name for part in group), jnp.unstack(sums), strict=True)
    return result
