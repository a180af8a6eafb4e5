"""The programs for a term of the likelihood that has no structure: its Hessian is dense."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ._programs import Program
from ._tracing import Traced

Parameters = Float[Array, " parameter"]
Inputs = Float[Array, " input"]

_WIDTH = 16


class Function(NamedTuple):
    """`code(parameters, inputs, data)` gives a vector: the components of a negative log-likelihood."""

    code: Traced
    data: PyTree = None

    def components(self, parameters: Parameters, inputs: Inputs) -> Float[Array, " component"]:
        return self.code(parameters, inputs, self.data)

    def total(self, parameters: Parameters, inputs: Inputs) -> Float[Array, ""]:
        return self.components(parameters, inputs).sum()


@Program
def slope(function: Function, parameters: Parameters, inputs: Inputs) -> tuple:
    """The components, and the gradient of their sum in the parameters and in the inputs."""
    components, pull = jax.vjp(function.components, parameters, inputs)
    return components, *pull(jnp.ones_like(components))


@Program
def _curvatures(function: Function, parameters: Parameters, inputs: Inputs, directions: tuple) -> tuple:
    slope = jax.grad(function.total, (0, 1))
    return jax.vmap(lambda direction: jax.jvp(slope, (parameters, inputs), direction)[1])(directions)


def curvatures(
    function: Function,
    parameters: Parameters,
    inputs: Inputs,
    d_parameters: Float[np.ndarray, "direction parameter"],
    d_inputs: Float[np.ndarray, "direction input"],
) -> tuple[Float[np.ndarray, "direction parameter"], Float[np.ndarray, "direction input"]]:
    """The Hessian in parameters and inputs together, times each direction.

    One program of fixed width serves any number of directions. A call costs little more than one direction would.
    """
    count, width = len(d_parameters), min(_WIDTH, max(parameters.size, 1))
    padded = [np.pad(part, ((0, -count % width), (0, 0))) for part in (d_parameters, d_inputs)]
    batches = [
        _curvatures(function, parameters, inputs, tuple(part[first : first + width] for part in padded))
        for first in range(0, count, width)
    ]
    of_parameters, of_inputs = (np.concatenate(parts)[:count] for parts in zip(*batches, strict=True))
    return of_parameters, of_inputs


@Program
def hessian(function: Function, parameters: Parameters, inputs: Inputs) -> Float[Array, "input input"]:
    """The Hessian in the inputs."""
    return jax.jacfwd(jax.grad(function.total, 1), 1)(parameters, inputs)


@Program
def logdet_slope(
    function: Function, parameters: Parameters, inputs: Inputs, covariance: Float[Array, "input input"]
) -> tuple[Parameters, Inputs]:
    """This term's share of the gradient of half the log-determinant: that of tr(covariance Hessian) / 2."""

    def half_trace(parameters: Parameters, inputs: Inputs) -> Float[Array, ""]:
        return 0.5 * jnp.vdot(covariance, hessian.function(function, parameters, inputs))

    return jax.grad(half_trace, (0, 1))(parameters, inputs)


@Program
def jacobian(code: Traced, parameters: Parameters, inputs: Inputs) -> tuple[PyTree, PyTree]:
    """Derived quantities, and their derivatives in the parameters followed by the inputs.

    Forward mode keeps the outputs apart. In reverse mode, one that is not finite would spoil them all.
    """

    def joined(both: Float[Array, " both"]) -> tuple[PyTree, PyTree]:
        values = code(both[: parameters.size], both[parameters.size :])
        return values, values

    derivatives, values = jax.jacfwd(joined, has_aux=True)(jnp.concatenate([parameters, inputs]))
    return values, derivatives
