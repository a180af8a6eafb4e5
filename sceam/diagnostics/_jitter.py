"""Jitter: does the search find the same optimum from other starting values?"""

import dataclasses
import math
import numbers
import warnings
from typing import Any

import numpy as np
import pandas as pd

from .._arguments import check_count, check_product
from .._errors import ConvergenceWarning, InputError
from .._limits import MOST_REPLICATES
from ..fitting._at_estimates import has_errors, problem_of
from ..fitting._fit import fit_quietly
from ..fitting._fit_arguments import check_fit
from ..fitting._result import Fit
from ..fitting._variants import SAME_NLL, search_from
from ..laplace.terms._parameter_table import Vector
from ..running._run_many import run_many
from ._result import Diagnostic, verdict_on

_ERRORS = 20  # a parameter's size is at least so many standard errors


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Jitter(Diagnostic):
    """The result of `sceam.jitter`.

    Attributes:
        table: By run: nll, its `change` from the fit's, converged, max_gradient and message.
        best: The fit itself or, if a run converged to a lower nll, a fit at that optimum.
    """

    _kind = "jitter"

    best: Fit

    def _shown(self) -> pd.DataFrame:
        return self._table.sort_values("nll").drop(columns=["nll", "message"])


@dataclasses.dataclass(frozen=True)
class _Run:
    fit: Fit
    seed: int
    spread: float

    def start(self, number: int) -> Vector:
        table, estimate = self.fit.model._table, self.fit._estimate
        free, lower, upper = (array[table.free] for array in (estimate.values, table.lower, table.upper))
        errors = np.sqrt(np.sum(estimate.root[table.free] ** 2, axis=1))
        if estimate.curvature is not None:
            # The errors given all other parameters stand in for those that are unknown, or 0 on a bound.
            errors = np.where(errors > 0, errors, np.abs(np.diagonal(estimate.curvature)) ** -0.5)
        size = np.fmax(np.abs(free - table.origin[table.free]), _ERRORS * np.minimum(errors, table.size(free)))
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(number,)))
        moved = free + self.spread * size * rng.standard_normal(free.size)
        # What would cross a bound starts between the estimate and that bound.
        bounded = moved.clip(lower, upper)
        inside = np.where(bounded == moved, moved, free + (bounded - free) * rng.uniform(0.1, 0.9, free.size))
        return np.asarray(table.expand(inside))

    @np.errstate(all="ignore")
    def __call__(self, number: int) -> dict[str, Any]:
        result = search_from(self.fit.model, self.start(number), self.fit)
        row = {name: getattr(result, name) for name in ("nll", "converged", "max_gradient")}
        return row | {"message": problem_of(result), "values": np.array(result._estimate.values)}


def jitter(
    fit: Fit,
    runs: int = 20,
    *,
    seed: int,
    spread: float = 0.1,
    workers: int = 1,
    executor: Any = None,
    progress: bool | None = None,
) -> Jitter:
    """Fit again from random starting values about the estimates. A better optimum gives a `ConvergenceWarning`.

    Args:
        fit: The result of `sceam.fit`.
        runs: How many. Each depends only on the seed and its number.
        seed: A whole number from 0, which makes the random draws repeatable.
        spread: The sd of each start, as a share of the parameter's size: its absolute value, or 20 standard errors if
            that is more. A DSEM's mean counts from that of its data. Starts stay within the bounds.
        workers: The number of local processes. With 1, everything runs in the calling process.
        executor: A `concurrent.futures.Executor` or a Dask `Client`, to use in place of `workers`.
        progress: Whether to show progress. By default a long run does so on a terminal.

    Example:
        print(sceam.jitter(fit, runs=20, seed=1))
    """
    check_fit(fit, "jitter")
    runs, seed = check_count("runs", runs, 1, MOST_REPLICATES), check_count("seed", seed, 0)
    check_product(runs=runs, parameters=fit.model._table.start.size)
    if isinstance(spread, bool) or not isinstance(spread, numbers.Real) or not 0 < spread < math.inf:
        raise InputError(f"`spread` is a number above 0, such as 0.1, not {spread!r}.")
    task = _Run(fit, seed, float(spread))
    outcomes = run_many(
        task, range(runs), workers=workers, executor=executor, identity={"study": "jitter"}, progress=progress
    )
    failed = {"nll": np.nan, "converged": False, "max_gradient": np.nan, "values": None}
    table = pd.DataFrame([value or failed | {"message": failure} for value, failure in outcomes.values()])
    table.insert(1, "change", table["nll"] - fit.nll)
    values, changes = table.pop("values"), table["change"][table["converged"]]
    lines = [
        f"Of {runs} runs, {(changes.abs() <= SAME_NLL).sum()} returned to the fit's nll, "
        f"{(changes > SAME_NLL).sum()} ended at a worse optimum, {(changes < -SAME_NLL).sum()} at a better one, and "
        f"{runs - changes.size} did not converge."
    ]
    best, problem = fit, ""
    if changes.min() < -SAME_NLL or (changes.size and not math.isfinite(fit.nll)):
        found = search_from(fit.model, values[table["nll"][changes.index].idxmin()], fit)
        best = fit_quietly(fit.model, has_errors(fit) or not fit.converged, found)
        best = dataclasses.replace(best, _given_labels=fit._given_labels)
        problem = f"THE FIT IS NOT THE BEST OPTIMUM: another has an nll lower by {-changes.min():.4g}. Use .best."
    elif table["change"].min() < -SAME_NLL:
        problem = (
            f"THE FIT MAY NOT BE THE BEST OPTIMUM: a run that did not converge has an nll lower by "
            f"{-table['change'].min():.4g}. Its message is in .table."
        )
    elif changes.empty:
        problem = "NO RUN CONVERGED, so nothing was checked. See .table['message'], or lower `spread`."
    if problem:
        warnings.warn(problem, ConvergenceWarning, stacklevel=2)
    return Jitter(verdict_on(fit, problem, *lines), table.rename_axis("run"), best, _labels=fit._labels)
