"""A pause in Python's garbage collection, for work that makes many objects and little garbage."""

import contextlib
import gc
import os
from collections.abc import Iterator


@contextlib.contextmanager
def without_collecting(lasting: bool = False) -> Iterator[None]:
    """Each search of all that JAX and pandas hold takes a tenth of a second, and new objects set one off.

    Args:
        lasting: Whether the objects stay, as those of an import do. They then count as old, and skip two searches.
    """
    plain = os.environ.get("SCEAM_PLAIN", "").lower().replace(",", " ").split()
    paused = gc.isenabled() and not {"collector", "all"} & {*plain}
    if paused:
        gc.disable()
    try:
        yield
    finally:
        if paused:
            if lasting and not gc.get_freeze_count():
                gc.freeze()
                gc.unfreeze()
            gc.enable()
