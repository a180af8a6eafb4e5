"""The result of a closed loop."""

import dataclasses

import numpy as np
import pandas as pd

from ..._errors import InputError, suggest
from ...fitting._saveable import Saveable
from ...fitting._tables import as_number, as_text
from ._scores import DEFINITIONS, by_replicate, summarised


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MSE(Saveable):
    """The result of `sceam.mse`. Every table is a copy.

    Attributes:
        message: Any failures, and then what the study rests on.
        converged: Whether every refit converged, every rule gave a catch, and every replicate ran to its end.
        names: Those of the operating model's biomass, F and catch.
    """

    _kind = "management strategy evaluation"

    message: str
    converged: bool
    names: tuple[str, ...]
    _procedures: pd.DataFrame
    _trajectories: pd.DataFrame
    _years: pd.DataFrame
    _points: pd.DataFrame
    _sampling: pd.DataFrame
    _history: pd.DataFrame

    @property
    def procedures(self) -> list[str]:
        return self._procedures["procedure"].tolist()

    @property
    def trajectories(self) -> pd.DataFrame:
        """By procedure, replicate, time and variable: the `truth`, and what the procedure took it to be.

        `estimate` is that of the assessment whose data end in that year. `expected` is the projection by which that
        year's catch was set. The two ratios are to the targets: the true ones, or the procedure's own.
        """
        return self._trajectories.copy()

    @property
    def years(self) -> pd.DataFrame:
        """By procedure, replicate and time: advice, assessed, failed, the failure's message, and shortfall."""
        return self._years.copy()

    @property
    def reference_points(self) -> pd.DataFrame:
        """The true ones of each replicate, by which all procedures are judged."""
        return self._points.set_index("replicate")

    @property
    def sampling(self) -> pd.DataFrame:
        """The years in which each observation and indicator was sampled."""
        return self._sampling.copy()

    @property
    def definitions(self) -> pd.Series:
        """Of the metrics."""
        return pd.Series(DEFINITIONS, name="definition").rename_axis("metric")

    @property
    def metrics(self) -> pd.DataFrame:
        """By procedure and metric, over all years: the value and its Monte Carlo error."""
        return self.scores()

    @property
    def differences(self) -> pd.DataFrame:
        """The same less the first procedure's, with errors that count that all met the same random numbers."""
        return self.scores(against=self.procedures[0])

    def scores(self, years: tuple[int | None, int | None] | None = None, *, against: str | None = None) -> pd.DataFrame:
        """The metrics over some years, or their paired differences from those of one procedure.

        Args:
            years: The first and the last, of which either may be None.

        Example:
            study.scores((2035, None), against="Tier 3")
        """
        if against is not None and against not in self.procedures:
            raise InputError(f"There is no procedure {against!r}. {suggest(against, self.procedures)}")
        times = np.unique(self._years["time"])
        first, last = years if isinstance(years, tuple | list) and len(years) == 2 else (None, None)
        chosen = (times >= (times[0] if first is None else first)) & (times <= (times[-1] if last is None else last))
        if not chosen.any() or (years is not None and not (isinstance(years, tuple | list) and len(years) == 2)):
            raise InputError(f"`years` is a first and a last within {times[0]} to {times[-1]}, not {years!r:.60}.")
        scores = {name: self._of(name, chosen) for name in self.procedures}
        if against is not None:
            scores = {name: own - scores[against] for name, own in scores.items() if name != against}
        return summarised(scores)

    def _of(self, procedure: str, chosen: np.ndarray) -> pd.DataFrame:
        rows, years = (table[table["procedure"] == procedure] for table in (self._trajectories, self._years))
        variables = {"biomass": self.names[0], "catch": self.names[2], "biomass_ratio": None, "f_ratio": None}
        columns = {key: rows["truth"][rows["variable"] == (name or key)] for key, name in variables.items()}
        columns |= {key: rows[key][rows["variable"] == self.names[0]] for key in ("estimate", "expected")}
        columns |= {key: years[key] for key in ("assessed", "failed", "shortfall")}
        tables = {key: column.to_numpy(float).reshape(-1, chosen.size)[:, chosen] for key, column in columns.items()}
        tables["limit"] = self._points[["biomass_limit"]].to_numpy(float)
        return pd.DataFrame(by_replicate(tables, 0.01 * self._history[self.names[2]].mean()))

    def _wide(self, scores: pd.DataFrame) -> pd.DataFrame:
        """A column for each procedure, with each error in brackets."""
        rows = scores.dropna(subset="value")
        pairs = zip(rows["value"], rows["mc_error"], strict=True)
        cells = [as_number(value) + f" ({as_number(float(f'{error:.2g}'))})" * (error > 0) for value, error in pairs]
        table = rows.assign(cell=cells).pivot(index="metric", columns="procedure", values="cell")
        order = [name for name in DEFINITIONS if name in table.index]
        return table.reindex(order, columns=rows["procedure"].unique()).fillna("").rename_axis(columns=None)

    def __repr__(self) -> str:
        table = as_text(self._wide(self.metrics).reset_index(allow_duplicates=True), index=False)
        heading = "\n".join(filter(None, [self.message, str(self._labels)]))
        return f"{heading}\n\nMetrics, with their Monte Carlo errors\n{table}"
