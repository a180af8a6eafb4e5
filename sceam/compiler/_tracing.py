"""Turn a user's function into code plus constants, so that equal code is compiled once.

The function runs once, with its data as ordinary NumPy objects. Programs are then keyed on the operations
that it performed, not on the Python object. New data of the same shape reuse them, and an edited function or
a changed global can never meet a stale one.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._collector import without_collecting
from .._errors import InputError, users_line
from ._digests import NO_RULES, Code, Digest, derivative_rules
from ._interpreter import interpret
from ._jaxprs import needed, nested, opened

# JAX keeps the trace of each loop body and jitted helper, with the globals that it read. Its caches are keyed on this.
_MOMENT = jax.make_user_context(None)

outside_traces = jax.core.eval_context  # for making what must outlive a trace that the caller may be under


def check_float64() -> None:
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise InputError(
            "sceam needs float64, which has been switched off since its import. Call "
            'jax.config.update("jax_enable_x64", True), or build and use the model inside `with jax.enable_x64(True):`.'
        )


class Traced(eqx.Module):
    """A function of fixed shapes that is an argument to a program: static code and dynamic constants."""

    code: Code = eqx.field(static=True)
    constants: tuple[Array, ...]

    def __call__(self, *arguments: PyTree) -> PyTree:
        outputs = jax.core.eval_jaxpr(self.code.jaxpr, (), *self.constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.code.output, outputs)

    @property
    def size(self) -> int:
        """How many numbers it returns."""
        return sum(atom.aval.size for atom in self.code.jaxpr.outvars)  # type: ignore[attr-defined]

    @property
    def names(self) -> tuple[str, ...]:
        """The keys of the dict that it returns."""
        return tuple(self.code.output.unflatten(range(self.code.output.num_leaves)))

    def given(self, leading: Sequence[Any]) -> "Traced":
        """The function with the first leaves of its arguments made constants, and unused constants dropped."""
        values = [*self.constants, *leading]
        code, used = self.code.given(len(values))
        with jax.core.eval_context():
            return Traced(code, tuple(jax.device_put([values[place] for place in used])))

    def first(self) -> "Traced":
        """For a function that returns a tuple with all its arrays in the first item, one that returns that item."""
        return Traced(Code(self.code.jaxpr, self.code.output.children()[0], self.code.rules), self.constants)

    def equals(self, other: "Traced") -> bool:
        pairs = zip(self.constants, other.constants, strict=True)
        return self.code == other.code and all(_bytes(one) == _bytes(two) for one, two in pairs)

    def split(self, flat: np.ndarray) -> PyTree:
        """The results, from all their numbers end to end."""
        shapes = [atom.aval.shape for atom in self.code.jaxpr.outvars]  # type: ignore[attr-defined]
        parts = np.split(flat, np.cumsum([np.prod(shape, dtype=int) for shape in shapes]))
        return jax.tree.unflatten(self.code.output, [*map(np.reshape, parts, shapes)])

    def plainly(self, *arguments: PyTree) -> PyTree:
        """Run it in NumPy, without compiling."""
        outputs = interpret(self.code.jaxpr, *self.constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.code.output, outputs)


def _is_key(constant: Any) -> bool:
    return isinstance(constant, jax.Array) and jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)


def _bytes(constant: Array) -> bytes:
    return np.asarray(jax.random.key_data(constant) if _is_key(constant) else constant).tobytes()


def _copied(constant: Any) -> Any:
    """JAX's constants can share their memory with the user's arrays, which may change."""
    if isinstance(constant, jax.core.Tracer) or _is_key(constant):
        return constant
    return jax.device_put(np.array(constant))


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
    if str(error).startswith("xor does not accept"):
        return "The model uses ^, which is not a power in Python. Write x**2."
    if "different leading axis sizes" in str(error):
        return (
            f"The arrays that the model loops over differ in length ({str(error).rpartition(': ')[2].rstrip('.')}). A "
            "range stops before its end, so the years 1990 to 2024 are np.arange(1990, 2025)."
        )
    return None


@without_collecting()
def trace(
    function: Callable[..., PyTree], *examples: PyTree, smooth: bool | Digest = False, moment: object = None
) -> Traced:
    """Record what `function` does, as it is now, to arguments shaped like `examples`.

    Args:
        smooth: Whether a program may differentiate it. A function that only runs earlier traces gives their `rules`.
        moment: Traces with the same one share what JAX has traced, so no user's code may change between them.
    """
    check_float64()
    with _MOMENT(object() if moment is None else moment):
        try:
            # A fresh wrapper each time, since JAX would otherwise recall an earlier trace of the same object.
            closed, shapes = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)(*examples)
        except (TypeError, ValueError) as error:
            if (cure := _cure_for(error)) is None:
                raise
            raise InputError(f"{cure}\n{users_line(error)}".strip()) from error
        jaxpr = needed(opened(closed)[0])
        rules = smooth if isinstance(smooth, Digest) else derivative_rules(jaxpr) if smooth else NO_RULES
    with jax.core.eval_context():
        for setting in (setting for equation in nested(jaxpr) for setting in equation.params.values()):
            for inner in setting if isinstance(setting, tuple) else (setting,):
                if getattr(inner, "consts", None):
                    inner.consts[:] = map(_copied, inner.consts)
        constants = tuple(map(_copied, closed.consts))
    return Traced(Code(jaxpr, jax.tree.structure(shapes), rules), constants)
