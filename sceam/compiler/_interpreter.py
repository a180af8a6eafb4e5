"""Run a jaxpr one operation at a time, in NumPy.

This shares nothing with XLA's optimiser, so it is the standard against which compiled code is checked. It also
serves code that runs only once, where compiling would take a hundred times longer. JAX's own eager mode would
do both, but compiles every operation, which for an assessment takes longer than the fit.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core
from scipy import special

from ._jaxprs import bind, inputs_of, is_understood, loop_counts, opened
from ._pieces import in_use

_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("abs", "exp", "expm1", "log", "log1p", "sign", "sqrt", "square", "tanh")},
    **{
        "add": np.add,
        "add_any": np.add,
        "sub": np.subtract,
        "mul": np.multiply,
        "neg": np.negative,
        "pow": np.power,
    },
    **{"max": np.maximum, "min": np.minimum, "floor": np.floor, "is_finite": np.isfinite},
    **{
        "eq": np.equal,
        "ne": np.not_equal,
        "lt": np.less,
        "le": np.less_equal,
        "gt": np.greater,
        "ge": np.greater_equal,
    },
    **{"and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert},
    **{"logistic": special.expit, "lgamma": special.gammaln, "digamma": special.digamma},
    **dict.fromkeys(("convert_element_type", "copy", "stop_gradient"), lambda value: value),
    "div": lambda a, b: a / b if a.dtype.kind == "f" else np.trunc(a / b),
    "one_minus_square": lambda value: (1 - value) * (1 + value),
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
}


def _broadcast(value: np.ndarray, *, shape: tuple, broadcast_dimensions: tuple, **_: Any) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, value.shape, strict=True))
    return np.broadcast_to(value.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _dot(left: np.ndarray, right: np.ndarray, *, dimension_numbers: tuple, **_: Any) -> np.ndarray:
    summed, batch = (tuple(zip(*axes, strict=True)) for axes in dimension_numbers)
    of_left, of_right = list(range(left.ndim)), [left.ndim + axis for axis in range(right.ndim)]
    for a, b in summed + batch:
        of_right[b] = a
    kept = [axis for axis in of_left + of_right if axis not in {a for a, _ in summed + batch}]
    return np.einsum(left, of_left, right, of_right, [a for a, _ in batch] + kept)


def _pad(value: np.ndarray, fill: np.ndarray, *, padding_config: tuple) -> np.ndarray:
    for axis, (before, after, between) in enumerate(padding_config):
        places = before + (between + 1) * np.arange(value.shape[axis])
        size = (places[-1] + 1 if places.size else before) + after
        inside = (places >= 0) & (places < size)
        padded = np.full((size, *np.delete(value.shape, axis)), fill)
        padded[places[inside]] = np.moveaxis(value, axis, 0)[inside]
        value = np.moveaxis(padded, 0, axis)
    return value


def _window(whole: np.ndarray, starts: Sequence[np.ndarray], sizes: Sequence[int]) -> tuple[slice, ...]:
    """As in XLA, one that would reach outside the array is moved inside."""
    firsts = np.clip(np.array(starts, int), 0, np.subtract(whole.shape, sizes))
    return tuple(map(slice, firsts, firsts + sizes))


def _updated(whole: np.ndarray, part: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    result = whole.copy()
    result[_window(whole, starts, part.shape)] = part
    return result


def _scan(*values: np.ndarray, jaxpr: Any, length: int, reverse: bool, **settings: Any) -> list:
    num_consts, num_carry = loop_counts(settings)
    constants, carried, series = (
        values[:num_consts],
        values[num_consts:][:num_carry],
        values[num_consts + num_carry :],
    )
    stacked = [np.zeros((length, *kind.shape), kind.dtype) for kind in jaxpr.out_avals[num_carry:]]
    for step in reversed(range(length)) if reverse else range(length):
        results = interpret(jaxpr, *constants, *carried, *(one[step] for one in series))
        carried = tuple(results[:num_carry])
        for rows, row in zip(stacked, results[num_carry:], strict=True):
            rows[step] = row
    return [*carried, *stacked]


def _while(*values: np.ndarray, cond_jaxpr: Any, body_jaxpr: Any, cond_nconsts: int, body_nconsts: int) -> Sequence:
    for_test, for_body = values[:cond_nconsts], values[cond_nconsts:][:body_nconsts]
    carried: Sequence = values[cond_nconsts + body_nconsts :]
    while (going := interpret(cond_jaxpr, *for_test, *carried)[0]).any():
        # Under vmap each member of the batch stops at its own time.
        pairs = zip(interpret(body_jaxpr, *for_body, *carried), carried, strict=True)
        carried = [np.where(going.T, new.T, old.T).T for new, old in pairs]
    return carried


_RULES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "dot_general": _dot,
    "dynamic_slice": lambda whole, *starts, slice_sizes: whole[_window(whole, starts, slice_sizes)],
    "dynamic_update_slice": _updated,
    "integer_pow": lambda value, *, y: value**y,
    "iota": lambda *, shape, dimension, **_: np.indices(shape)[dimension],
    "pad": _pad,
    "reduce_and": lambda value, *, axes, **_: np.bitwise_and.reduce(value, axes),
    "reduce_max": lambda value, *, axes, **_: value.max(axes),
    "reduce_sum": lambda value, *, axes, **_: value.sum(axes),
    "reshape": lambda value, *, new_sizes, dimensions, **_: value.transpose(dimensions or range(value.ndim)).reshape(
        new_sizes
    ),
    "slice": lambda value, *, start_indices, limit_indices, strides: value[
        tuple(map(slice, start_indices, limit_indices, strides or [1] * value.ndim))
    ],
    "split": lambda value, *, sizes, axis: np.split(value, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda value, *, dimensions: value.squeeze(dimensions),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "transpose": lambda value, *, permutation: value.transpose(permutation),
    "unstack": lambda value, *, axis: list(np.moveaxis(value, axis, 0)),
    # Equinox's marks, which optimistix's loops hold.
    **dict.fromkeys(("nonbatchable", "nondifferentiable_backward"), lambda value, **_: value),
    "select_if_vmap": lambda _, value, __: value,
    "unvmap_any": np.any,
    "scan": _scan,
    "while": _while,
    "cond": lambda which, *values, branches, **_: interpret(
        branches[np.clip(int(which), 0, len(branches) - 1)], *values
    ),
    **dict.fromkeys(("jit", "remat2"), lambda *values, jaxpr, **_: interpret(jaxpr, *values)),
    **dict.fromkeys(
        ("closed_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call"),
        lambda *values, call_jaxpr, **_: interpret(call_jaxpr, *values),
    ),
}


def _by_rule(equation: core.JaxprEqn, inputs: list) -> Sequence | None:
    name = equation.primitive.name
    rule, settings = (_RULES[name], equation.params) if name in _RULES else (_ELEMENTWISE.get(name), {})
    if rule and is_understood(equation) and all(isinstance(value, np.ndarray) for value in inputs):
        with np.errstate(all="ignore"), contextlib.suppress(TypeError):  # from settings that the rule does not take
            results = rule(*inputs, **settings)
            return results if equation.primitive.multiple_results else [results]
    return None


def interpret(code: Any, *arguments: Any) -> list[np.ndarray]:
    """The outputs of a jaxpr. An operation without a rule here, or with a new setting, goes to JAX on its own."""
    jaxpr, constants = opened(code)
    values = dict(zip(inputs_of(jaxpr), [*constants, *arguments], strict=True))
    by_rules = in_use("interpreter")

    def read(atom: Any) -> Any:
        value = atom.val if isinstance(atom, core.Literal) else values[atom]
        # Random keys and the like have no NumPy type, and stay as they are.
        return np.asarray(value, atom.aval.dtype) if isinstance(getattr(atom.aval, "dtype", None), np.dtype) else value

    for equation in jaxpr.eqns:
        inputs = [read(atom) for atom in equation.invars]
        if not by_rules or (results := _by_rule(equation, inputs)) is None:
            with jax.core.eval_context():
                results = bind(equation, *inputs)
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]
