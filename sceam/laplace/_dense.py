"""The programs for a term of the likelihood that has no structure: its Hessian is dense."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ._directions import jacobians, laplacians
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
    gradient = functools.partial(jax.grad(_total(code), (1,)), prepared)
    return jacobians(gradient, inputs)[0]


@Program
def logdet_slope(code: Traced, prepared: Prepared, inputs: Inputs, root: Float[Array, "input input"]) -> list:
    """This term's share of the gradient of half the log-determinant, in the prepared values and in the inputs.

    That is the gradient of tr(covariance Hessian) / 2, where the inputs' covariance is `root @ root.T`.
    """
    gradient = functools.partial(jax.grad(_total(code), (0, 1)), prepared)
    return [part / 2 for part in laplacians(gradient, inputs, root)]


@Program
def slopes_at(
    stages: tuple[Traced, Traced], parameters: Float[Array, "point parameter"], count: int, inputs: Inputs
) -> tuple[Float[Array, " point"], Float[Array, "point parameter"], Float[Array, "point input"]]:
    """The whole term's value and gradient at the first `count` values of its parameters."""
    slope = jax.value_and_grad(lambda parameters, inputs: stages[1](stages[0](parameters), inputs).sum(), (0, 1))

    def fill(row: Array, results: tuple) -> tuple:
        value, gradient = slope(jax.lax.dynamic_index_in_dim(parameters, row, 0, False), inputs)
        pairs = zip(results, (value, *gradient), strict=True)
        return tuple(jax.lax.dynamic_update_index_in_dim(rows, one, row, 0) for rows, one in pairs)

    empty = jnp.zeros(len(parameters)), jnp.zeros_like(parameters), jnp.zeros((len(parameters), inputs.size))
    return jax.lax.fori_loop(0, count, fill, empty)


@Program
def report(code: Traced, parameters: Parameters, inputs: Inputs) -> PyTree:
    """Derived quantities."""
    return code(parameters, inputs)
