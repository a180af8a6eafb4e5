"""The marginal likelihood as a JAX function, for a user's own `jax.jit`."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..terms._problem import Problem
from ._backends import TRACED
from ._banded_structures import structure_of
from ._mode import find_mode


def traced_marginal(problem: Problem, values: Float[Array, " element"]) -> Float[Array, ""]:
    """It is differentiable to any order, and NaN without a mode."""
    joint_at = structure_of(problem).joint_class
    still, joint = joint_at(problem, jax.lax.stop_gradient(values), TRACED), joint_at(problem, values, TRACED)
    mode = find_mode(still, jnp.asarray(problem.start))
    unknowns = jnp.asarray(mode.unknowns)
    if unknowns.size:
        at_mode = still.system(unknowns)
        unknowns = jax.lax.custom_root(
            lambda unknowns: joint.slope(unknowns).unknowns,
            unknowns,
            solve=lambda _, found: found,
            tangent_solve=lambda product, right: jax.lax.custom_linear_solve(
                product, right, lambda _, column: at_mode.solve(column), symmetric=True
            ),
        )
    value = joint.slope(unknowns).value + joint.system(unknowns).logdet / 2 + joint.offset(unknowns) + problem.constant
    return value * jnp.where(mode.found, 1.0, jnp.nan)
