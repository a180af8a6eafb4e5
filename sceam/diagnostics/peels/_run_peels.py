"""Refits without the last years, which hindcasts and retrospective analyses share."""

import dataclasses
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._arguments import check_count, check_flags
from ..._errors import ConvergenceWarning, InputError, listed
from ..._limits import MOST_SEARCHES
from ...coupling._coupled import Coupled
from ...coupling._population import without_processes
from ...coupling._targets import HEADING, caps, spans, unmet_years
from ...dsem._coefficients import coefficients_at
from ...fitting._at_estimates import estimates, has_errors
from ...fitting._intervals import Column, Flags, named, never_negative, yearly_series
from ...fitting._result import Fit
from ...fitting._tables import dsem_of, times_with_data
from ...laplace.terms import _dense
from ...running._fingerprint import fingerprint
from ...running._run_many import check_running, run_many
from ._cut_model import peeled
from ._foresight import check_code
from ._held_out import predictions
from ._search import refit

_FAILED: dict[str, Any] = {"converged": False, "nll": np.nan, "n_fixed": 0, "max_gradient": np.nan}
_FAILED |= {"zero_variances": (), "without_data": (), "frozen": (), "optima": 0, "warm_start": False}
_FAILED |= {"unmet_targets": ()}
_WITHHELD = (
    "Withheld: {} where it rests on {}, which only later data inform and whose start is computed from data. Declare a "
    "start that is a plain number."
)


def _rows(fit: Fit, cells: np.ndarray | None, derived: Mapping[str, np.ndarray]) -> dict[str, Column]:
    """Values for each cell of the DSEM and each derived quantity, as series over the times with data."""
    model, dsem, times = fit.model, dsem_of(fit.model), times_with_data(fit.model)
    states = {}
    if dsem and cells is not None:
        states = dict(zip(dsem.variables, cells[dsem.times.get_indexer(times)].T, strict=True))
    series = yearly_series(derived, (len(times), model.years.size)) if isinstance(model, Coupled) else {}
    return named(states, {name: values[: len(times)] for name, values in series.items()})


def never_negative_series(fit: Fit) -> set[str]:
    problem, estimate = fit.model._problem, fit._estimate
    report, table = problem.report, problem.table
    if report is None or not has_errors(fit):
        return set()
    inputs, count = problem.cells + report.inputs, estimate.root.shape[1]

    def series_at(noise: Column) -> dict[str, Column]:
        values = np.clip(estimate.values + estimate.root @ noise[:count], table.lower, table.upper)
        states = estimate.states[inputs] + estimate.state_errors[inputs] * noise[count:]
        # The standard errors have compiled this program already.
        flat = _dense.report_pair(report.code, np.tile(report.parameters(values), (2, 1)), np.tile(states, (2, 1)))[0]
        return _rows(fit, None, without_processes(report.code.split(flat)))

    return never_negative(series_at, count + inputs.size)


def series_of(fit: Fit, whole: Fit) -> pd.DataFrame:
    """Each state and yearly derived quantity over the times of the `whole` fit, and whether it is positive."""
    estimate, dsem, times = fit._estimate, dsem_of(fit.model), times_with_data(whole.model)
    values, errors = (
        _rows(whole, states[dsem._layout.cells] if dsem else None, {n: pair[k] for n, pair in estimate.derived.items()})
        for k, states in enumerate((estimate.states, estimate.state_errors))
    )
    if not values:
        raise InputError("The assessment has no process and no yearly derived quantity to follow. Derive one.")
    names = np.repeat(list(values), len(times))
    return pd.DataFrame(
        {
            "time": times[np.tile(np.arange(len(times)), len(values))],
            "variable": names,
            "estimate": np.concatenate(list(values.values())),
            "std_error": np.concatenate(list(errors.values())),
            "positive": np.isin(names, list(never_negative_series(fit))),
        }
    )


def _with_cells(fit: Fit, cells: np.ndarray, others: Column) -> Column:
    """A column of `series_of`, with these values for the DSEM's cells, whose rows come first."""
    values = np.concatenate(list(_rows(fit, cells, {}).values()))
    return np.append(values, others[values.size :])


def targets_of(fit: Fit, full: Column) -> Column:
    """What a forecast is scored against: the datum where it is its state plus normal noise, or else the full fit.

    A gap in a column with data is no target, since the full fit only guesses at it too.
    """
    dsem = dsem_of(fit.model)
    if dsem is None:
        return full
    seen, observations = ~np.isnan(dsem._values), dsem._observations
    values = np.where(observations.gaussian, observations.centres, fit._estimate.states[dsem._layout.cells])
    return _with_cells(fit, np.where(seen | ~seen.any(axis=0), values, np.nan), full)


def _noise(whole: Fit, peel: Fit, size: int) -> Column:
    """The measurement sd of each target that is a datum, as the peel has it."""
    dsem, cut = dsem_of(whole.model), dsem_of(peel.model)
    if dsem is None or cut is None:
        return np.zeros(size)
    sds = dsem._known_sd + np.abs(np.asarray(coefficients_at(cut, estimates(peel)).dispersions)[0])
    return _with_cells(whole, np.where(dsem._observations.noisy, sds, 0.0), np.zeros(size))


def _resting_on(names: Collection[str], peel: Fit, whole: Fit, size: int) -> Flags:
    """The rows of `series_of` that depend on these parameters."""
    problem, estimate = peel.model._problem, peel._estimate
    if not names or (report := problem.report) is None:
        return np.zeros(size, dtype=bool)
    values, inputs = estimate.values, estimate.unknowns[problem.cells + report.inputs]
    step = 0.01 * np.isin(estimate.labels, list(names)) * np.where(values == 0, 1.0, values)
    dsem = dsem_of(peel.model)
    cells = np.zeros(dsem._values.shape) if dsem else None
    before, after = (
        np.concatenate(list(_rows(whole, cells, report.code.plainly(report.parameters(one), inputs)).values()))
        for one in (values, values + step * (1.5 + np.sin(np.arange(values.size))))
    )
    return ~np.isclose(before, after, 1e-9, 0, equal_nan=True)


@dataclasses.dataclass(frozen=True)
class _Task:
    fits: Mapping[str, Fit]
    std_errors: bool
    restarts: int
    by_fleet: bool

    def __call__(self, key: tuple[str, int]) -> dict[str, Any]:
        whole = self.fits[key[0]]
        peel = peeled(whole, times_with_data(whole.model)[-1 - key[1]], self.by_fleet)
        result, optima, warm = refit(peel.model, whole, self.std_errors, self.restarts)
        series = series_of(result, whole)
        unknown = _resting_on(peel.guessed, result, whole, len(series))
        series.loc[unknown, ["estimate", "std_error"]] = np.nan
        note = _WITHHELD.format(listed(series["variable"][unknown].unique()), listed(peel.guessed, 4))
        row = {name: getattr(result, name) for name in ("converged", "nll", "n_fixed", "max_gradient")}
        row |= {"zero_variances": result.zero_variances, "without_data": peel.emptied, "frozen": peel.frozen}
        columns = {name: series[name].to_numpy() for name in ("estimate", "std_error", "positive")}
        times, reported = times_with_data(whole.model), {k: v for k, (v, _) in result._estimate.derived.items()}
        missed = {name: times[one[: len(times)] > 0].to_numpy() for name, one in unmet_years(reported).items()}
        row["unmet_targets"] = [f"{name} in {spans(years)}" for name, years in missed.items() if years.size]
        if limits := _rows(whole, None, caps(reported)):
            free = np.full(len(times), np.nan)
            columns["cap"] = np.concatenate([limits.get(name, free) for name in series["variable"].unique()])
        return {
            "row": row
            | {"optima": optima, "warm_start": warm, "message": result.message + f"\n{note}" * bool(unknown.any())},
            "series": columns | {"noise": _noise(whole, result, len(series))},
            "predicted": predictions(result, whole),
        }


def run_peels(
    fits: Mapping[str, Fit], peels: int, std_errors: bool, restarts: int, by_fleet: bool = False, **running: Any
) -> tuple[pd.DataFrame, pd.DataFrame, list[Any]]:
    """A row for each peel, each peel's series beside the full fit's, and each one's `predictions` of the observations.

    `horizon` counts steps from the cut.
    """
    peels, restarts = check_count("peels", peels, 1), check_count("restarts", restarts, 0, MOST_SEARCHES)
    check_flags(std_errors=std_errors, by_fleet=by_fleet)
    check_running(**running)
    for fit in fits.values():
        if peels > (most := len(times_with_data(fit.model)) - 2):
            raise InputError(f"{peels} peels would leave fewer than two times with data. Take at most {most}.")
    for fit in fits.values():
        check_code(fit.model)
    full = {name: series_of(fit, fit) for name, fit in fits.items()}
    identity: dict[str, Any] = {"study": "peels", "std_errors": bool(std_errors), "restarts": restarts}
    identity |= {"models": list(fits)} | ({"by_fleet": True} if by_fleet else {})
    for name, fit in fits.items() if running.get("store") is not None else ():
        identity |= {f"{entry} {name}".strip(): value for entry, value in fingerprint(fit).items()}
    keys = [(name, peel) for name in fits for peel in range(1, peels + 1)]
    rows, parts, predicted = [], [], []
    task = _Task(fits, bool(std_errors), restarts, bool(by_fleet))
    for (name, peel), outcome in run_many(task, keys, identity=identity, **running).items():
        times, whole = times_with_data(fits[name].model), full[name]
        row = _FAILED | ({"message": f"FAILED. {outcome.failure}"} if outcome.failure else outcome.value["row"])
        labels = {"model": name, "last_year": times[-1 - peel]}
        rows.append(labels | {key: tuple(value) if isinstance(value, list) else value for key, value in row.items()})
        missing = {"estimate": np.nan, "std_error": np.nan, "positive": False, "noise": 0.0, "cap": np.nan}
        part = whole[["time", "variable"]].assign(
            **labels,
            **missing | ({} if outcome.failure else outcome.value["series"]),
            horizon=times.get_indexer(whole["time"]) - (len(times) - 1 - peel),
            full_fit=whole["estimate"],
            target=targets_of(fits[name], whole["estimate"].to_numpy()),
            converged=row["converged"] and fits[name].converged,
        )
        parts.append(part)
        predicted.append(None if outcome.failure else outcome.value.get("predicted"))  # an older store has none
    return pd.DataFrame(rows), pd.concat(parts, ignore_index=True), predicted


def _labels(rows: pd.DataFrame) -> list[str]:
    return [f"{name} {last}".strip() for name, last in zip(rows["model"], rows["last_year"], strict=True)]


def verdict(fits: Mapping[str, Fit], rows: pd.DataFrame) -> str:
    """What the reader must know before any number, failures first."""
    lines = [
        f"NOT CONVERGED: the full fit{f' {name!r}' if name else ''}. Do not use these numbers."
        for name, fit in fits.items()
        if not fit.converged
    ]
    if len(failed := rows[~rows["converged"]]):
        lines.append(
            f"NOT CONVERGED: {len(failed)} of {len(rows)} peels ({listed(_labels(failed))}). Summaries leave them "
            "out; the column `message` of .peels says why."
        )
    lines = lines or [f"All {len(rows)} peels converged."]
    for name, fit in fits.items():
        lines += [f"The full fit{f' {name!r}' if name else ''}: {line}" for line in fit._estimate.verdict.cautions]
    headings = {
        "unmet_targets": HEADING,
        "zero_variances": "Variance at zero",
        "without_data": "Dropped for lack of data",
    }
    for column, text in headings.items():
        some = rows[rows[column].map(len) > 0]
        cases = [f"{listed(names)} ({label})" for names, label in zip(some[column], _labels(some), strict=True)]
        lines += [f"{text}: {listed(cases)}."] if cases else []
    if len(withheld := rows[rows["message"].str.contains("\nWithheld: ")]):
        lines.append(f"{withheld['message'].iloc[0].splitlines()[-1]} It is NaN in: {listed(_labels(withheld))}.")
    if len(warm := rows[rows["warm_start"]]):
        lines.append(f"Converged only from the full fit's estimates, which know the future: {listed(_labels(warm))}.")
    if len(several := rows[rows["optima"] > 1]):
        lines.append(f"Several optima, of which the best found is used: {listed(_labels(several))}.")
    return "\n".join(lines)


def warn_of(message: str) -> None:
    """Warn the caller of a public function."""
    if message.startswith("NOT CONVERGED"):
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    elif unmet := [line for line in message.splitlines() if line.startswith(HEADING)]:
        warnings.warn(unmet[0], stacklevel=3)
