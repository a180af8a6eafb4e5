from ._loading import load
from ._series import read_series
from ._text import read_text, write_text
from ._values import gap_codes
from ._yearly import yearly

__all__ = ["gap_codes", "load", "read_series", "read_text", "write_text", "yearly"]
