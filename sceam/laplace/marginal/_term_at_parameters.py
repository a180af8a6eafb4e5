"""A dense term at one value of its parameters, with what it works out from those alone.

That is where its higher derivatives start.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...compiler._programs import AnyArray
from ..terms import _dense
from ..terms._dense import Slope
from ..terms._problem import DenseTerm

Seeds = Float[AnyArray, "input seed"]


class HostTerm:
    """The prepared values come with the first slope."""

    def __init__(self, term: DenseTerm, values: Float[np.ndarray, " element"]) -> None:
        self.term, self.parameters = term, term.parameters(values)
        self._prepared: Float[np.ndarray, " prepared"] | None = None

    def point(self, inputs: Float[np.ndarray, " input"]) -> tuple:
        """The first arguments of the programs for higher derivatives."""
        if self._prepared is None:
            self.slope(inputs)
        return self.term.function.finish, self._prepared, inputs

    def slope(self, inputs: Float[np.ndarray, " input"], extra: Float[np.ndarray, " prepared"] | None = None) -> Slope:
        """As `_dense.slopes`."""
        rows, self._prepared = self.term.slopes(self.parameters[None], inputs, extra)
        return Slope(*(part[0] for part in rows))

    def products(self, inputs: Float[np.ndarray, " input"], seeds: Seeds) -> Seeds:
        """As `_dense.products`, for any number of seeds."""
        point, count, width = self.point(inputs), seeds.shape[1], min(_dense.WIDTH, inputs.size)
        if count % width:
            seeds = np.hstack([seeds, np.zeros((inputs.size, -count % width))])
        parts = [_dense.products(*point, seeds[:, first : first + width]) for first in range(0, count, width)]
        return (np.hstack(parts) if parts[1:] else parts[0])[:, :count]


class TracedTerm:
    """There is no gradient in the parameters, which is JAX's to find."""

    def __init__(self, term: DenseTerm, values: Float[AnyArray, " element"]) -> None:
        self.term, self._prepared = term, term.function.prepare(term.parameters(values, jnp))

    def point(self, inputs: Float[AnyArray, " input"]) -> tuple:
        return self.term.function.finish, self._prepared, inputs

    def slope(self, inputs: Float[AnyArray, " input"]) -> Slope:
        components, back = jax.vjp(functools.partial(self.term.function.finish, self._prepared), inputs)
        return Slope(components, None, *back(jnp.ones_like(components)))

    def products(self, inputs: Float[AnyArray, " input"], seeds: Seeds) -> Seeds:
        return _dense.products.function(*self.point(inputs), jnp.asarray(seeds))
