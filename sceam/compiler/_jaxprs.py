"""Reading jaxprs, in the forms that the versions of JAX give them, and cutting them into parts."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from jax.extend import core
from jax.interpreters import partial_eval

# The settings of operations that the hand-written rules take into account, or that cannot change a value.
_SETTING_NAMES = """
    axes axis body_jaxpr body_nconsts branches branches_platforms broadcast_dimensions bwd call_jaxpr
    compiler_options_kvs cond_jaxpr cond_nconsts ctx_mesh differentiated dimension dimension_numbers dimensions
    donated_invars dtype fill_value ft_in ft_out fwd_jaxpr_thunk in_layouts in_shardings indices_are_sorted inline jaxpr
    jvp_jaxpr_fun keep_unused length limit_indices linear mode name new_dtype new_sizes num_carry num_consts
    out_layouts out_sharding out_shardings out_trees padding_config permutation policy precision preferred_element_type
    prevent_cse reverse shape sharding sizes slice_sizes start_indices strides symbolic_zeros unique_indices unroll
    update_consts update_jaxpr weak_type y allow_constant_across_batch msg symbolic
"""
_SETTINGS = frozenset(_SETTING_NAMES.split())


def is_understood(equation: core.JaxprEqn) -> bool:
    """Whether a hand-written rule may stand for the equation. One with a setting that is new must be left to JAX."""
    settings = equation.params
    if equation.primitive.name == "scan" and loop_counts(settings) is None:
        return False
    return settings.keys() <= _SETTINGS or all(settings[name] is None for name in settings.keys() - _SETTINGS)


def loop_counts(settings: Mapping[str, Any]) -> Any:
    """How many inputs of a scan are constants, and how many are carried. None if its settings do not tell."""
    if "num_carry" in settings:  # before JAX 0.11
        return settings["num_consts"], settings["num_carry"]
    try:
        constants, carried, _ = settings["ft_in"].unpack()
        return len(constants), len(carried)
    except (AttributeError, KeyError, TypeError, ValueError):
        return None


def opened(code: Any) -> tuple[core.Jaxpr, Sequence[Any]]:
    """A jaxpr and the values of its constants. JAX 0.11 keeps both in one object, and earlier versions in two."""
    return getattr(code, "jaxpr", code), getattr(code, "consts", ())


def inputs_of(jaxpr: core.Jaxpr) -> list[core.Var]:
    return [*jaxpr.constvars, *jaxpr.invars]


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
    """Without the equations that no output needs, unless some have effects. Its constants become its first inputs."""
    if jaxpr.effects:
        return assembled(jaxpr, inputs_of(jaxpr), jaxpr.outvars, jaxpr.eqns)
    return part(jaxpr, inputs_of(jaxpr), jaxpr.outvars)


def assembled(like: core.Jaxpr, inputs: Sequence[core.Var], outputs: Sequence[Any], equations: list) -> core.Jaxpr:
    effects = frozenset().union(*(equation.effects for equation in equations))
    return core.Jaxpr([], list(inputs), list(outputs), equations, effects, like.debug_info.with_unknown_names())


def pruned(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """Without what no output needs, in loops and calls too. Its constants become its first inputs."""
    whole = assembled(jaxpr, inputs_of(jaxpr), jaxpr.outvars, jaxpr.eqns)
    return partial_eval.dce_jaxpr(whole, [True] * len(jaxpr.outvars), instantiate=True)[0]


def bind(equation: core.JaxprEqn, *inputs: Any) -> list[Any]:
    """Apply one equation."""
    primitive = equation.primitive
    result = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]
