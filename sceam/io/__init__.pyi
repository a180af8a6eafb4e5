from ._saved import load
from ._series import read_series
from ._text import read_text

__all__ = ["load", "read_series", "read_text"]
