"""Part of a distribution over many observations."""

import dataclasses
import math
import operator

import equinox as eqx
import numpy as np
from jaxtyping import Int

from ._base import Distribution


def batch_and_event(shape: tuple[int, ...], distribution: Distribution) -> tuple[tuple[int, ...], tuple[int, ...]]:
    return shape[: len(shape) - distribution.event_ndim], shape[len(shape) - distribution.event_ndim :]


def selected(distribution: Distribution, shape: tuple[int, ...], rows: Int[np.ndarray, " row"]) -> Distribution:
    """The distribution of some of the observations in values of that shape, counted in flattened order."""
    batch, event = batch_and_event(shape, distribution)
    fields = [field.name for field in dataclasses.fields(distribution) if not field.metadata.get("static")]
    for field in fields:
        setting, own = getattr(distribution, field), distribution._tail(field, event)
        # The first argument is spread even from one number, or all observations would share a draw.
        if np.ndim(setting) or field == fields[0]:
            spread = np.broadcast_to(setting, batch + own).reshape(math.prod(batch), *own)[rows]
            distribution = eqx.tree_at(operator.attrgetter(field), distribution, spread)
    return distribution
