"""Ecosystem-linked fish stock assessment. Importing sceam switches JAX to float64."""

import lazy_loader as _lazy_loader

from ._start import start as _start

_start()

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in __all__ if name not in ("cli", "io", "plots")]  # too slow to load for `import *`
