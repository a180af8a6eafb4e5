"""The programs for a term of the likelihood that declares no structure: any function of parameters and inputs."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ...compiler._forward_laplacian import jacobians, laplacians, mixed_sums
from ...compiler._programs import AnyArray, Program
from ...compiler._stages import Function
from ...compiler._tracing import Traced

Parameters = Float[Array, " parameter"]
Prepared = Float[Array, " prepared"]  # all that the term needs of the parameters
Inputs = Float[Array, " input"]
Seeds = Float[Array, "input seed"]

WIDTH, PAIRS = 16, 8  # seeds in one call, without weights and with them
WHOLE = 64  # the most columns of a dense Hessian in one call


class Slope(NamedTuple):
    """A term's components, and the gradient of their sum."""

    components: Float[AnyArray, "*point component"]
    parameters: Float[AnyArray, "*point parameter"]
    inputs: Float[AnyArray, "*point input"]


@Program
def slopes(
    function: Function, points: Float[Array, "point parameter"], count: int, inputs: Inputs, extra: Prepared
) -> tuple[Slope, Prepared]:
    """The slope at the first `count` values of the parameters, and what the last of them prepares.

    `extra` is a further derivative in the prepared values, to add to that in the parameters. One program does all
    this, since any second would compile the same operations again.
    """

    def at(parameters: Parameters) -> tuple[Slope, Prepared]:
        prepared, pull_back = jax.vjp(function.prepare, parameters)
        components, pull = jax.vjp(function.finish, prepared, inputs)
        of_prepared, of_inputs = pull(jnp.ones_like(components))
        return Slope(components, pull_back(of_prepared + extra)[0], of_inputs), prepared

    def fill(row: Array, results: tuple) -> tuple[Slope, Prepared]:
        slope, prepared = at(jax.lax.dynamic_index_in_dim(points, row, 0, False))
        insert = functools.partial(jax.lax.dynamic_update_index_in_dim, index=row, axis=0)
        return jax.tree.map(insert, results[0], slope), prepared

    sizes = function.finish.size, points.shape[1], inputs.size
    empty = Slope(*(jnp.zeros((len(points), size)) for size in sizes))
    return jax.lax.fori_loop(0, count, fill, (empty, jnp.zeros_like(extra)))


def _total(code: Traced) -> Callable[[Prepared, Inputs], Float[Array, ""]]:
    return lambda prepared, inputs: code(prepared, inputs).sum()


@Program
def curvature_along(code: Traced, prepared: Prepared, inputs: Inputs, direction: Inputs) -> tuple[Prepared, Inputs]:
    """How the gradient in the prepared values and the inputs changes as the inputs move in a direction."""
    return jax.jvp(lambda inputs: jax.grad(_total(code), (0, 1))(prepared, inputs), (inputs,), (direction,))[1]


@Program
def products(code: Traced, prepared: Prepared, inputs: Inputs, seeds: Seeds) -> Seeds:
    """The Hessian in the inputs, times the seeds."""
    gradient = functools.partial(jax.grad(_total(code), (1,)), prepared)
    return jacobians(gradient, inputs, seeds)[0]


@Program
def logdet_slope(
    code: Traced, prepared: Prepared, inputs: Inputs, root: Seeds, shift: Inputs
) -> tuple[Prepared, Inputs, Seeds]:
    """This term's share of the gradient of half the log-determinant, in the prepared values and in the inputs.

    That is the gradient of tr(covariance Hessian) / 2, where the inputs' covariance is `root @ root.T`. The `products`
    with the root come on the way, and `curvature_along` the shift is added at no cost, which spares compiling it.
    """
    gradient = functools.partial(jax.grad(_total(code), (0, 1)), prepared)
    of_prepared, of_inputs = laplacians(gradient, inputs, root, 2 * shift)
    return of_prepared.second / 2, of_inputs.second / 2, of_inputs.first


@Program
def weighted_slope(code: Traced, prepared: Prepared, inputs: Inputs, seeds: Seeds, weights: Seeds) -> list:
    """The gradient of a weighted sum of the `products`, which for a sparse Hessian stands for `logdet_slope`."""
    return mixed_sums(functools.partial(jax.grad(_total(code), (0, 1)), prepared), inputs, seeds, weights)


@Program
def report(code: Traced, parameters: Parameters, inputs: Inputs) -> PyTree:
    """Derived quantities."""
    return code(parameters, inputs)


@Program
def report_pair(code: Traced, parameters: Float[Array, "2 parameter"], inputs: Float[Array, "2 input"]) -> Array:
    """All derived quantities end to end, at two points."""

    def flat(point: tuple) -> Float[Array, " value"]:
        return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, jax.tree.leaves(code(*point)))])

    return jax.lax.map(flat, (parameters, inputs))
