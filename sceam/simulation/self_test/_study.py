"""The self-test: can a model recover the truth from data that it simulated itself?"""

import warnings
from typing import Any

import numpy as np

from ..._arguments import check_choice, check_count, check_level, check_product
from ..._errors import ConvergenceWarning, InputError, listed
from ..._limits import MOST_REPLICATES
from ...coupling._contract import Assessment
from ...coupling._coupled import Coupled, as_model
from ...coupling._targets import shortfalls_among
from ...fitting._fit_arguments import check_fit
from ...fitting._result import Fit
from ...laplace._model import BaseModel
from ...running._fingerprint import digest, fingerprint
from ...running._run_many import StorePath, check_running, run_many
from ._bias import Errors
from ._priors import CHOICES, Priors
from ._replicate import Replicate
from ._result import SelfTest, replicate_table


def _limits(fit: Fit, found: Priors, choice: str) -> tuple[str, ...]:
    """What keeps the study from showing the estimator's own bias and coverage."""
    lines, names = [], listed(found.movable)
    if found.movable:
        lines.append(
            {
                "declared": f"The priors are not centred on the truth ({names}), so their pull shows as bias. To see "
                "the bias without it, set priors to 'centred' or 'redrawn'.",
                "centred": f"The priors are centred on the truth ({names}), which flatters RMSE and coverage. For "
                "those, set priors to 'redrawn'.",
                "redrawn": f"The priors are redrawn about the truth in each replicate ({names}).",
            }[choice]
        )
    if found.others:
        lines.append(
            f"These priors or penalties stay as declared in any case, and can add bias: {listed(found.others)}."
        )
    random = fit.model._population.random if isinstance(fit.model, Coupled) else None
    if random and (given := [name for name in random.elements if name not in random.priors]):
        lines.append(
            f"The states {listed(given)} are drawn given the data, and not afresh, since they declare no distribution "
            "to draw from. So every replicate has nearly the same history, and the study says little about their "
            "variances or about other histories. Declare them as a Process, or give the Parameter its `prior`."
        )
    return tuple(lines)


def _shortfalls(model: BaseModel, records: list[dict[str, Any]]) -> list[str]:
    """The targets that the simulated stocks did not meet, though the refits take them as met."""
    if not isinstance(model, Coupled):
        return []
    counts: dict[str, Any] = {}
    for name, rows in (item for record in records for item in record.get("unmet", {}).items()):
        counts[name] = counts.get(name, 0) + np.bincount(rows, minlength=model.years.size)
    return shortfalls_among(counts, model.years[0], len(records), "simulated stocks")


def self_test(
    fit: Fit,
    replicates: int = 100,
    *,
    seed: int,
    idealistic: bool = False,
    priors: str = "declared",
    estimation_model: BaseModel | Assessment | None = None,
    std_errors: bool = True,
    level: float = 0.95,
    workers: int = 1,
    executor: Any = None,
    store: StorePath | None = None,
    progress: bool | None = None,
) -> SelfTest:
    """Take a fit as the truth, draw new states and data from it, refit, and compare with that truth.

    Each refit starts from the fit's estimates and, if it fails, once more from the default starts. Replicates
    that still fail are listed with the reason, left out of the errors and reported in a `ConvergenceWarning`.

    Args:
        fit: The fit of a DSEM, an `Assessment` or the result of `couple`.
        replicates: How many. Each depends only on the seed and its number, so more extend the same study.
        seed: A whole number from 0. The data are those of `sceam.simulate` with that seed.
        idealistic: Give the DSEM's columns data at every time, in place of the real gaps.
        priors: "declared" leaves them, so that one which is off the truth shows as bias. "centred" moves each to the
            truth, which shows the bias of the rest. "redrawn" draws its centre about the truth, as if it were a datum,
            which gives fair RMSE and coverage too.
        estimation_model: Another model to refit, built on the same data: a cross-test. Whatever has the same name in
            both models is compared.
        std_errors: False skips the Hessians. That is much faster, but leaves coverage NaN and unidentified parameters
            unnoticed.
        level: Of the intervals whose coverage is counted: the estimate, plus or minus z standard errors.
        workers: The number of local processes; 1 is the calling process itself.
        executor: A `concurrent.futures.Executor` or a Dask `Client`, to use instead.
        store: A file that receives each replicate as it ends. The same call then resumes from it.
        progress: Whether to show progress. By default a long study does so on a terminal.

    Example:
        sceam.self_test(fit, replicates=100, seed=1).bias
    """
    check_fit(fit, "self_test")
    replicates, seed = check_count("replicates", replicates, 1, MOST_REPLICATES), check_count("seed", seed, 0)
    check_running(workers, executor, store, progress)
    check_choice("priors", priors, CHOICES)
    for name, value in (("idealistic", idealistic), ("std_errors", std_errors)):
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"`{name}` is True or False, not {value!r}.")
    level = check_level(level)
    if isinstance(estimation_model, Fit):
        raise InputError("`estimation_model` takes a model, not a fit. Pass that fit's .model.")
    estimator = None if estimation_model is None else as_model(estimation_model)
    found = fit._estimate
    compared = sum(value.size for value, _ in found.derived.values()) if found.derived else found.states.size
    check_product(replicates=replicates, values=3 * (fit.n_fixed + compared))
    task = Replicate(fit, estimator, seed, idealistic, std_errors, priors)

    identity: dict[str, Any] = {"study": "self-test", "seed": seed, "idealistic": idealistic, "std_errors": std_errors}
    if priors != "declared":
        identity["priors"] = priors
    if store is not None:
        identity |= fingerprint(fit) | {
            "estimation_model": estimator and fingerprint(estimator),
            "quantities": digest([list(map(str, row)) for row in task.quantities.itertuples(index=False)]),
        }
    outcomes = run_many(
        task, range(replicates), workers=workers, executor=executor, store=store, identity=identity, progress=progress
    )

    quantities, refitted = task.quantities.assign(forecast=False), estimator or fit.model
    if isinstance(refitted, Coupled) and quantities["time"].notna().any():
        quantities["forecast"] = (quantities["time"] > refitted._population.years[-1]).fillna(False).astype(bool)
    records = [value for value, _ in outcomes.values() if value and value["converged"]]
    shape = len(records), len(quantities)
    truth, estimate, std_error = (
        np.reshape([record.pop(name) for record in records], shape)
        if std_errors or name != "std_error"
        else np.broadcast_to(np.nan, shape)
        for name in ("truth", "estimate", "std_error")
    )
    notes = [
        f"{'Cross-test' if estimator else 'Self-test'} with seed {seed} and "
        f"{'idealistic data (no gaps in the covariates)' if idealistic else 'the gaps of the real data'}.",
        "Errors are relative (estimate / truth - 1), or absolute for states and where the truth is near 0.",
        f"Coverage is that of {100 * level:g}% Wald intervals."
        if std_errors
        else "Standard errors were skipped: there is no coverage, and the Hessians were not checked.",
        *([] if fit.converged else ["The fit that serves as the truth has NOT CONVERGED."]),
    ]
    errors = Errors(quantities, truth, estimate, std_error, level, fit.zero_variances)
    unmet = _shortfalls(fit.model, records)
    limits = (*unmet, *_limits(fit, task.priors, priors))
    result = SelfTest(replicate_table(outcomes), errors, tuple(notes), limits, _labels=fit._labels)
    if len(records) < replicates:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    elif unmet:
        warnings.warn("\n".join(unmet), stacklevel=2)
    return result
