"""Compiled programs.

Compilation is the main cost of a fit, so the engine is a handful of small programs, which other graphs and
data of the same shape reuse, in this process and in later ones.
"""

import contextlib
import functools
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable
from jax.extend import core
from jaxtyping import Array

from .._collector import without_collecting
from . import _disk_cache, _kernels
from ._device import device, placed
from ._interpreter import interpret
from ._options import safe_options
from ._pieces import in_use
from ._tracing import check_float64

# NumPy on the host and JAX under a trace. Which it is depends on the backend, which no type checker can follow.
if TYPE_CHECKING:
    AnyArray: TypeAlias = Any
else:
    AnyArray = Array | np.ndarray


@functools.cache
def _load_lapack() -> None:
    """JAX finds LAPACK while it lowers a call to it, a step that a stored program skips."""
    jax.jit(jnp.linalg.cholesky).lower(np.eye(2))


@functools.cache
def _token(signature: tuple) -> object:
    """One object for equal signatures, which then compare by identity."""
    return object()


def _signature(leaves: list, structure: Any) -> tuple:
    return structure, *[(leaf.shape, leaf.dtype) if hasattr(leaf, "shape") else type(leaf) for leaf in leaves]


# By identity. Each entry holds its pytree, so that the identity cannot pass to another.
_RECENT: dict[int, tuple[Any, list, object]] = {}


def _flattened(model: Any) -> tuple[Any, list, object]:
    """Walking a model's modules anew would double the cost of a small call."""
    if (entry := _RECENT.pop(id(model), None)) is None:
        for oldest in list(_RECENT)[:-15]:
            _RECENT.pop(oldest, None)
        leaves, structure = jax.tree.flatten(model)
        entry = model, placed(leaves), _token(_signature(leaves, structure))
    _RECENT[id(model)] = entry
    return entry


class _Compiled(NamedTuple):
    run: Callable[..., list[Array]]  # from leaves to leaves
    structure: Any  # of the result
    entry: Path | None


class Program:
    """A decorator, like `jax.jit` but with the safe options, for calls from Python alone.

    The first argument is the model, an immutable pytree that comes back call after call.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.__doc__ = function.__doc__
        self._compiled: dict[tuple, _Compiled] = {}
        self._traced = jax.jit(function).trace
        self._checked: set[int] = set()

    def __call__(self, model: Any, *arguments: Any) -> Any:
        """Run on concrete arguments, and return NumPy arrays."""
        compiled, leaves = self._find(model, arguments)
        results = compiled.run(*leaves)[: compiled.structure.num_leaves]
        return compiled.structure.unflatten([np.asarray(leaf) for leaf in results])

    def _find(self, model: Any, arguments: tuple) -> tuple[_Compiled, list]:
        check_float64()
        _, own, token = _flattened(model)
        leaves, structure = jax.tree.flatten(arguments)
        key = token, *_signature(leaves, structure)
        if (compiled := self._compiled.get(key)) is None:
            entry = _disk_cache.entry(self.function, (model, *arguments))
            with jax.core.eval_context():
                compiled = self._compiled[key] = _loaded(entry) or self._compile((model, *arguments), entry)
        return compiled, own + leaves

    @without_collecting()
    def _compile(self, arguments: tuple, entry: Path | None) -> _Compiled:
        traced, options, executable = self._traced(*arguments), safe_options(), None
        leaves = placed(jax.tree.leaves(arguments))

        def compiled(evaluate: Callable[..., list], options: dict[str, Any]) -> Any:
            def program(*leaves: Array) -> list[Array]:
                return evaluate(*leaves)

            program.__name__ = self.function.__name__
            with jax.default_device(device()):
                return jax.jit(program).lower(*leaves).compile(options)

        if device().platform == "cpu" and in_use("kernels"):
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                executable = compiled(functools.partial(_kernels.in_kernels, traced.jaxpr), options | _kernels.OPTIONS)
        executable = executable or compiled(core.jaxpr_as_fun(traced.jaxpr), options)
        structure = jax.tree.structure(traced.out_info)
        if entry:
            with contextlib.suppress(Exception):  # not all that JAX compiles can be stored
                content = pickle.dumps((serialize_executable.serialize(executable), structure))
                if jax.config.values["jax_compilation_cache_dir"]:  # what came from there loads again, but cannot run
                    jax.block_until_ready(_unpacked(content, entry).run(*leaves))
                # An Equinox module's structure holds a marker that it knows by identity, which a pickle loses.
                if pickle.loads(pickle.dumps(structure)) == structure:
                    _disk_cache.write(entry, content)
        return _Compiled(executable, structure, entry)

    def plainly(self, model: Any, *arguments: Any) -> Any:
        """The same without XLA: slow, but the standard against which the compiled program is checked."""
        traced = self._traced(model, *arguments)
        outputs = interpret(traced.jaxpr, *jax.tree.leaves((model, arguments)))
        return jax.tree.unflatten(jax.tree.structure(traced.out_info), outputs)

    def passes(self, agree: Callable[[Any, Any], bool], model: Any, *arguments: Any) -> bool:
        """Whether the compiled program agrees with `plainly`. One that has passed once is not tried again."""
        compiled, _ = self._find(model, arguments)
        mark = compiled.entry and compiled.entry.with_stem(compiled.entry.stem + "-passed")
        if id(compiled) not in self._checked and not (mark and _disk_cache.read(mark)):
            if not agree(self(model, *arguments), self.plainly(model, *arguments)):
                return False
            if mark:
                _disk_cache.write(mark, b"passed")
        self._checked.add(id(compiled))
        return True


def _unpacked(content: bytes, entry: Path) -> _Compiled:
    (code, takes, gives), structure = pickle.loads(content)
    if b"lapack" in content:
        _load_lapack()
    executable = serialize_executable.deserialize_and_load(code, takes, gives, device().client, [device()])
    return _Compiled(executable, structure, entry)


def _loaded(entry: Path | None) -> _Compiled | None:
    if entry and (content := _disk_cache.read(entry)):
        with contextlib.suppress(Exception):  # whatever is wrong with it, compiling is the cure
            return _unpacked(content, entry)
    return None
