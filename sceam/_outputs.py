"""What results ask of the folders above them. The package's `__init__.py` connects both.

A saved fit holds residuals and effects, and a notebook shows the report's tables. All of those are built on `Fit`, so
it cannot import them.
"""

from collections.abc import Callable
from typing import Any

save: Callable[[Any, Any, bool], None]
in_notebook: Callable[[Any], str]
