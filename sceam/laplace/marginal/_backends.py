"""The two ways of running the glue between programs.

A fit calls them from Python with NumPy in between (`HOST`). The same code runs inside a user's `jax.jit` with
JAX in between (`TRACED`).
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import scipy.linalg
from jaxtyping import Float, Int

from ._term_at_parameters import HostTerm, TracedTerm

State = TypeVar("State")


@dataclasses.dataclass(frozen=True)
class Backend:
    """The few operations in which NumPy and JAX glue differ."""

    np: Any
    concrete: bool  # whether Python can read the values
    term_at: Callable[..., Any]
    run: Callable[..., Any]
    spare: Callable[..., Any]  # skips work that is known to change nothing, where a branch costs nothing
    while_loop: Callable[..., Any]
    choose: Callable[..., Any]
    when: Callable[..., Any]
    add_at: Callable[..., Any]
    sums: Callable[..., Any]  # of values by their index, which may repeat
    still: Callable[..., Any]  # a value without its derivative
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
    concrete=True,
    term_at=HostTerm,
    spare=lambda needed, work, otherwise: work() if needed else otherwise,
    run=lambda program, *arguments: program(*arguments),
    while_loop=_python_loop,
    choose=lambda condition, yes, no: yes if condition else no,
    when=lambda condition, change, value: change(value) if condition else value,
    add_at=_added,
    sums=np.bincount,
    still=lambda value: value,
    lu_factor=_lu_factor,
    lu_solve=lambda factor, right: scipy.linalg.lapack.dgetrs(*factor, right)[0],
)

TRACED = Backend(
    np=jnp,
    concrete=False,
    term_at=TracedTerm,
    spare=lambda needed, work, otherwise: work(),
    run=lambda program, *arguments: program.function(*arguments),
    while_loop=jax.lax.while_loop,
    choose=lambda condition, yes, no: jax.tree.map(functools.partial(jnp.where, condition), yes, no),
    when=lambda condition, change, value: (
        value if condition is False else jax.lax.cond(condition, change, lambda same: same, value)
    ),
    add_at=lambda array, index, values: array.at[index].add(values),
    sums=lambda index, values, size: jax.ops.segment_sum(values, index, size),
    still=jax.lax.stop_gradient,
    lu_factor=jax.scipy.linalg.lu_factor,
    lu_solve=jax.scipy.linalg.lu_solve,
)
