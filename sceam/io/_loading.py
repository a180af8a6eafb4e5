"""`sceam.io.load` is `sceam.load`. Nothing else here needs more than pandas."""

from ..saving._save_and_load import load

__all__ = ["load"]
