"""The programs for a term of the likelihood that has no structure: its Hessian is dense."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ._programs import Program
from ._tracing import Traced

Parameters = Float[Array, " parameter"]
Prepared = Float[Array, " prepared"]  # all that the term needs of the parameters
Inputs = Float[Array, " input"]


@Program
def prepare(code: Traced, parameters: Parameters) -> Prepared:
    return code(parameters)


@Program
def pull_back(code: Traced, parameters: Parameters, slope: Prepared) -> Parameters:
    """A derivative in the prepared values as one in the parameters."""
    return jax.vjp(code, parameters)[1](slope)[0]


def _total(code: Traced) -> Callable[[Prepared, Inputs], Float[Array, ""]]:
    return lambda prepared, inputs: code(prepared, inputs).sum()


@Program
def slope(code: Traced, prepared: Prepared, inputs: Inputs) -> tuple[Float[Array, " component"], Prepared, Inputs]:
    """The components, and the gradient of their sum."""
    components, pull = jax.vjp(code, prepared, inputs)
    return components, *pull(jnp.ones_like(components))


@Program
def curvature_along(code: Traced, prepared: Prepared, inputs: Inputs, direction: Inputs) -> tuple[Prepared, Inputs]:
    """How that gradient changes as the inputs move in a direction."""
    return jax.jvp(lambda inputs: jax.grad(_total(code), (0, 1))(prepared, inputs), (inputs,), (direction,))[1]


@Program
def hessian(code: Traced, prepared: Prepared, inputs: Inputs) -> Float[Array, "input input"]:
    """The Hessian in the inputs."""
    return jax.jacfwd(jax.grad(_total(code), 1), 1)(prepared, inputs)


@Program
def logdet_slope(
    code: Traced, prepared: Prepared, inputs: Inputs, covariance: Float[Array, "input input"]
) -> tuple[Prepared, Inputs]:
    """This term's share of the gradient of half the log-determinant: that of tr(covariance Hessian) / 2."""

    def half_trace(prepared: Prepared, inputs: Inputs) -> Float[Array, ""]:
        return 0.5 * jnp.vdot(covariance, hessian.function(code, prepared, inputs))

    return jax.grad(half_trace, (0, 1))(prepared, inputs)


@Program
def slopes_at(
    stages: tuple[Traced, Traced], parameters: Float[Array, "point parameter"], inputs: Inputs
) -> tuple[Float[Array, "point parameter"], Float[Array, "point input"]]:
    """The whole term's gradient at several values of its parameters."""
    slope = jax.grad(lambda parameters, inputs: stages[1](stages[0](parameters), inputs).sum(), (0, 1))
    return jax.vmap(slope, (0, None))(parameters, inputs)


@Program
def report(code: Traced, parameters: Parameters, inputs: Inputs) -> PyTree:
    """Derived quantities."""
    return code(parameters, inputs)
