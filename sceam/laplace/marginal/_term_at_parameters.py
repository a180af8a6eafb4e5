"""A dense term at one value of its parameters, with what it works out from those alone.

That is where its higher derivatives start.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...compiler._programs import AnyArray
from ..terms import _dense
from ..terms._dense import Slope
from ..terms._problem import DenseTerm

Seeds = Float[AnyArray, "input seed"]


def _batches(seeds: Seeds, width: int) -> list[Seeds]:
    """Of one width, so that one program serves them all."""
    (size, count), width = seeds.shape, min(width, 4 * math.ceil(len(seeds) / 4))
    if count % width:
        seeds = np.hstack([seeds, np.zeros((size, -count % width))])
    return [seeds[:, first : first + width] for first in range(0, count, width)]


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

    def products(self, inputs: Float[np.ndarray, " input"], seeds: Seeds, width: int = _dense.WIDTH) -> Seeds:
        """As `_dense.products`, for any number of seeds."""
        parts = [_dense.products(*self.point(inputs), batch) for batch in _batches(seeds, width)]
        return (np.hstack(parts) if parts[1:] else parts[0])[:, : seeds.shape[1]]

    def hessian(self, inputs: Float[np.ndarray, " input"]) -> Float[np.ndarray, "input input"]:
        """In as few calls as may be, with rows that fill the processor's vectors."""
        calls = math.ceil(inputs.size / _dense.WHOLE)
        return self.products(inputs, np.eye(inputs.size), 4 * math.ceil(inputs.size / calls / 4))

    def logdet_slope(
        self, inputs: Float[np.ndarray, " input"], root: Seeds, shift: Float[np.ndarray, " input"]
    ) -> tuple[Float[np.ndarray, " prepared"], Float[np.ndarray, " input"], Seeds]:
        """As `_dense.logdet_slope`, for a root with any number of columns."""
        batches = _batches(root, _dense.WIDTH)
        parts = [_dense.logdet_slope(*self.point(inputs), batch, shift / len(batches)) for batch in batches]
        of_prepared, of_inputs, products = zip(*parts, strict=True)
        return np.sum(of_prepared, axis=0), np.sum(of_inputs, axis=0), np.hstack(products)[:, : root.shape[1]]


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

    def hessian(self, inputs: Float[AnyArray, " input"]) -> Float[AnyArray, "input input"]:
        return self.products(inputs, np.eye(inputs.size))
