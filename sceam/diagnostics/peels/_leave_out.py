"""Refits without each index in turn."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._arguments import as_names, check_flags, check_level
from ..._errors import ConvergenceWarning, InputError, listed, suggest
from ...coupling._coupled import Coupled
from ...fitting._at_estimates import problem_of
from ...fitting._fit import fit_quietly
from ...fitting._fit_arguments import Names, check_fit
from ...fitting._intervals import interval
from ...fitting._result import Fit
from ...fitting._tables import as_text
from ...running._fingerprint import fingerprint
from ...running._run_many import StorePath, check_running, run_many
from .._result import Diagnostic, verdict_on
from ._cut_model import without_observations
from ._held_out import is_composition, is_removal
from ._run_peels import series_of

_MAIN = ("ssb", "f", "fbar", "recruitment")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LeaveOut(Diagnostic):
    """The result of `sceam.leave_out`.

    Attributes:
        table: By run: the observations left out, converged, the parameters `frozen` for lack of data, and message.
        level: Of the full fit's intervals.
    """

    _kind = "leave-out analysis"

    level: float
    _estimates: pd.DataFrame

    @property
    def converged(self) -> bool:
        """Whether the full fit and every run did."""
        return bool(self._estimates["converged"].all())

    @property
    def estimates(self) -> pd.DataFrame:
        """left_out, time, variable, estimate, std_error and converged, beside full_fit and its lower and upper end."""
        return self._estimates.copy()

    @property
    def terminal(self) -> pd.DataFrame:
        """The last year's rows of `estimates`, with the relative `change` from the full fit."""
        rows = self._estimates[self._estimates["time"] == self._estimates["time"].max()].reset_index(drop=True)
        return rows.assign(change=rows["estimate"] / rows["full_fit"].where(rows["full_fit"] > 0) - 1)

    def _main(self) -> pd.DataFrame:
        rows = self.terminal
        return rows[rows["variable"].isin(_MAIN)] if rows["variable"].isin(_MAIN).any() else rows

    def __repr__(self) -> str:
        return f"{self.message}\n\n{as_text(self._main().head(60), index=False)}"


def indices_of(model: Coupled) -> dict[str, list[str]]:
    """Each index with its compositions, which share the start of its name: "spring_index" has "spring_ages"."""
    parts = {name: model._population.at_start[0][name] for name in model._population.observed}
    parts = {name: part for name, part in parts.items() if np.any(model._data[name].weight)}
    binned = [name for name, part in parts.items() if is_composition(part.distribution)]
    return {
        name: [name, *(one for one in binned if one.rpartition("_")[0] == name.removesuffix("_index"))]
        for name in parts
        if name not in binned and not is_removal(name)
    }


def _runs(model: Coupled, given: Any) -> dict[str, list[str]]:
    known = model._population.observed
    if given is None:
        if not (runs := indices_of(model)):
            raise InputError(f"The assessment seems to have no index. Name what to leave out, of: {listed(known)}.")
        return runs
    pairs = given.items() if isinstance(given, Mapping) else ((name, name) for name in as_names("observations", given))
    runs = {str(label): as_names("observations", names) for label, names in pairs}
    if not runs or not all(runs.values()):
        raise InputError(f"`observations` has nothing to leave out. Name any of: {listed(known)}.")
    for name in (name for names in runs.values() for name in names if name not in known):
        raise InputError(f"`observations` names {name!r}, which the assessment lacks. {suggest(name, known)}")
    return runs


@dataclasses.dataclass(frozen=True)
class _Run:
    fit: Fit
    std_errors: bool

    def __call__(self, names: tuple[str, ...]) -> dict[str, Any]:
        cut = without_observations(self.fit, names)
        result = fit_quietly(cut.model, self.std_errors, self.fit)
        if not result.converged and (afresh := fit_quietly(cut.model, self.std_errors)).converged:
            result = afresh
        series = series_of(result, self.fit)
        row = {"converged": result.converged, "frozen": cut.frozen, "message": problem_of(result)}
        return {"row": row, "series": {name: series[name].to_numpy() for name in ("estimate", "std_error")}}


def leave_out(
    fit: Fit,
    observations: Names | Mapping[str, Names] = None,
    *,
    level: float = 0.95,
    std_errors: bool = True,
    workers: int = 1,
    executor: Any = None,
    store: StorePath | None = None,
    progress: bool | None = None,
) -> LeaveOut:
    """Refit without each index in turn, to see how far the assessment rests on any one.

    A parameter that only the data left out inform, such as their catchability, keeps its estimate.

    Args:
        fit: Of an assessment, alone or coupled.
        observations: The names to leave out, one in each run, or a list of names for each run by its label. The default
            is each index with its compositions. An index is any observation that is no composition, and that has no
            "catch", "landing" or "discard" in its name.
        level: Of the full fit's intervals, which the runs are compared with.
        std_errors: False is faster, but a run that the remaining data do not determine then goes unnoticed.
        workers: The number of local processes. With 1, everything runs in the calling process.
        executor: A `concurrent.futures.Executor` or a Dask `Client`, to use in place of `workers`.
        store: A file that receives each result as it arrives, so that an interrupted run can resume.
        progress: Whether to show progress. By default a long run does so on a terminal.

    Example:
        sceam.leave_out(fit).terminal
    """
    check_fit(fit, "leave_out")
    if not isinstance(fit.model, Coupled):
        raise InputError("leave_out needs the fit of an assessment. For a DSEM, set the column to NaN and fit again.")
    level, runs = check_level(level), _runs(fit.model, observations)
    check_flags(std_errors=std_errors)
    check_running(workers, executor, store, progress)
    full, keys = series_of(fit, fit), {label: tuple(sorted(names)) for label, names in runs.items()}
    estimate, error, positive = (full[name].to_numpy() for name in ("estimate", "std_error", "positive"))
    lower, upper = interval(estimate, error, positive, level)
    identity = {"study": "leave-out", "std_errors": bool(std_errors)} | (fingerprint(fit) if store is not None else {})
    running = {"workers": workers, "executor": executor, "store": store, "progress": progress}
    outcomes = run_many(_Run(fit, bool(std_errors)), keys.values(), identity=identity, **running)
    rows, parts = {}, []
    for label, key in keys.items():
        value, failure = outcomes[key]
        row: dict[str, Any] = value["row"] if value else {"converged": False, "frozen": (), "message": failure}
        rows[label] = {"observations": tuple(runs[label]), **row, "frozen": tuple(row["frozen"])}
        own = value["series"] if value else {"estimate": np.nan, "std_error": np.nan}
        columns = {"left_out": label, **full[["time", "variable"]], **own, "full_fit": full["estimate"]}
        parts.append(
            pd.DataFrame(columns).assign(lower=lower, upper=upper, converged=row["converged"] and fit.converged)
        )
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("left_out")
    line = f"All {len(table)} runs converged."
    if failed := list(table.index[~table["converged"]]):
        line = (
            f"NOT CONVERGED without {listed(failed)}. The other data may not determine the stock; .table['message'] "
            "says more."
        )
        warnings.warn(line, ConvergenceWarning, stacklevel=2)
    return LeaveOut(verdict_on(fit, line), table, level, pd.concat(parts, ignore_index=True), _labels=fit._labels)
