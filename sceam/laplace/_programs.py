"""Compiled programs, and the two ways of running the glue between them.

Compilation is the main cost of a fit, so the engine is a handful of small programs, which other graphs and
data of the same shape reuse. A fit calls them from Python with NumPy in between (`HOST`). The same code runs
inside a user's `jax.jit` with JAX in between (`TRACED`).
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float, Int

from ._interpreter import interpret

State = TypeVar("State")

# NumPy on the host and JAX under a trace. Which it is depends on the backend, which no type checker can follow.
if TYPE_CHECKING:
    AnyArray: TypeAlias = Any
else:
    AnyArray = Array | np.ndarray

# XLA's fusion emitters for CPU miscompile a concatenation that holds a sum, the usual plus-group step.
_SAFE_OPTIONS = {"xla_cpu_use_fusion_emitters": False}


# The programs are many and small, so these shorten compilation by a third and cost nothing when running.
_QUICK_OPTIONS = {
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_cpu_multi_thread_eigen": False,
}


@functools.cache
def safe_options() -> dict[str, Any]:
    """The compiler options that avoid the known fault, where the installed JAX has them."""
    for options in (_SAFE_OPTIONS | _QUICK_OPTIONS, _SAFE_OPTIONS):
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: 0, compiler_options=options).lower().compile()
            return dict(options)
    return {}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Packed:
    """A pytree flattened ahead of time. Walking a model's modules anew would double the cost of a small call."""

    leaves: list
    rebuild: Callable[[list], Any] = dataclasses.field(metadata={"static": True})


@functools.cache
def _rebuilder(structure: Any) -> Callable[[list], Any]:
    """One object for equal structures, which then compare by identity."""
    return functools.partial(jax.tree.unflatten, structure)


# By identity. Each entry holds its pytree, so that the identity cannot pass to another.
_RECENT: dict[int, tuple[Any, _Packed]] = {}


def _packed(tree: Any) -> _Packed:
    entry = _RECENT.get(id(tree))
    if entry is None:
        if len(_RECENT) >= 8:
            _RECENT.clear()
        leaves, structure = jax.tree.flatten(tree)
        entry = _RECENT[id(tree)] = tree, _Packed(leaves, _rebuilder(structure))
    return entry[1]


class Program:
    """A decorator: `jax.jit` with the safe options. JAX allows those on an outermost `jit` alone.

    The first argument is the model, an immutable pytree that comes back call after call.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.__doc__ = function.__doc__

    @functools.cached_property
    def _compiled(self) -> Any:
        def unpacked(model: _Packed, *arguments: Any) -> Any:
            return self.function(model.rebuild(model.leaves), *arguments)

        unpacked.__name__ = self.function.__name__
        return jax.jit(unpacked, compiler_options=safe_options())

    def __call__(self, model: Any, *arguments: Any) -> Any:
        """Run on concrete arguments, and return NumPy arrays."""
        leaves, structure = jax.tree.flatten(self._compiled(_packed(model), *arguments))
        return jax.tree.unflatten(structure, [np.asarray(leaf) for leaf in leaves])

    def plainly(self, model: Any, *arguments: Any) -> Any:
        """The same without XLA: slow, but the standard against which the compiled program is checked."""
        traced = self._compiled.trace(_packed(model), *arguments)
        outputs = interpret(traced.jaxpr, *jax.tree.leaves((model, arguments)))
        return jax.tree.unflatten(jax.tree.structure(traced.out_info), outputs)


@dataclasses.dataclass(frozen=True)
class Backend:
    """The few operations in which NumPy and JAX glue differ."""

    np: Any
    run: Callable[..., Any]
    while_loop: Callable[..., Any]
    choose: Callable[..., Any]
    when: Callable[..., Any]
    add_at: Callable[..., Any]
    lu_factor: Callable[..., Any]
    lu_solve: Callable[..., Any]


def _python_loop(going: Callable[[State], bool], step: Callable[[State], State], state: State) -> State:
    while going(state):
        state = step(state)
    return state


def _added(
    array: Float[np.ndarray, "..."], index: Int[np.ndarray, "..."], values: Float[np.ndarray, "..."]
) -> Float[np.ndarray, "..."]:
    result = array.copy()
    result[index] += values  # the engine's indices never repeat
    return result


def _lu_factor(matrix: Float[np.ndarray, "n n"]) -> tuple[Float[np.ndarray, "n n"], Int[np.ndarray, " n"]]:
    # LAPACK directly: SciPy's wrapper warns of a singular matrix, which the engine treats as a status.
    return scipy.linalg.lapack.dgetrf(matrix)[:2]


HOST = Backend(
    np=np,
    run=lambda program, *arguments: program(*arguments),
    while_loop=_python_loop,
    choose=lambda condition, yes, no: yes if condition else no,
    when=lambda condition, change, value: change(value) if condition else value,
    add_at=_added,
    lu_factor=_lu_factor,
    lu_solve=lambda factor, right: scipy.linalg.lapack.dgetrs(*factor, right)[0],
)

TRACED = Backend(
    np=jnp,
    run=lambda program, *arguments: program.function(*arguments),
    while_loop=jax.lax.while_loop,
    choose=lambda condition, yes, no: jax.tree.map(functools.partial(jnp.where, condition), yes, no),
    when=lambda condition, change, value: (
        value if condition is False else jax.lax.cond(condition, change, lambda same: same, value)
    ),
    add_at=lambda array, index, values: array.at[index].add(values),
    lu_factor=jax.scipy.linalg.lu_factor,
    lu_solve=jax.scipy.linalg.lu_solve,
)
