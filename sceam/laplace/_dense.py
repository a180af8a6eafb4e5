"""The programs for a term of the likelihood that has no structure: its Hessian is dense."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ._programs import Program
from ._tracing import Traced

Parameters = Float[Array, " parameter"]
Inputs = Float[Array, " input"]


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
def curvature_along(
    function: Function, parameters: Parameters, inputs: Inputs, d_parameters: Parameters, d_inputs: Inputs
) -> tuple[Parameters, Inputs]:
    """The Hessian in parameters and inputs together, times a direction."""
    return jax.jvp(jax.grad(function.total, (0, 1)), (parameters, inputs), (d_parameters, d_inputs))[1]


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
