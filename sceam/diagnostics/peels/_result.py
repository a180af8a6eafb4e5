"""What the results of hindcasts and retrospective analyses share."""

import dataclasses

import pandas as pd

from ...fitting._saveable import Saveable
from ...fitting._tables import as_text


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PeelResult(Saveable):
    """Refits without the last years.

    Attributes:
        message: Which peels failed, have a variance at zero or lost a covariate.
        level: The share that the intervals should cover.
    """

    message: str
    level: float
    _peels: pd.DataFrame
    _named: bool = dataclasses.field(default=False, kw_only=True)

    @property
    def peels(self) -> pd.DataFrame:
        """A row for each peel: last_year, converged, nll, zero_variances, without_data, frozen and more."""
        return self._shown(self._peels)

    @property
    def _of_several(self) -> bool:
        return self._named

    def _shown(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.drop(columns=[] if self._named else ["model"]).reset_index(drop=True)

    def _as_text(self, table: pd.DataFrame) -> str:
        return "\n".join(filter(None, [self.message, str(self._labels)])) + f"\n\n{as_text(table, index=False)}"
