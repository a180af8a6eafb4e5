"""What importing sceam does to the process."""

import contextlib
import gc
import importlib
import os
from collections.abc import Iterator

_OPENMP = "KMP_DUPLICATE_LIB_OK"  # which threadpoolctl sets as it is imported, for child processes to inherit


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Imports make many objects and little garbage."""
    paused = gc.isenabled() and not {"collector", "all"} & {
        *os.environ.get("SCEAM_PLAIN", "").replace(",", " ").split()
    }
    if paused:
        gc.disable()
    try:
        yield
    finally:
        if paused:
            if not gc.get_freeze_count():  # this counts all that they made as old, which spares it two searches
                gc.freeze()
                gc.unfreeze()
            gc.enable()


def start() -> None:
    was_set = _OPENMP in os.environ
    with _without_collecting():
        jax, *_ = map(importlib.import_module, ("jax", "equinox", "pandas", "scipy.special", "threadpoolctl"))
        from ._options import guard_the_host

    if not was_set:
        os.environ.pop(_OPENMP, None)
    jax.config.update("jax_enable_x64", True)
    guard_the_host()
