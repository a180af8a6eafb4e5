"""Linear operations on arrays that have one more axis, at the end.

`jax.vmap` does the same for any operation, but moves that axis to the front and back again, which XLA does
not undo.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array

from ._jaxprs import bind

Settings = dict[str, Any]

# How each operation's settings change, given the operand with the added axis.
_EXTENDED: dict[str, Callable[[Settings, Array], Settings]] = {
    **dict.fromkeys(
        ("concatenate", "convert_element_type", "copy", "cumsum", "neg", "reduce_sum", "rev", "split", "squeeze"),
        lambda s, a: {},
    ),
    **dict.fromkeys(("stack", "unstack"), lambda s, a: {}),
    "broadcast_in_dim": lambda s, a: {
        "shape": (*s["shape"], a.shape[-1]),
        "broadcast_dimensions": (*s["broadcast_dimensions"], len(s["shape"])),
        "sharding": None,
    },
    "reshape": lambda s, a: {
        "new_sizes": (*s["new_sizes"], a.shape[-1]),
        "dimensions": s["dimensions"] and (*s["dimensions"], a.ndim - 1),
        "sharding": None,
    },
    "slice": lambda s, a: {
        "start_indices": (*s["start_indices"], 0),
        "limit_indices": (*s["limit_indices"], a.shape[-1]),
        "strides": s["strides"] and (*s["strides"], 1),
    },
    "transpose": lambda s, a: {"permutation": (*s["permutation"], a.ndim - 1)},
}


def widened(value: Any, shape: tuple[int, ...], count: int) -> Array:
    """A value of that shape, or one that broadcasts to it, repeated along the added axis."""
    return jnp.broadcast_to(jnp.asarray(value)[..., None], (*shape, count))


def product(equation: core.JaxprEqn, operands: list, side: int) -> Array:
    """A `dot_general` whose operand on one side has the added axis."""
    summed, batch = equation.params["dimension_numbers"]
    if side:
        return jax.lax.dot_general(operands[0], operands[1], (summed, batch))
    result = jax.lax.dot_general(operands[1], operands[0], (summed[::-1], batch[::-1]))
    shared, rights = len(batch[0]), np.ndim(operands[1]) - len(summed[1]) - len(batch[1])
    axes = list(range(result.ndim))
    return result.transpose(*axes[:shared], *axes[shared + rights : -1], *axes[shared:][:rights], axes[-1])


def linear(equation: core.JaxprEqn, values: list, wide: dict[int, Array]) -> list[Array] | None:
    """The derivative of a linear operation, for the `wide` changes of some operands. None if it is not one here."""
    name, settings, like = equation.primitive.name, equation.params, next(iter(wide.values()))
    shape, count = getattr(equation.outvars[0].aval, "shape", ()), like.shape[-1]

    def change(place: int, shape: tuple[int, ...] | None = None) -> Array:
        shape = np.shape(values[place]) if shape is None else shape
        return jnp.broadcast_to(wide.get(place, jnp.zeros((), like.dtype)), (*shape, count))

    def applied(*operands: Any, **changes: Any) -> list[Array]:
        return bind(equation.replace(params=settings | changes), *operands)

    if name in _EXTENDED:
        return applied(*map(change, range(len(values))), **_EXTENDED[name](settings, like))
    if name in ("add", "add_any", "sub"):
        parts = [-change(place, shape) if name == "sub" and place else change(place, shape) for place in wide]
        return [sum(parts[1:], parts[0])]
    if name == "select_n":
        return applied(widened(values[0], shape, count), *(change(place) for place in range(1, len(values))))
    if name == "pad" and 1 not in wide:
        return applied(like, jnp.zeros((), like.dtype), padding_config=(*settings["padding_config"], (0, 0, 0)))
    if name == "gather":
        numbers = settings["dimension_numbers"]
        numbers = numbers._replace(offset_dims=(*numbers.offset_dims, len(shape)))
        sizes = (*settings["slice_sizes"], count)
        return applied(like, values[1], dimension_numbers=numbers, slice_sizes=sizes, fill_value=0)
    if name == "scatter-add":
        numbers = settings["dimension_numbers"]
        numbers = numbers._replace(update_window_dims=(*numbers.update_window_dims, np.ndim(values[2])))
        return applied(change(0), values[1], change(2), dimension_numbers=numbers)
    return None
