"""Ecosystem-linked fish stock assessment. Importing sceam switches JAX to float64."""

import lazy_loader as _lazy_loader

from . import _outputs
from .compiler._settings import start as _start

_start()


def _save(result: object, path: object, overwrite: bool) -> None:
    from .saving._save_and_load import save  # when first used, like the public names

    save(result, path, overwrite)


def _in_notebook(fit: object) -> str:
    from .report._page import in_notebook

    return in_notebook(fit)


_outputs.save, _outputs.in_notebook = _save, _in_notebook

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in __all__ if name not in ("cli", "io", "plots")]  # too slow to load for `import *`
