"""Traced code that compares by content, so that a compiled program serves equal code and no other."""

import contextlib
import functools
import hashlib
import sys
import uuid
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from ._jaxprs import assembled, bind, inputs_of, loop_counts, nested, opened

_UNKNOWN = b"unlike any other"
_TRANSPARENT = ("builtins", "jax", "jaxlib", "ml_dtypes", "numpy")  # whose objects show all of themselves in a repr
_ORDERS = 3  # the log-determinant's gradient is a third derivative
_OF_JAX: set[core.Primitive] = set()


class Digest:
    """A hash. One of something that may hide part of itself equals no other, and is not `lasting`."""

    value: bytes
    lasting: bool

    def __init__(self, parts: Iterable[bytes], *earlier: "Digest") -> None:
        digest, self.lasting = hashlib.sha256(), all(one.lasting for one in earlier)
        for part in (*(one.value for one in earlier), *parts):
            self.lasting &= part is not _UNKNOWN
            digest.update((uuid.uuid4().bytes if part is _UNKNOWN else part) + b"|")
        self.value = digest.digest()


NO_RULES = Digest(())


class Code:
    """A jaxpr that compares by content, and whose constants are its first inputs.

    If it is to be differentiated, `rules` stands for its custom derivatives.
    """

    def __init__(self, jaxpr: core.Jaxpr, output: Any, rules: Digest = NO_RULES) -> None:
        self.jaxpr, self.output, self.rules = jaxpr, output, rules
        digest = Digest([str(output).encode(), *_describe(jaxpr)], rules)
        self.key, self.lasting = digest.value, digest.lasting
        self._given: dict[int, tuple[Code, list[int]]] = {}

    def given(self, count: int) -> tuple["Code", list[int]]:
        """This code without those of its first `count` inputs that it does not read, and the places of the others."""
        if count not in self._given:
            jaxpr = self.jaxpr
            read = {id(atom) for atoms in (jaxpr.outvars, *(eqn.invars for eqn in jaxpr.eqns)) for atom in atoms}
            used = [place for place, variable in enumerate(jaxpr.invars[:count]) if id(variable) in read]
            inputs = [*(jaxpr.invars[place] for place in used), *jaxpr.invars[count:]]
            jaxpr = assembled(jaxpr, inputs, jaxpr.outvars, jaxpr.eqns)
            self._given[count] = Code(jaxpr, self.output, self.rules), used
        return self._given[count]

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        # A class that was defined again prints as before, and gives another structure.
        return isinstance(other, Code) and self.key == other.key and self.output == other.output


def derivative_rules(jaxpr: core.Jaxpr) -> Digest:
    """What the custom derivatives within a jaxpr compute.

    They are Python code that the jaxpr does not show. JAX keeps a rule's first trace, so this also fixes them as
    they are now.
    """
    return Digest(_rules(jaxpr, _ORDERS))


def _rules(jaxpr: core.Jaxpr, orders: int) -> Iterator[bytes]:
    for equation in nested(jaxpr):
        if any("vjp" in type(one).__name__.lower() for one in _composites(equation)):
            yield _UNKNOWN
        elif has_rule(equation):
            try:
                derivative = _derivative(equation)
            except Exception:  # whatever the rule raises, it raises again if it is ever needed
                yield _UNKNOWN
                continue
            yield from _describe_setting(derivative)
            yield from _rules(opened(derivative)[0], orders - 1) if orders > 1 else ()
        elif equation.primitive.name.startswith("custom_") and equation.primitive.name != "custom_linear_solve":
            yield _UNKNOWN


def has_rule(equation: core.JaxprEqn) -> bool:
    """Whether its forward derivative may be a custom one."""
    return equation.primitive.name == "custom_jvp_call" or bool(_composites(equation))


def _composites(equation: core.JaxprEqn) -> list[Any]:
    """Newer JAX holds some operations, such as `custom_root`, as objects whose repr leaves out their code."""
    return [setting for setting in equation.params.values() if hasattr(setting, "expand")]


def _shapes(equation: core.JaxprEqn) -> list[jax.ShapeDtypeStruct]:
    kinds: list[Any] = [atom.aval for atom in equation.invars]
    return [jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type) for kind in kinds]


def _expanded(equation: core.JaxprEqn) -> Any:
    """The plain operations that a composite one of JAX's own stands for, or else something unknown."""
    if all(type(one).__module__.startswith("jax.") for one in _composites(equation)):
        with contextlib.suppress(Exception):
            return jax.jit(functools.partial(bind, equation)).trace(*_shapes(equation)).lojax.jaxpr
    return object()


def _derivative(equation: core.JaxprEqn) -> Any:
    kinds: list[Any] = [atom.aval for atom in equation.invars]
    first = equation.params.get("num_consts", 0)
    moving = [place for place, kind in enumerate(kinds) if place >= first and jnp.issubdtype(kind.dtype, jnp.inexact)]

    def along(values: list, changes: list) -> Any:
        def function(*point: Any) -> list:
            given = dict(enumerate(values)) | dict(zip(moving, point, strict=True))
            return bind(equation, *given.values())

        return jax.jvp(function, [values[place] for place in moving], changes)

    shapes = _shapes(equation)
    return jax.make_jaxpr(along)(shapes, [shapes[place] for place in moving])


def _is_of_jax(primitive: core.Primitive) -> bool:
    """The rules of any other primitive are someone's Python code, which may have changed."""
    if primitive not in _OF_JAX:
        modules = [module for name, module in list(sys.modules.items()) if name.startswith(("jax._src.", "equinox."))]
        _OF_JAX.update(one for module in modules for one in vars(module).values() if isinstance(one, core.Primitive))
    return primitive in _OF_JAX


def _describe(jaxpr: core.Jaxpr) -> Iterator[bytes]:
    """All that determines the values that a jaxpr computes."""
    numbers: dict[Any, int] = {}

    def atoms(variables: Any) -> Iterator[bytes]:
        for atom in variables:
            yield f"{atom.aval.dtype}{atom.aval.shape}".encode()
            if isinstance(atom, core.Literal):
                yield np.asarray(atom.val).tobytes()
            else:
                yield b"v%d" % numbers.setdefault(atom, len(numbers))

    yield from atoms(inputs_of(jaxpr))
    for equation in jaxpr.eqns:
        name, settings = equation.primitive.name, equation.params
        yield name.encode() if _is_of_jax(equation.primitive) and "callback" not in name else _UNKNOWN
        yield from atoms([*equation.invars, *equation.outvars])
        if name in ("custom_jvp_call", "custom_vjp_call"):
            settings = {"call_jaxpr": settings["call_jaxpr"]}
        elif _composites(equation):
            settings = {"expanded": _expanded(equation)}
        elif name == "scan" and (counts := loop_counts(settings)):
            settings = settings | {"ft_in": counts, "ft_out": None}  # trees that only group the inputs and outputs
        for key, setting in sorted(settings.items()):
            yield key.encode()
            yield from _describe_setting(setting)
    yield from atoms(jaxpr.outvars)


def _describe_setting(setting: object) -> Iterator[bytes]:
    jaxpr, constants = opened(setting)
    if isinstance(jaxpr, core.Jaxpr):
        yield from _describe(jaxpr)
        yield from _describe_setting(constants)
    elif isinstance(setting, tuple | list):
        yield b"(%d" % len(setting)
        for item in setting:
            yield from _describe_setting(item)
    elif hasattr(setting, "__array__") and not isinstance(setting, type):
        plain = not isinstance(setting, jax.core.Tracer) and isinstance(getattr(setting, "dtype", None), np.dtype)
        yield np.asarray(setting).tobytes() if plain else _UNKNOWN
    else:
        shown = type(setting).__module__.partition(".")[0] in _TRANSPARENT and " at 0x" not in repr(setting)
        yield repr(setting).encode() if shown else _UNKNOWN
