"""The result of a self-test."""

import collections
import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, Self

import pandas as pd

from ..._errors import listed
from ...fitting._saveable import Saveable
from ...fitting._tables import as_text, in_long_vector
from ...running._store import Outcome
from ._bias import Errors


def replicate_table(outcomes: Mapping[int, Outcome]) -> pd.DataFrame:
    rows = []
    for number, (value, failure) in outcomes.items():
        record = value or {"converged": False, "reason": failure}
        zeros, bounded = (tuple(record.get(name, ())) for name in ("zero_variances", "at_bounds"))
        status = "failed" if not record["converged"] else "boundary" if zeros or bounded else "converged"
        rows.append(
            {
                "replicate": number,
                "nll": record.get("nll", math.nan),
                "converged": record["converged"],
                "status": status,
                "reason": record.get("reason", ""),
                "zero_variances": zeros,
                "at_bounds": bounded,
                "max_gradient": record.get("max_gradient", math.nan),
                "attempts": record.get("attempts", 0),
                "evaluations": record.get("evaluations", 0),
            }
        )
    return pd.DataFrame(rows)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SelfTest(Saveable):
    """The result of `sceam.self_test`. It cannot be changed, and every table that it hands out is a copy.

    Errors and their statistics come from the replicates that converged, those on a boundary included.
    """

    _kind = "self-test"

    _replicates: pd.DataFrame
    _errors: Errors
    _notes: tuple[str, ...]
    _limits: tuple[str, ...] = ()

    def _contents(self) -> dict[str, Any]:
        errors = {name.lstrip("_"): value for name, value in vars(self._errors).items()}
        return super()._contents() | {"errors": errors}

    @classmethod
    def _from_contents(cls, contents: Mapping[str, Any]) -> Self:
        errors, saved = object.__new__(Errors), dict(contents["errors"])
        vars(errors).update(_z=saved.pop("z"), **saved)
        return super()._from_contents({"notes": (), **contents, "errors": errors})

    @property
    def converged(self) -> bool:
        """Whether every replicate did."""
        return bool(self._replicates["converged"].all())

    @property
    def replicates(self) -> pd.DataFrame:
        """A row for each replicate: replicate, nll, converged, status, reason, zero_variances, at_bounds,
        max_gradient, attempts and evaluations. The status is "converged", "boundary" or "failed".
        """
        return self._replicates.copy()

    @property
    def errors(self) -> pd.DataFrame:
        """A row for each replicate and value: replicate, kind, name, time, element, forecast, truth, estimate,
        std_error, error (estimate - truth), relative_error (NaN where the truth is near 0) and covered.
        """
        return self._errors.tidy(self._replicates.loc[self._replicates["converged"], "replicate"].to_numpy())

    @property
    def bias(self) -> pd.DataFrame:
        """A row for each parameter, and for each series over its years with data and over its forecast years.

        After kind, name and forecast come scale ("relative" or "absolute"), n, truth, and on that scale bias,
        bias_mc_error, median and rmse; then coverage and coverage_mc_error.
        """
        return self._bias.copy()

    @functools.cached_property
    def _bias(self) -> pd.DataFrame:
        return self._errors.statistics(["kind", "name", "forecast"])

    @property
    def bias_by_time(self) -> pd.DataFrame:
        """The statistics of `bias` for each time, and each element, of every series."""
        table = self._errors.statistics(["kind", "name", "time", "element", "forecast"])
        return table[table["time"].notna()].reset_index(drop=True)

    @property
    def message(self) -> str:
        """What became of the replicates, and what limits the conclusions from them."""
        table = self._replicates
        counts = table["status"].value_counts().reindex(["converged", "boundary", "failed"], fill_value=0)
        lines = [
            f"{len(table)} replicates: {counts['converged']} converged, {counts['boundary']} converged on a "
            f"boundary, {counts['failed']} failed."
        ]
        for column, title in (("zero_variances", "Variance at zero"), ("at_bounds", "On a bound")):
            if names := collections.Counter(name for row in table[column] for name in row).most_common():
                lines.append(f"{title}: {listed(f'{name} in {count}' for name, count in names)}.")
        if len(failed := table[~table["converged"]]):
            lines.append(
                f"FAILED: replicate {listed(failed['replicate'])}. The statistics leave them out, and so may "
                "flatter the model. The reasons are in .replicates['reason']. The first:\n"
                f"  {failed['reason'].iloc[0]}"
            )
        return "\n".join([*lines, *self._limits])

    def summary(self) -> str:
        """The accounting of the replicates, then the table of `bias`, as text."""
        parts = [self.message, "\n".join(filter(None, [str(self._labels), *self._notes]))]
        if not self._replicates["converged"].any():
            return "\n\n".join([*parts, "No replicate converged, so there is nothing to compare."])
        table = self.bias
        long = in_long_vector(table["name"])
        table["name"] += table["forecast"].map({True: " (forecast)", False: ""})
        shown = table[~long].drop(columns="forecast").dropna(axis="columns", how="all")
        parts.append(as_text(shown, index=False))
        return "\n\n".join([*parts, f"{long.sum()} more are in .bias."] if long.any() else parts)

    def __repr__(self) -> str:
        return self.summary()
