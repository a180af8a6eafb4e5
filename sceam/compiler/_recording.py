"""The traces of a user's code that one model is made of, and whether that code is still the same."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree

from .._errors import ChangedCode, InputError
from ._tracing import Traced, trace


def nudged(values: Any) -> Float[np.ndarray, "..."]:
    """Off the starting values, whose zeros could hide a term or a fault."""
    return values + 0.01 * np.cos(np.arange(np.size(values))).reshape(np.shape(values))


def identical(one: PyTree, other: PyTree) -> bool:
    return all(np.array_equal(a, b, equal_nan=True) for a, b in zip(*map(jax.tree.leaves, (one, other)), strict=True))


def close(one: PyTree, other: PyTree) -> bool:
    """Whether results are equal but for the rounding of another processor, whatever their units."""
    pairs = [[np.asarray(leaf, float) for leaf in jax.tree.leaves(tree)] for tree in (one, other)]
    return [leaf.shape for leaf in pairs[0]] == [leaf.shape for leaf in pairs[1]] and all(
        np.allclose(a, b, 1e-9, 1e-9 * np.max(np.abs(b), where=np.isfinite(b), initial=0.0), equal_nan=True)
        for a, b in zip(*pairs, strict=True)
    )


class Recording:
    """Each function is traced once, so nothing that the user edits afterwards reaches a fit that is made.

    Traces do not pickle. What they compute at one point goes in their place, and another process must find the same.
    """

    def __init__(self) -> None:
        self._traces: dict[Hashable, tuple[Traced, tuple]] = {}
        self._expected: dict[Hashable, list] = {}
        self._moment = object()

    def __bool__(self) -> bool:
        return bool(self._traces or self._expected)

    def __contains__(self, name: Hashable) -> bool:
        return name in self._traces or name in self._expected

    def __getstate__(self) -> dict[str, Any]:
        for name, (code, point) in self._traces.items():
            if name not in self._expected:
                self._expected[name] = jax.tree.leaves(code.plainly(*point))
        return vars(Recording()) | {"_expected": self._expected}

    def get(self, name: Hashable, function: Callable[..., PyTree], *point: PyTree, smooth: bool = False) -> Traced:
        """The trace of that name. `point` has arguments without special values, and `smooth` is as in `trace`."""
        if name not in self._traces:
            with jax.core.eval_context():  # the caller may be tracing, and the recording outlives that trace
                code = trace(function, *point, smooth=smooth, moment=self._moment)
                if any(isinstance(constant, jax.core.Tracer) for constant in code.constants):
                    raise InputError(
                        "The model reads a value that an outer jax.jit, grad or vmap is tracing. Make that value a "
                        "parameter, or build the model outside."
                    )
                if name in self._expected and not close(code.plainly(*point), self._expected[name]):
                    raise ChangedCode(
                        "The model's code gives other numbers here than where the model was sent from. A function or "
                        "a global has changed since the fit, or a module was edited or had a global set after its "
                        "import. Fit again, and keep settings in the model's own fields; or use workers=1."
                    )
            self._traces[name] = code, point
        return self._traces[name][0]

    def keep(self, name: Hashable, other: "Recording") -> None:
        """Take over a trace."""
        self._traces[name] = other._traces[name]

    def equals(self, fresh: "Recording") -> bool:
        """Whether each of the fresh traces is known to be the same here."""
        return all(
            name in self._traces and code.equals(self._traces[name][0]) for name, (code, _) in fresh._traces.items()
        )
