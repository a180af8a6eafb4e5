"""What importing sceam does to the process."""

import importlib
import os

from .._collector import without_collecting

_OPENMP = "KMP_DUPLICATE_LIB_OK"  # which threadpoolctl sets as it is imported, for child processes to inherit


def start() -> None:
    was_set = _OPENMP in os.environ
    with without_collecting(lasting=True):
        jax, *_ = map(importlib.import_module, ("jax", "equinox", "pandas", "scipy.special", "threadpoolctl"))
        from ._options import guard_the_host

    if not was_set:
        os.environ.pop(_OPENMP, None)
    jax.config.update("jax_enable_x64", True)
    guard_the_host()
