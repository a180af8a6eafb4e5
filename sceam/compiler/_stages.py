"""Cut a traced likelihood into stages: what follows from the data, from the parameters, and the rest.

The search for the mode and the higher derivatives then run, and compile, only what depends on the random
effects. In an assessment that is a small part: selectivity, mortality and penalties come before it.
"""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, Float, PyTree

from ._interpreter import interpret
from ._jaxprs import part, variables
from ._pieces import in_use
from ._tracing import Traced, trace


class Function(NamedTuple):
    """`finish(prepare(parameters), inputs)` gives the components of a negative log-likelihood."""

    prepare: Traced
    finish: Traced


def _handed_on(jaxpr: core.Jaxpr, early: Collection[core.Var], late: Collection[core.Var]) -> list[Any]:
    """What follows from the `early` inputs and is needed together with the `late` ones, or as an output."""
    known, unknown = set(early), set(late)
    handed: dict[Any, None] = {}
    for equation in jaxpr.eqns:
        inputs = variables(equation.invars)
        plain = all(
            getattr(getattr(out.aval, "dtype", None), "kind", "") in ("f", "i", "u", "b") for out in equation.outvars
        )
        if not unknown.isdisjoint(inputs) or not plain:
            unknown.update(equation.outvars)
            handed |= dict.fromkeys(variable for variable in inputs if variable in known)
        elif not known.isdisjoint(inputs):
            known.update(equation.outvars)
    return list(handed | dict.fromkeys(variable for variable in variables(jaxpr.outvars) if variable in known))


def _shape(variable: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(variable.aval.shape, variable.aval.dtype)


def _uncut(whole: Traced, of_parameters: Any, of_inputs: Any, of_data: list) -> Callable[[PyTree], Function]:
    """The plain way, in which the last stage does all."""

    def finish(data: list, parameters: Float[Array, " parameter"], inputs: Float[Array, " input"]) -> Array:
        return jnp.stack(jax.tree.leaves(whole(parameters, inputs, data)))

    shapes = list(map(_shape, of_data)), _shape(of_parameters), _shape(of_inputs)
    first = trace(lambda parameters: parameters, shapes[1], moment=staged)
    second = trace(finish, *shapes, smooth=whole.code.rules, moment=staged)
    return lambda data: Function(first, second.given(jax.tree.leaves(data)))


def staged(whole: Traced) -> Callable[[PyTree], Function]:
    """Cut a smooth trace of `function(parameters, inputs, data)`. The result binds any data of the same shapes."""
    jaxpr, count = whole.code.jaxpr, len(whole.constants)
    of_parameters, of_inputs, *of_data = jaxpr.invars[count:]
    given = [*jaxpr.invars[:count], *of_data]
    if not in_use("staging"):
        return _uncut(whole, of_parameters, of_inputs, of_data)
    jaxpr = part(jaxpr, [*given, of_parameters, of_inputs], jaxpr.outvars)

    constants = _handed_on(jaxpr, given, [of_parameters, of_inputs])
    fold = part(jaxpr, given, constants)
    jaxpr = part(jaxpr, [*constants, of_parameters, of_inputs], jaxpr.outvars)
    prepared = _handed_on(jaxpr, [of_parameters], [of_inputs])
    first = part(jaxpr, [*constants, of_parameters], prepared)
    second = part(jaxpr, [*constants, *prepared, of_inputs], jaxpr.outvars)
    sizes = [variable.aval.size for variable in prepared]

    def prepare(constants: list, parameters: Float[Array, " parameter"]) -> Float[Array, " prepared"]:
        parts = jax.core.eval_jaxpr(first, (), *constants, parameters)
        return jnp.concatenate([jnp.zeros(0), *(jnp.asarray(one, float).ravel() for one in parts)])

    def finish(constants: list, values: Float[Array, " prepared"], inputs: Float[Array, " input"]) -> Array:
        pieces = zip(jax.lax.split(values, sizes) if sizes else (), prepared, strict=True)
        parts = [piece.reshape(variable.aval.shape).astype(variable.aval.dtype) for piece, variable in pieces]
        return jnp.stack(jax.core.eval_jaxpr(second, (), *constants, *parts, inputs))

    shapes, rules = list(map(_shape, constants)), whole.code.rules
    stages = (
        trace(prepare, shapes, _shape(of_parameters), smooth=rules, moment=staged),
        trace(finish, shapes, np.zeros(sum(sizes)), _shape(of_inputs), smooth=rules, moment=staged),
    )

    def bind(data: PyTree) -> Function:
        values = interpret(fold, *whole.constants, *jax.tree.leaves(data))
        return Function(*(stage.given(values) for stage in stages))

    return bind
