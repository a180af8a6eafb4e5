"""What a forecast must say of the targets that it did not meet, and of intervals that a cap cuts short."""

import collections
import warnings
from typing import Any

import numpy as np
import pandas as pd

from ..coupling import _targets
from ..coupling._targets import Reported
from ..fitting._intervals import yearly_series


class Shortfalls:
    """Of one scenario. `central` is what the assessment reports without any noise."""

    def __init__(self, central: Reported, times: pd.Index, first_year: int) -> None:
        self._central, self._times, self._first, self._past = central, times, first_year, times[0] - first_year
        self._counts: dict[str, Any] = collections.defaultdict(int)
        self._draws, self._cut = 0, list[str]()

    def count(self, reported: Reported) -> None:
        """Take in one draw."""
        self._draws += 1
        for name, unmet in _targets.unmet_years(reported).items():
            self._counts[name] = self._counts[name] + unmet[self._past :]

    def capped(self, table: pd.DataFrame) -> pd.DataFrame:
        """The delta method's table with no upper limit above a cap."""
        upper = table["upper"].to_numpy(copy=True)
        for name, cap in yearly_series(_targets.caps(self._central), [self._past + len(self._times)]).items():
            rows, cap = np.flatnonzero(table["variable"] == name), cap[self._past :]
            if (over := upper[rows] > cap + 1e-6 * np.abs(cap)).any():
                self._cut.append(
                    f"The interval of {name} ends at its cap in {_targets.spans(self._times[over].to_numpy())}, so a "
                    "target may be out of reach then. Draws show how often."
                )
            upper[rows] = np.where(upper[rows] > cap, cap, upper[rows])
        return table.assign(upper=upper)

    def lines(self, level: float, scenario: str | None) -> list[str]:
        """Warn of them too, but not of a target that fails in too few draws to reach an interval."""
        central = _targets.shortfalls(self._central, self._first)
        drawn = _targets.shortfalls_among(self._counts, self._times[0], self._draws, "draws")
        often = any(count.max() >= self._draws * (1 - level) / 2 for count in self._counts.values())
        label = "" if scenario is None else f"Scenario {scenario!r}: "
        if warned := central + drawn * often:
            warnings.warn("\n".join(label + line for line in warned), stacklevel=3)
        return [label + line for line in [*central, *drawn, *self._cut]]
