"""First derivatives along many directions, and the sum of the second derivatives along them.

Applied to a gradient, the first are a Hessian. With a root of the inverse Hessian for directions, the sum is
the gradient of the log-determinant. JAX's own nested derivatives would carry each direction's second
derivative to the end. They are summed here at every operation, which costs a third as much (the "forward
Laplacian"). The directions lie on the last axis, where they fill the processor's vectors. They may be `paired`: the
second derivatives are then the mixed ones, between each direction of the first half and its partner in the second.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array, Float

from . import _direction_axis
from ._jaxprs import bind, inputs_of, is_understood, loop_counts, opened, pruned, read
from ._pieces import in_use

Point = Float[Array, " input"]
Directions = Float[Array, "input direction"]
Batches = Float[Array, "batch input direction"]
Function = Callable[[Point], Sequence[Array]]

_BATCH = 16  # directions at a time: enough to fill the processor's vectors, and few enough for its cache
_WIDEST = 64  # for first derivatives alone, which need less of the cache


class Varying(NamedTuple):
    value: Float[Array, "*shape"]
    first: Float[Array, "*shape direction"]
    second: Float[Array, "*shape"] | None  # None where it is not wanted


class Derivatives(NamedTuple):
    first: Float[Array, "*shape direction"]
    second: Float[Array, "*shape"]  # summed over the directions


_ELEMENTWISE_NAMES = """
    abs cos digamma div erf erfc exp expm1 integer_pow lgamma log log1p logistic mul one_minus_square polygamma pow
    rsqrt sin sqrt square tanh
"""
_ELEMENTWISE = frozenset(_ELEMENTWISE_NAMES.split())
# What does not vary must carry no derivative at all: a zero would turn into NaN at the likes of sqrt(0).
_FLAT = frozenset(("ceil", "floor", "round", "sign", "stop_gradient"))


def _name(equation: core.JaxprEqn) -> str:
    """That of its rule here. JAX's own derivatives serve for an operation without one."""
    return equation.primitive.name if is_understood(equation) else ""


def _is_real(atom: Any) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.inexact) if hasattr(atom.aval, "dtype") else False


def _value(given: Any) -> Any:
    return given.value if isinstance(given, Varying) else given


def _varying(given: Any, like: Varying) -> Varying:
    if isinstance(given, Varying):
        return given
    zero = jnp.zeros_like(given)
    first = jnp.zeros((*zero.shape, like.first.shape[-1]), zero.dtype)
    return Varying(given, first, None if like.second is None else zero)


def _total(parts: Iterable[Array]) -> Array:
    return functools.reduce(jnp.add, parts)


class _Operation:
    """One equation, as a function of those inputs that vary."""

    def __init__(self, equation: core.JaxprEqn, inputs: list) -> None:
        self.equation, self.name, self.values = equation, _name(equation), list(map(_value, inputs))
        self.moving = {place: one for place, one in enumerate(inputs) if isinstance(one, Varying)}
        self.firsts = {place: one.first for place, one in self.moving.items()}
        self.real = [place for place, variable in enumerate(equation.outvars) if _is_real(variable)]

    def along(self, changes: dict[int, Any], moved: dict[int, Any] | None = None) -> list[Array]:
        """The derivative for changes in some inputs, with others perhaps `moved` to new values."""
        values = [(moved or {}).get(place, value) for place, value in enumerate(self.values)]

        def function(point: dict[int, Array]) -> list[Array]:
            outputs = bind(self.equation, *(point.get(place, value) for place, value in enumerate(values)))
            return [outputs[place] for place in self.real]

        return jax.jvp(function, ({place: values[place] for place in changes},), (changes,))[1]

    def twice(self, one: dict[int, Any], other: dict[int, Any]) -> list[Array]:
        """The second derivative for two changes."""
        return jax.jvp(lambda moved: self.along(one, moved), ({at: self.values[at] for at in other},), (other,))[1]

    def _unit(self, place: int) -> dict[int, Array]:
        return {place: jnp.ones_like(self.values[place])}

    def first(self) -> tuple[list[Array], bool]:
        """The derivatives along all directions, and whether the operation is linear in what varies."""
        firsts, places = self.firsts, list(self.firsts)
        if self.name and (linear := _direction_axis.linear(self.equation, self.values, firsts)) is not None:
            return linear, True
        if self.name == "dot_general":
            operands = ([firsts[at] if at == side else self.values[at] for at in (0, 1)] for side in places)
            return [_total(map(_direction_axis.product, [self.equation] * 2, operands, places))], len(places) == 1
        if self.name in _ELEMENTWISE:
            first = _total(self.along(self._unit(at))[0][..., None] * firsts[at] for at in places)
            return [first], (self.name == "mul" and len(places) == 1) or (self.name == "div" and places == [0])
        return jax.vmap(self.along, -1, -1)(firsts), self.name in ("dynamic_slice", "dynamic_update_slice", "scatter")

    def curvature(self, paired: bool) -> list[Array]:
        """The operation's own share of the sum of the second derivatives."""
        left, right = ({at: _sides(one, paired)[side] for at, one in self.firsts.items()} for side in (0, 1))
        if self.name not in _ELEMENTWISE:
            return [part.sum(-1) for part in jax.vmap(self.twice, -1, -1)(left, right)]
        terms = []
        for a, b in itertools.combinations_with_replacement(self.firsts, 2):
            if a != b or not (self.name == "mul" or (self.name, a) == ("div", 0)):
                if paired and a != b:
                    overlap = jnp.sum(left[a] * right[b] + left[b] * right[a], axis=-1)
                else:
                    overlap = (1 + (a != b)) * jnp.sum(left[a] * right[b], axis=-1)
                terms.append(self.twice(self._unit(a), self._unit(b))[0] * overlap)
        return [_total(terms)]


def _sides(directions: Array, paired: bool) -> tuple[Array, Array]:
    half = directions.shape[-1] // 2
    return (directions[..., :half], directions[..., half:]) if paired else (directions, directions)


def _operation(equation: core.JaxprEqn, inputs: list, paired: bool) -> list:
    operation = _Operation(equation, inputs)
    results = bind(equation, *operation.values)
    if not operation.real or equation.primitive.name in _FLAT:
        return results
    first, linear = operation.first()
    seconds = {place: one.second for place, one in operation.moving.items() if one.second is not None}
    second: list = operation.along(seconds) if seconds else [None] * len(first)
    if seconds and not linear:
        second = list(map(jnp.add, second, operation.curvature(paired)))
    for place, *derivatives in zip(operation.real, first, second, strict=True):
        results[place] = Varying(results[place], *derivatives)
    return results


def _reached(jaxpr: core.Jaxpr, varying: Sequence[bool]) -> list[bool]:
    """Which outputs vary, if these inputs do."""
    known = set(itertools.compress(jaxpr.invars, varying))
    for equation in jaxpr.eqns:
        inputs, name = (
            [isinstance(atom, core.Var) and atom in known for atom in equation.invars],
            _name(equation),
        )
        if name == "jit":
            outputs = _reached(opened(equation.params["jaxpr"])[0], inputs)
        else:
            outputs = (
                _looped(equation, inputs)
                if name == "scan"
                else [any(inputs) and equation.primitive.name not in _FLAT] * len(equation.outvars)
            )
        known.update(filter(_is_real, itertools.compress(equation.outvars, outputs)))
    return [isinstance(atom, core.Var) and atom in known for atom in jaxpr.outvars]


def _looped(scan: core.JaxprEqn, varying: list[bool]) -> list[bool]:
    """Which outputs of a scan vary at some step."""
    fixed, count = loop_counts(scan.params)
    outputs, before = _reached(opened(scan.params["jaxpr"])[0], varying), varying[fixed:][:count]
    after = [one or other for one, other in zip(before, outputs, strict=False)]
    return (
        after + outputs[count:]
        if after == before
        else _looped(scan, varying[:fixed] + after + varying[fixed + count :])
    )


def _scan(equation: core.JaxprEqn, inputs: list, paired: bool) -> list:
    settings, like = equation.params, next(one for one in inputs if isinstance(one, Varying))
    fixed, count = loop_counts(settings)
    varies = _looped(equation, [isinstance(one, Varying) for one in inputs])

    def carried(values: Sequence) -> list:
        return [_varying(one, like) if moves else _value(one) for one, moves in zip(values, varies, strict=False)]

    def step(state: list, row: list) -> tuple[list, list]:
        outputs = _evaluate(settings["jaxpr"], [*inputs[:fixed], *state, *row], paired)
        return carried(outputs[:count]), outputs[count:]

    start, rows = carried(inputs[fixed:][:count]), inputs[fixed + count :]
    state, stacked = jax.lax.scan(step, start, rows, length=settings["length"], reverse=settings["reverse"])
    return [*state, *stacked]


def _evaluate(code: Any, arguments: Sequence, paired: bool) -> list:
    jaxpr, constants = opened(code)
    known = dict(zip(inputs_of(jaxpr), [*constants, *arguments], strict=True))
    for equation in jaxpr.eqns:
        inputs, name = read(known, equation.invars), _name(equation)
        if not any(isinstance(one, Varying) for one in inputs):
            results = bind(equation, *inputs)
        elif name == "jit":
            results = _evaluate(equation.params["jaxpr"], inputs, paired)
        else:
            results = (_scan if name == "scan" else _operation)(equation, inputs, paired)
        known.update(zip(equation.outvars, results, strict=True))
    return read(known, jaxpr.outvars)


def _batched(function: Function, point: Point, batches: Batches, bend: Point | None, paired: bool = False) -> list:
    """Each result's first derivatives, and the sum of its second ones or None, for each batch of directions.

    `bend` is that sum for the point itself, or None if it is not wanted.
    """
    jaxpr, constants = opened(jax.make_jaxpr(function)(point))
    jaxpr = pruned(jaxpr)

    def by_rules(batch: Directions) -> list:
        start = Varying(point, batch, bend)
        return [_varying(result, start)[1:] for result in _evaluate(jaxpr, [*constants, start], paired)]

    def slope(at: Point, direction: Point) -> list:
        return jax.jvp(lambda at: jax.core.eval_jaxpr(jaxpr, (), *constants, at), (at,), (direction,))[1]

    def nested(batch: Directions) -> list:
        firsts = jax.vmap(functools.partial(slope, point), -1, -1)(batch)
        if bend is None:
            return [(first, None) for first in firsts]
        twice = jax.vmap(lambda one, other: jax.jvp(lambda at: slope(at, one), (point,), (other,))[1], -1)
        sums = map(jnp.add, [part.sum(0) for part in twice(*_sides(batch, paired))], slope(point, bend))
        return list(zip(firsts, sums, strict=True))

    one = by_rules if in_use("laplacian") else nested
    return jax.lax.map(one, batches) if len(batches) > 1 else jax.tree.map(lambda part: part[None], one(batches[0]))


def _in_batches(directions: Directions, size: int) -> Batches:
    size = min(size, directions.shape[1])
    padded = jnp.pad(directions, ((0, 0), (0, -directions.shape[1] % size)))
    return padded.reshape(len(directions), -1, size).swapaxes(0, 1)


def _joined(batches: Float[Array, "batch ... direction"], count: int) -> Float[Array, "... n"]:
    return jnp.moveaxis(batches, 0, -2).reshape(*batches.shape[1:-1], len(batches) * batches.shape[-1])[..., :count]


def jacobians(function: Function, point: Point, directions: Directions | None = None) -> list[Float[Array, "... n"]]:
    """The Jacobian of each result of `function`, times the `directions` if there are any."""
    directions = jnp.eye(len(point)) if directions is None else directions
    batches = _batched(function, point, _in_batches(directions, _WIDEST), None)
    return [_joined(first, directions.shape[1]) for first, _ in batches]


def laplacians(
    function: Function, point: Point, directions: Directions, bend: Point | float = 0.0
) -> list[Derivatives]:
    """For each result, its derivatives along the columns of `directions`. The sum gains the first along `bend`."""
    parts = _in_batches(directions, _BATCH)
    batches = _batched(function, point, parts, jnp.broadcast_to(bend / len(parts), point.shape))
    return [Derivatives(_joined(first, directions.shape[1]), second.sum(0)) for first, second in batches]


def mixed_sums(function: Function, point: Point, left: Directions, right: Directions) -> list[Float[Array, "..."]]:
    """For each result, the sum of the mixed derivatives between each column of `left` and that of `right`."""
    batches = jnp.concatenate([_in_batches(side, _BATCH // 2) for side in (left, right)], axis=-1)
    return [second.sum(0) for _, second in _batched(function, point, batches, jnp.zeros_like(point), paired=True)]
