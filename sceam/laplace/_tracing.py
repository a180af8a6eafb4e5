"""Turn a user's function into code plus constants, so that equal code is compiled once.

The function runs once, with its data as ordinary NumPy objects. Programs are then keyed on the operations
that it performed, not on the Python object. New data of the same shape reuse them, and an edited function or
a changed global can never meet a stale one.
"""

import hashlib
import uuid
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend import core
from jaxtyping import Array, PyTree

from .._errors import InputError, users_line
from ._interpreter import interpret
from ._jaxprs import needed

_LIBRARIES = (str(Path(jax.__file__).parent), str(Path(__file__).parent.parent))
_UNKNOWN = b"unlike any other"


class Code:
    """A jaxpr that compares by content."""

    def __init__(self, jaxpr: core.Jaxpr, output: Any) -> None:
        self.jaxpr = jaxpr
        self.output = output
        digest = hashlib.sha256(str(output).encode())
        self.lasting = True  # whether another process would find the same key
        for part in _describe(jaxpr):
            self.lasting &= part is not _UNKNOWN
            digest.update((uuid.uuid4().bytes if part is _UNKNOWN else part) + b"|")
        self.key = digest.digest()
        self._given: dict[int, tuple[Code, list[int]]] = {}

    def given(self, count: int) -> tuple["Code", list[int]]:
        """This code with its first `count` inputs as constants, and the places of the constants that it reads."""
        if count not in self._given:
            jaxpr = self.jaxpr
            read = {id(atom) for atoms in (jaxpr.outvars, *(eqn.invars for eqn in jaxpr.eqns)) for atom in atoms}
            constants = [*jaxpr.constvars, *jaxpr.invars[:count]]
            used = [place for place, variable in enumerate(constants) if id(variable) in read]
            jaxpr = jaxpr.replace(
                constvars=[constants[place] for place in used],
                invars=jaxpr.invars[count:],
                debug_info=jaxpr.debug_info.with_unknown_names(),
            )
            self._given[count] = Code(jaxpr, self.output), used
        return self._given[count]

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and self.key == other.key


def _describe(jaxpr: core.Jaxpr) -> Iterator[bytes]:
    """All that determines what a jaxpr and its derivatives compute."""
    numbers: dict[Any, int] = {}

    def atoms(variables: Any) -> Iterator[bytes]:
        for atom in variables:
            yield f"{atom.aval.dtype}{atom.aval.shape}".encode()
            if isinstance(atom, core.Literal):
                yield np.asarray(atom.val).tobytes()
            else:
                yield b"v%d" % numbers.setdefault(atom, len(numbers))

    yield from atoms([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        yield equation.primitive.name.encode()
        yield from atoms([*equation.invars, *equation.outvars])
        settings = equation.params
        if equation.primitive.name.startswith("custom_") and "call_jaxpr" in settings:
            # A custom derivative is Python code that the jaxpr does not show. A user's may have changed.
            source = settings["call_jaxpr"].jaxpr.debug_info.func_src_info or ""
            yield source.encode() if any(path in source for path in _LIBRARIES) else _UNKNOWN
            settings = {"call_jaxpr": settings["call_jaxpr"]}
        for name, setting in sorted(settings.items()):
            yield name.encode()
            yield from _describe_setting(setting)
    yield from atoms(jaxpr.outvars)


def _describe_setting(setting: object) -> Iterator[bytes]:
    if isinstance(setting, core.ClosedJaxpr):
        yield from _describe(setting.jaxpr)
        yield from _describe_setting(setting.consts)
    elif isinstance(setting, core.Jaxpr):
        yield from _describe(setting)
    elif isinstance(setting, tuple | list):
        yield b"(%d" % len(setting)
        for item in setting:
            yield from _describe_setting(item)
    elif hasattr(setting, "__array__") and not isinstance(setting, type):
        yield np.asarray(setting).tobytes()
    else:
        # An object that shows only its address, such as a callback, may hide anything.
        yield _UNKNOWN if " at 0x" in repr(setting) else repr(setting).encode()


class Traced(eqx.Module):
    """A function of fixed shapes that is an argument to a program: static code and dynamic constants."""

    code: Code = eqx.field(static=True)
    constants: tuple[Array, ...]

    def __call__(self, *arguments: PyTree) -> PyTree:
        outputs = jax.core.eval_jaxpr(self.code.jaxpr, self.constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.code.output, outputs)

    @property
    def size(self) -> int:
        """How many numbers it returns."""
        return sum(atom.aval.size for atom in self.code.jaxpr.outvars)  # type: ignore[attr-defined]

    def given(self, leading: Sequence[Any]) -> "Traced":
        """The function with the first leaves of its arguments made constants, and unused constants dropped."""
        code, used = self.code.given(len(leading))
        values = [*self.constants, *leading]
        with jax.core.eval_context():
            return Traced(code, tuple(jax.device_put([values[place] for place in used])))

    def plainly(self, *arguments: PyTree) -> PyTree:
        """Run it in NumPy, without compiling."""
        outputs = interpret(core.ClosedJaxpr(self.code.jaxpr, self.constants), *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.code.output, outputs)


def _cure_for(error: Exception) -> str | None:
    """What to write instead, for the habits from R and NumPy that JAX does not allow."""
    if isinstance(error, jax.errors.TracerArrayConversionError):
        return (
            "The model hands a parameter to NumPy, SciPy or pandas, or uses it to index a NumPy array. Use "
            "jax.numpy on anything that depends on parameters: jnp.exp(x), not np.exp(x)."
        )
    if isinstance(error, jax.errors.ConcretizationTypeError):
        return (
            "The model needs the value of a parameter in Python: in an `if`, or in float(), min(), max() or "
            "math.exp(). Use jnp.where(condition, a, b), jnp.maximum and the like."
        )
    into_numpy = isinstance(error.__cause__, jax.errors.ConcretizationTypeError) and not isinstance(error, InputError)
    if into_numpy or "JAX arrays are immutable" in str(error):
        return (
            "The model assigns to an element of an array. Make the array with jnp.zeros, and write "
            "x = x.at[i].set(value) for x[i] = value."
        )
    return None


def trace(function: Callable[..., PyTree], *examples: PyTree) -> Traced:
    """Record what `function` does to arguments shaped like `examples`."""
    try:
        # A fresh wrapper each time, since JAX would otherwise recall an earlier trace of the same object.
        closed, shapes = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)(*examples)
    except (TypeError, ValueError) as error:
        if (cure := _cure_for(error)) is None:
            raise
        raise InputError(f"{cure}\n{users_line(error)}".strip()) from error
    with jax.ensure_compile_time_eval():
        # Copied, so that a later change to the user's arrays does not reach the model.
        constants = tuple(jax.device_put(np.array(c) if isinstance(c, np.ndarray) else c) for c in closed.consts)
    return Traced(Code(needed(closed.jaxpr), jax.tree.structure(shapes)), constants)
