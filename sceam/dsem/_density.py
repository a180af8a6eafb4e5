"""The density of the states themselves, for use in a user's own likelihood."""

import math

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jaxtyping import Array, Bool, Float

from ._graph import Graph
from ._process import Coefficients, GraphProcess, Scalar, States

Mask = Bool[np.ndarray, "time variable"]


def _among_exact(graph: Graph) -> list:
    return [
        arrow
        for arrow in graph.paths
        if arrow.target in graph.exact and {arrow.source, arrow.moderator} & set(graph.exact)
    ]


def _exact_block(process: GraphProcess, coefficients: Coefficients, deterministic: Mask) -> Float[Array, "exact exact"]:
    cells = np.flatnonzero(deterministic)
    return process.matrix(coefficients, len(deterministic))[np.ix_(cells, cells)]


def filled(
    graph: Graph, process: GraphProcess, coefficients: Coefficients, states: States, deterministic: Mask
) -> States:
    """The states with each deterministic cell set to the value that makes its innovation zero."""
    if not deterministic.any():
        return states
    among = _among_exact(graph)
    if graph.in_loops(among):
        import lineax  # slow to import, and seldom needed

        operator = lineax.MatrixLinearOperator(_exact_block(process, coefficients, deterministic))
        excess = lineax.linear_solve(operator, process.residuals(coefficients, states)[deterministic], throw=False)
        return states.at[deterministic].add(-excess.value)

    # Each sweep settles one more link of the longest chain of deterministic cells.
    sweeps = len(graph.exact) * (len(states) if any(arrow.lag for arrow in among) else 1)
    return jax.lax.fori_loop(
        0,
        sweeps,
        lambda _, now: jnp.where(deterministic, now - process.residuals(coefficients, now), now),
        states,
    )


def _normal_nll(values: Float[Array, "*batch size"], covariance: Float[Array, "*batch size size"]) -> Scalar:
    root = jnp.linalg.cholesky(covariance)
    standardised = jax.scipy.linalg.solve_triangular(root, values[..., None], lower=True)
    return 0.5 * jnp.sum(standardised**2) + jnp.log(jnp.diagonal(root, axis1=-2, axis2=-1)).sum()


def process_nll(
    graph: Graph, process: GraphProcess, coefficients: Coefficients, states: States, deterministic: Mask
) -> Scalar:
    """The negative log density of the cells that are not deterministic."""
    # A deterministic cell gets an innovation of 0 and a variance of 1, which add nothing.
    residuals = jnp.where(deterministic, 0.0, process.residuals(coefficients, states))
    variances = process.variances(coefficients, states) + deterministic[:, :, None] * np.eye(process.size)
    value = 0.5 * math.log(2 * math.pi) * np.sum(~deterministic) - process.log_jacobian(coefficients, states)
    if graph.in_loops(_among_exact(graph)):
        value += jnp.linalg.slogdet(_exact_block(process, coefficients, deterministic))[1]
    first = 0
    if (inherited := process.inherited(coefficients)) is not None:
        first = len(inherited) // process.size
        value += _normal_nll(residuals[:first].ravel(), inherited + jax.scipy.linalg.block_diag(*variances[:first]))
    return value + _normal_nll(residuals[first:], variances[first:])
