"""XLA's options for sceam's own programs, and the one that the host's programs get too."""

import contextlib
import functools
import os
from typing import Any

import jax
import jaxlib

from ._pieces import in_use

# In these, XLA's fusion emitters for CPU miscompile a concatenation that holds a sum: see _plus_group.py.
_FAULTY = ("0.10.2",)
EMITTERS = "xla_cpu_use_fusion_emitters"

# The programs are many and small, so these shorten compilation and cost nothing when running.
_EXTRA = "xla_backend_extra_options"
_QUICK: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_cpu_multi_thread_eigen": False,
}
_NO_UNROLLING = {_EXTRA: "xla_cpu_disable_loop_unrolling,xla_cpu_disable_slp_vectorizer"}

_for_all: dict[str, Any] = {}  # options that every program in the process gets, unless it has its own


def _field(number: int, content: bytes) -> bytes:
    """A field of a protocol buffer that holds text or a message."""

    def varint(value: int) -> bytes:
        return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + varint(value >> 7)

    return varint(number << 3 | 2) + varint(len(content)) + content


def _with_extras(options: Any, names: str) -> Any:
    """XLA's map of extra options has no setter in Python, but a message that is appended to another merges with it."""
    extras = b"".join(_field(500, _field(1, name.encode()) + _field(2, b"1")) for name in names.split(","))
    # The numbers are those of executable_build_options, its debug_options, and their xla_backend_extra_options.
    return type(options).ParseFromString(options.SerializeAsString() + _field(3, _field(3, extras)))


@functools.cache
def _intercept() -> None:
    """Stand between JAX and XLA. The public way, XLA_FLAGS, would reach every program and every child process."""
    from jax._src import compiler

    original = compiler.get_compile_options

    @functools.wraps(original)
    def get_compile_options(*arguments: Any, **settings: Any) -> Any:
        given = _for_all | (settings.get("env_options_overrides") or {})
        extras = given.pop(_EXTRA) if given.get(_EXTRA) == _NO_UNROLLING[_EXTRA] else ""
        if _for_all or extras:
            settings["env_options_overrides"] = given
        options = original(*arguments, **settings)
        return _with_extras(options, extras) if extras else options

    compiler.get_compile_options = get_compile_options


def guard_the_host() -> None:
    """On a jaxlib with the fault, cure it for every later `jax.jit`, unless XLA_FLAGS makes the choice."""
    if jaxlib.__version__ in _FAULTY and EMITTERS not in os.environ.get("XLA_FLAGS", ""):
        _for_all[EMITTERS] = False
        _intercept()


def safe_options() -> dict[str, Any]:
    """The options that avoid the known fault and shorten compilation, as far as the installed JAX has them."""
    return dict(_accepted(in_use("options")))


@functools.cache
def _accepted(quick: bool) -> dict[str, Any]:
    safe: dict[str, Any] = {EMITTERS: False} if jaxlib.__version__ in _FAULTY else {}
    for options in (safe | _QUICK | _NO_UNROLLING, safe | _QUICK) if quick else ():
        with contextlib.suppress(Exception):  # an option that is gone, or an internal function that has changed
            if _EXTRA in options:
                _intercept()
            jax.jit(lambda: 0).lower().compile(options)
            return options
    return safe
