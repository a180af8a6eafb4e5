"""Cutting jaxprs into parts."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from jax.extend import core
from jax.interpreters import partial_eval


def variables(atoms: Sequence[Any]) -> list[core.Var]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def read(values: Mapping[core.Var, Any], atoms: Sequence[Any]) -> list[Any]:
    return [atom.val if isinstance(atom, core.Literal) else values[atom] for atom in atoms]


def within(equation: core.JaxprEqn) -> Iterator[core.JaxprEqn]:
    """The equation, and all those of its loops and calls."""
    yield equation
    for jaxpr in core.jaxprs_in_params(equation.params):
        yield from nested(jaxpr)


def nested(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    for equation in jaxpr.eqns:
        yield from within(equation)


def part(jaxpr: core.Jaxpr, inputs: Sequence[core.Var], outputs: Sequence[Any]) -> core.Jaxpr:
    """The equations that lead from the inputs to the outputs."""
    given, needed, equations = set(inputs), set(variables(outputs)), []
    for equation in reversed(jaxpr.eqns):
        if not (needed - given).isdisjoint(equation.outvars):
            equations.append(equation)
            needed.update(variables(equation.invars))
    return assembled(jaxpr, inputs, outputs, equations[::-1])


def needed(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """Without the equations that no output needs, unless some have effects, such as printing."""
    if jaxpr.effects:
        return jaxpr
    return jaxpr.replace(eqns=part(jaxpr, [*jaxpr.constvars, *jaxpr.invars], jaxpr.outvars).eqns)


def assembled(like: core.Jaxpr, inputs: Sequence[core.Var], outputs: Sequence[Any], equations: list) -> core.Jaxpr:
    effects = frozenset().union(*(equation.effects for equation in equations))
    return core.Jaxpr([], list(inputs), list(outputs), equations, effects, like.debug_info.with_unknown_names())


def pruned(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """Without what no output needs, in loops and calls too. Its constants become its first inputs."""
    whole = assembled(jaxpr, [*jaxpr.constvars, *jaxpr.invars], jaxpr.outvars, jaxpr.eqns)
    return partial_eval.dce_jaxpr(whole, [True] * len(jaxpr.outvars), instantiate=True)[0]


def bind(equation: core.JaxprEqn, *inputs: Any) -> list[Any]:
    """Apply one equation."""
    primitive = equation.primitive
    result = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]
