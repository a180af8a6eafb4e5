"""Join runs of small operations into single kernels.

XLA's runtime for CPU schedules each operation on its own, which for small arrays takes ten times as long as
the arithmetic. XLA spares small loops that cost by marking them as one kernel, and the same mark serves for
any code that needs no library call.
"""

import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from ._jaxprs import assembled, bind, is_understood, opened, pruned, read, variables, within

OPTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": "",  # a kernel cannot call that library
    "xla_disable_hlo_passes": "constant_folding",  # which would copy inputs into a kernel, and leave them unread
}

# Operations for which XLA writes the code itself. Any other stays outside the kernels, as it was.
_NATIVE = """
    abs add add_any and argmax broadcast_in_dim clamp closed_call concatenate cond convert_element_type copy cos
    custom_jvp_call digamma div dot_general dynamic_slice dynamic_update_slice eq erf erfc exp expm1 floor gather ge
    gt integer_pow iota is_finite jit le lgamma log log1p logistic lt max min mul ne neg not or pad pow reduce_and
    reduce_max reduce_min reduce_or reduce_sum rem reshape rev rsqrt scan scatter scatter-add select_n sign sin slice
    split sqrt square squeeze stack stop_gradient sub tanh transpose unstack while
    nonbatchable nondifferentiable_backward one_minus_square select_if_vmap unvmap_any
"""
_PRIMITIVES = frozenset(_NATIVE.split())
_MULTIPLICATIONS = 500_000  # a larger matrix product is quicker in a library
_WORTHWHILE = 4  # operations


def _is_small(equation: core.JaxprEqn) -> bool:
    if equation.primitive.name == "dot_general":
        left, result = (atom.aval for atom in (equation.invars[0], equation.outvars[0]))
        summed = math.prod(left.shape[axis] for axis in equation.params["dimension_numbers"][0][0])  # type: ignore[attr-defined]
        return summed * result.size <= _MULTIPLICATIONS  # type: ignore[attr-defined]
    plain = all(isinstance(getattr(atom.aval, "dtype", None), np.dtype) for atom in equation.invars)
    return equation.primitive.name in _PRIMITIVES and plain and not equation.effects and is_understood(equation)


def _kernel(jaxpr: core.Jaxpr, inputs: list) -> list[Any]:
    """The results of a jaxpr, and then a number that the caller must keep in use.

    XLA aborts if it finds that a kernel ignores an input, so that number reads them all.
    """

    def run(*given: Any) -> list[Any]:
        remaining = iter(given)
        whole = [next(remaining) if one.size else jnp.zeros(one.shape, one.dtype) for one in inputs]
        corners = [jax.lax.slice(one, [0] * one.ndim, [1] * one.ndim).reshape(()).astype(float) for one in given]
        return [*jax.core.eval_jaxpr(jaxpr, (), *whole), sum(corners, jnp.zeros(()))]

    *results, witness = jax.jit(run)(*(one for one in inputs if one.size))
    # The mark on a result goes to the call that made it.
    return [*results, set_xla_metadata(witness, xla_cpu_small_call="true", inlineable="false")]


def in_kernels(code: Any, *arguments: Any) -> list[Any]:
    """Evaluate a jaxpr with each run of small operations as one kernel, under a `jax.jit` that has `OPTIONS`.

    One meaningless number follows the results, and the program must return it.
    """
    jaxpr, constants = opened(code)
    jaxpr = pruned(jaxpr)
    values = dict(zip(jaxpr.invars, [*constants, *arguments], strict=True))
    last_read = {variable: place for place, eqn in enumerate(jaxpr.eqns) for variable in variables(eqn.invars)}
    last_read |= dict.fromkeys(variables(jaxpr.outvars), len(jaxpr.eqns))

    end, witnesses = 0, []
    for small, group in itertools.groupby(jaxpr.eqns, lambda equation: all(map(_is_small, within(equation)))):
        run = list(group)
        end += len(run)
        inputs = list(dict.fromkeys(one for eqn in run for one in variables(eqn.invars) if one in values))
        reads = any(getattr(variable.aval, "size", 0) for variable in inputs)
        if small and reads and sum(1 for equation in run for _ in within(equation)) >= _WORTHWHILE:
            outputs = [variable for eqn in run for variable in eqn.outvars if last_read.get(variable, -1) >= end]
            given = [jnp.asarray(values[variable]) for variable in inputs]
            *results, witness = _kernel(assembled(jaxpr, inputs, outputs, run), given)
            values.update(zip(outputs, results, strict=True))
            witnesses.append(witness)
        else:
            for equation in run:
                values.update(zip(equation.outvars, bind(equation, *read(values, equation.invars)), strict=True))
    return [*read(values, jaxpr.outvars), functools.reduce(jnp.add, witnesses) if witnesses else 0.0]
