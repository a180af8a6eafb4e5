"""What importing sceam does to the process."""

import gc
import importlib
import os

from .._collector import without_collecting

FLAG = "--xla_cpu_use_fusion_emitters=false"  # cures the fault that _plus_group.py describes
# Takes a third off the time to compile, and adds none to a run. It cannot be set for one program alone.
_NO_UNROLLING = "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling=1,xla_cpu_disable_slp_vectorizer=1"


def start() -> None:
    with without_collecting():
        jax, jaxlib, *_ = map(importlib.import_module, ("jax", "jaxlib", "equinox", "pandas", "scipy.special"))
        if not gc.get_freeze_count():  # this counts all they made as old, which spares it two searches
            gc.freeze()
            gc.unfreeze()

    jax.config.update("jax_enable_x64", True)
    # A fit makes thousands of small calls, and handing each to another thread triples their cost.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    # XLA reads its flags at the first computation. It aborts on one that it does not know, hence the version.
    for flag in (FLAG, _NO_UNROLLING) if jaxlib.__version__ == "0.10.2" else ():
        if flag.partition("=")[0] not in (flags := os.environ.get("XLA_FLAGS", "")):
            os.environ["XLA_FLAGS"] = f"{flags} {flag}".strip()
