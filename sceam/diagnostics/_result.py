"""What the results of jitter, profiles and the other diagnostics have in common."""

import dataclasses

import pandas as pd

from ..fitting._result import Fit
from ..fitting._saveable import Saveable
from ..fitting._tables import as_text

_ROWS = 15


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagnostic(Saveable):
    """A verdict in words, and the table behind it."""

    message: str
    _table: pd.DataFrame

    @property
    def table(self) -> pd.DataFrame:
        """A copy."""
        return self._table.copy()

    def _shown(self) -> pd.DataFrame:
        return self._table

    def __repr__(self) -> str:
        shown = self._shown()
        rest = f"\n{len(shown) - _ROWS} more rows are in .table." if len(shown) > _ROWS else ""
        return f"{self.message}\n\n{as_text(shown.head(_ROWS).reset_index(), index=False)}{rest}"


def verdict_on(fit: Fit, *lines: str) -> str:
    """The lines, after any reason to distrust the fit and before its labels."""
    return "\n".join(filter(None, ["" if fit.converged else fit.message, *lines, str(fit._labels)]))
