"""A dense term at one value of its parameters."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ._backends import HOST, Backend
from ._dense import Slope
from ._problem import DenseTerm
from ._programs import AnyArray


class HeldTerm:
    """It keeps what the term works out from the parameters alone, which is where its higher derivatives start."""

    def __init__(self, term: DenseTerm, elements: Float[AnyArray, " element"], backend: Backend) -> None:
        self.term, self.parameters = term, term.parameters(elements, backend.np)
        self._traced = backend is not HOST
        # On the host these come with the first slope.
        self._prepared = term.function.prepare(self.parameters) if self._traced else None

    def point(self, inputs: Float[AnyArray, " input"]) -> tuple:
        """The first arguments of the programs for higher derivatives."""
        if self._prepared is None:
            self.slope(inputs)
        return self.term.function.finish, self._prepared, inputs

    def slope(self, inputs: Float[AnyArray, " input"], extra: Float[np.ndarray, " prepared"] | None = None) -> Slope:
        """As `_dense.slopes`. Under a trace there is no gradient in the parameters, which is JAX's to find."""
        if self._traced:
            components, pull = jax.vjp(functools.partial(self.term.function.finish, self._prepared), inputs)
            return Slope(components, None, *pull(jnp.ones_like(components)))
        rows, self._prepared = self.term.slopes(self.parameters[None], inputs, extra)
        return Slope(*(part[0] for part in rows))
