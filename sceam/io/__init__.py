"""Reading the files that users bring."""

from ._series import read_series
from ._text import read_text

__all__ = ["read_series", "read_text"]
