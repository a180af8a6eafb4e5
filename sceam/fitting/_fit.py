"""The one way to fit a model."""

import dataclasses
import functools
import warnings
from collections.abc import Callable

import threadpoolctl
import tqdm

from .._arguments import check_flags
from .._errors import ConvergenceWarning, InputError
from ..coupling._contract import Assessment
from ..coupling._coupled import as_model
from ..laplace._estimate import estimate
from ..laplace._model import BaseModel
from ._result import Fit

_controller = functools.cache(threadpoolctl.ThreadpoolController)


def fit(
    model: BaseModel | Assessment,
    *,
    std_errors: bool = True,
    start: Fit | None = None,
    progress: bool | None = None,
) -> Fit:
    """Maximise the Laplace approximation to a model's marginal likelihood.

    A fit that has not converged is still returned, after a `ConvergenceWarning`. Its `message` says why.

    Args:
        model: A `DSEM`, an `Assessment`, a `Model` or the result of `couple`.
        std_errors: False skips the Hessian. That is much faster, but unidentified parameters then go unnoticed.
        start: An earlier fit. Parameters of the same name start from its estimates.
        progress: Whether to show progress. By default a long fit does so on a terminal.

    Returns:
        A `Fit`.

    Example:
        fit = sceam.fit(model)
        print(fit.summary())
    """
    check_flags(std_errors=std_errors, progress=progress)
    if start is not None and not isinstance(start, Fit):
        raise InputError("`start` takes an earlier Fit. Starting values themselves belong in the model or its graph.")
    disable = None if progress is None else not progress
    with tqdm.tqdm(disable=disable, delay=0 if progress else 2, leave=False, bar_format="{desc} [{elapsed}]") as bar:

        def show(stage: str) -> None:
            bar.set_description_str(stage, refresh=stage == "compiling" and bool(progress))
            bar.update()

        result = fit_quietly(as_model(model), std_errors, start, show)
    if not result.converged:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    elif cautions := result._estimate.verdict.cautions:
        warnings.warn("\n".join(cautions), stacklevel=2)
    return result


def fit_quietly(
    model: BaseModel,
    std_errors: bool,
    start: Fit | None = None,
    show: Callable[[str], None] = lambda stage: None,
) -> Fit:
    """Fit without a warning, for callers that report convergence themselves."""
    # The matrices are small, and BLAS threads cost more than they save.
    with _controller().limit(limits=1, user_api="blas"):
        found = estimate(model._problem, start._estimate if start else None, std_errors, show)
        return Fit(model, dataclasses.replace(found, verdict=model._reviewed(found)))
