"""The fault of jaxlib 0.10.2 that spoils the usual plus group, and the warning of it.

On some processors `concatenate([S[:, :-2], S[:, -2:].sum(-1, keepdims=True)], -1)` gives wrong numbers under `jit`,
with no error.
"""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


@functools.cache
def _default_jit_is_faulty() -> bool:
    def plus_group(numbers: Any, survival: Any, *, xp: Any = jnp) -> Any:
        left = numbers * survival
        return xp.sum(xp.concatenate([left[:, :-2], left[:, -2:].sum(-1, keepdims=True)], -1) ** 2)

    arguments = np.random.default_rng(0).uniform(size=(2, 44, 6))
    with jax.core.eval_context():
        value, _ = jax.jit(jax.value_and_grad(plus_group))(*arguments)
        return not np.isclose(value, plus_group(*arguments, xp=np))


def warn_if_unprotected() -> None:
    """For functions that users put under their own `jit`, in case the guard in _options.py does not reach it."""
    if _default_jit_is_faulty():
        warnings.warn(
            "jax.jit gives wrong numbers for plus groups in this process. Install JAX 0.11 or later, or take the "
            "setting of fusion emitters out of XLA_FLAGS. sceam.fit is not affected.",
            RuntimeWarning,
            stacklevel=3,
        )
