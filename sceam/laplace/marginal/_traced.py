"""The marginal likelihood as a JAX function, for a user's own `jax.jit`."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..terms._problem import Problem
from ._backends import TRACED
from ._choice import structure_of
from ._mode import find_mode


def traced_marginal(problem: Problem, values: Float[Array, " element"]) -> Float[Array, ""]:
    """It is differentiable to any order, and NaN without a mode."""
    structure = structure_of(problem)
    still = structure.joint_class(problem, jax.lax.stop_gradient(values), TRACED)
    mode = find_mode(still, jnp.asarray(problem.start))
    found = jnp.asarray(mode.unknowns)
    at_mode = still.system(found)

    def marginal(values: Float[Array, " element"]) -> Float[Array, ""]:
        joint, unknowns = structure.joint_class(problem, values, TRACED), found
        if unknowns.size:
            unknowns = jax.lax.custom_root(
                lambda unknowns: joint.slope(unknowns).unknowns,
                unknowns,
                solve=lambda _, found: found,
                tangent_solve=lambda product, right: jax.lax.custom_linear_solve(
                    product, right, lambda _, column: at_mode.solve(column), symmetric=True
                ),
            )
        value = joint.slope(unknowns).value + joint.system(unknowns).logdet / 2 + joint.offset(unknowns)
        return (value + problem.constant) * jnp.where(mode.found & at_mode.whole, 1.0, jnp.nan)

    if (dense := structure.without_pattern()) is None:
        return marginal(values)
    # Without the checkpoint, a gradient would fill arrays for the dense branch even where that is not taken.
    return jax.lax.cond(at_mode.whole, marginal, jax.checkpoint(functools.partial(traced_marginal, dense)), values)
