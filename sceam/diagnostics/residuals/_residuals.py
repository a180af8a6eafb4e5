"""Residuals of the observations of a DSEM and of an assessment."""

import warnings

import networkx as nx
import numpy as np
import pandas as pd
from jaxtyping import Float

from ..._arguments import check_count
from ..._errors import ConvergenceWarning, InputError, listed, suggest
from ...coupling._coupled import Coupled
from ...dsem._coefficients import coefficients_at, distribution_of
from ...dsem._dsem import DSEM
from ...dsem._families import Fixed
from ...dsem._masking import masked, standardised
from ...dsem._process import Coefficients
from ...dsem._recursion import Cells
from ...fitting._at_estimates import estimates, linked_cells, mean_places, values_for
from ...fitting._fit_arguments import check_fit
from ...fitting._result import Fit
from ...fitting._tables import dsem_of
from ...fitting._variants import with_plain_means
from ...laplace._model import BaseModel
from ...laplace.marginal._choice import joint_of
from ...laplace.marginal._mode import find_mode
from ._fitted_observations import fitted
from ._one_step_ahead import one_step_ahead
from ._pearson import pearson
from ._quantiles import quantile_residual
from ._sequences import STEPS

_KINDS = ("one_step_ahead", "pearson", "leave_one_out", "deviance")
_COLUMNS = ("source", "time", "variable", "observed", "predicted", "residual", "state", "state_sd", "bin", "sd")


@np.errstate(all="ignore")  # overflow on a trial step is an answer, not an accident
def _unseen_states(fit: Fit, model: BaseModel, cumulative: bool) -> Float[np.ndarray, "2 time variable"]:
    """The mode and sd of each observed state without its datum, and if `cumulative` the later data."""
    dsem, whole = dsem_of(model), dsem_of(fit.model)
    assert dsem is not None and whole is not None
    problem, values = model._problem, values_for(fit, model)
    linked, places = linked_cells(model), dsem._layout.cells
    states = fit._estimate.states[whole._layout.cells]
    start = np.delete(fit._estimate.unknowns, list(mean_places(fit.model).values()))[: problem.start.size]

    result, data = np.full((2, *states.shape), np.nan), dsem._values.copy()
    for row, column in np.argwhere(~np.isnan(data))[::-1]:
        data = data if cumulative else dsem._values.copy()
        data[row, column], place = np.nan, places[row, column]
        changed = masked(problem, dsem, linked, data, (row, column), states)
        # An unknown is the state itself, but for a Gaussian datum, where it is the standardised error.
        near = start.copy()
        near[places] = np.where(standardised(changed, dsem), start[places] * dsem._observations.gaussian, states)
        mode = find_mode(joint_of(changed, values), near)
        if not mode.found:
            # The fit's multipliers answer to data that are now gone, and can mislead the search.
            mode = find_mode(joint_of(changed, values), np.where(changed.dual, 0.0, near))
        if mode.found:
            unit = 1.0 * (np.arange(near.size) == place)
            result[:, row, column] = mode.unknowns[place], np.sqrt(max(mode.system.solve(unit)[place], 0.0))
    return result


def _uncertain_spreads(dsem: DSEM, ahead: bool) -> list[str]:
    """The moderators of variances that are not known when the data that they bear on are predicted."""
    graph, place, observations = dsem._graph, dsem.variables.index, dsem._observations
    given = (observations.gaussian & ~observations.noisy)[~np.isnan(dsem._values).all(axis=1)].all(axis=0)
    # A variable without variance is known if its causes are.
    causes = nx.empty_graph(graph.variables, nx.DiGraph)
    for arrow in graph.paths:
        if arrow.target in graph.exact:
            causes.add_edges_from((name, arrow.target) for name in (arrow.source, arrow.moderator) if name)
    found = set()
    for arrow in graph.moderated:
        if arrow.two_headed and arrow.moderator:
            needed = map(place, {arrow.moderator, *nx.ancestors(causes, arrow.moderator)} - {*graph.exact})
            if any(not given[column] or (ahead and column >= place(arrow.source)) for column in needed):
                found.add(arrow.moderator)
    return sorted(found)


def _deviance(dsem: DSEM, coefficients: Coefficients, means: Cells) -> Cells:
    result = np.full(means.shape, np.nan)
    for column, values in enumerate(dsem._values.T):
        rows = np.flatnonzero(~np.isnan(values))
        deviance = distribution_of(dsem, coefficients, column, rows, means[rows, column]).deviance(values[rows])
        result[rows, column] = np.sign(values[rows] - means[rows, column]) * np.sqrt(deviance)
    return result


def _pearson(dsem: DSEM, coefficients: Coefficients, means: Cells) -> Float[np.ndarray, "2 time variable"]:
    """The residuals, and the sds that they are divided by. A datum that is its state has 0 for both."""
    result = np.zeros((2, *means.shape))
    for column, (values, family) in enumerate(zip(dsem._values.T, dsem._families.values(), strict=True)):
        if not isinstance(family, Fixed):
            rows = np.flatnonzero(~np.isnan(values))
            mean, variance = distribution_of(dsem, coefficients, column, rows, means[rows, column]).moments()
            sd = np.sqrt(variance)
            result[:, rows, column] = (values[rows] - mean) / np.where(sd > 0, sd, np.inf), sd
    return result


def _of_dsem(fit: Fit, dsem: DSEM, kind: str, rng: np.random.Generator) -> pd.DataFrame:
    coefficients, seen = coefficients_at(dsem, estimates(fit)), ~np.isnan(dsem._values)

    if kind in ("deviance", "pearson"):
        states, sds = fit._estimate.states[dsem._layout.cells], np.full(seen.shape, np.nan)
    else:
        ahead = kind == "one_step_ahead"
        if uncertain := _uncertain_spreads(dsem, ahead):
            warnings.warn(
                f"These residuals take the variance moderator {listed(uncertain)} at its likeliest value and leave out "
                "its uncertainty, so they can be too wide even if the model is right. Compare them with the residuals "
                "of data from sceam.simulate(fit), and not with a standard normal.",
                stacklevel=3,
            )
        states, sds = _unseen_states(fit, with_plain_means(dsem if ahead else fit.model), ahead)
    with np.errstate(over="ignore", invalid="ignore"):
        means = np.column_stack([f.mean(x, np) for f, x in zip(dsem._families.values(), states.T, strict=True)])
    noise = np.full(seen.shape, np.nan)
    if kind == "deviance":
        values = _deviance(dsem, coefficients, means)
    elif kind == "pearson":
        values, noise = _pearson(dsem, coefficients, means)
    else:
        values, uniform = np.full(seen.shape, np.nan), rng.random(seen.shape)
        for cell in map(tuple, np.argwhere(np.isfinite(states))):
            values[cell] = quantile_residual(dsem, coefficients, cell, states[cell], sds[cell], uniform[cell])

    rows, columns = np.nonzero(seen)
    return pd.DataFrame(
        {
            "source": "dsem",
            "time": dsem.times[rows],
            "variable": np.array(dsem.variables)[columns],
            "observed": dsem._values[seen],
            "predicted": means[seen],
            "residual": values[seen],
            "state": states[seen],
            "state_sd": sds[seen],
            "bin": pd.array([pd.NA] * rows.size, dtype="Int64"),
            "sd": noise[seen],
        }
    )


def _of_assessment(fit: Fit, model: Coupled, kind: str, rng: np.random.Generator) -> list[pd.DataFrame]:
    parts = fitted(fit, model)
    if kind != "pearson" and (unknown := [part.name for part in parts if type(part.distribution) not in STEPS]):
        reason = (
            f"The assessment has no one-step-ahead residuals, since the distribution of {listed(unknown)} is not one "
            "of sceam.distributions. Use kind='pearson', for which it needs a method `moments`."
        )
        if not model.dsem:
            raise InputError(reason)
        warnings.warn(reason, stacklevel=3)
        return []
    if not parts:
        return []
    tables = list(map(pearson, parts)) if kind == "pearson" else one_step_ahead(fit, model, parts, rng)
    return [pd.concat(tables).sort_values("time", kind="stable")]


def residuals(fit: Fit, kind: str = "one_step_ahead", *, seed: int = 0) -> pd.DataFrame:
    """A residual for each observation, at the estimated parameters and means.

    The DSEM's rows (source "dsem") come first: through time, and within a time through the columns in the order of
    the data. For the first two kinds an assessment's follow (source "assessment"): through the years, within a year
    in the order in which `predict` names them, and within a composition by bin.

    Each has source, time, variable, observed, predicted, residual, the state behind the prediction with its
    state_sd, a `bin` that counts from 1, and the `sd` by which a Pearson residual is divided.

    Args:
        fit: The result of `sceam.fit`.
        kind: "one_step_ahead" predicts each observation from the rows before it, and a composition's last bin, which
            follows from the others, has none. "pearson" is the difference from the fitted mean, in sds. "leave_one_out"
            predicts each of the DSEM's from all other data, an assessment's included. The first and this give standard
            normal quantiles, which for the first are also independent if the model is right. They are exact for linear
            Gaussian models, and otherwise take the state to be normal, which makes them too wide under an uncertain
            variance moderator: a warning says so. "deviance" is the signed root of the DSEM's unit deviance at the
            fitted state, not divided by the dispersion.
        seed: For the random part of the quantile of a count, a presence or a Tweedie zero.

    Example:
        sceam.residuals(fit, "one_step_ahead", seed=1).groupby("variable")["residual"].std()
    """
    if not isinstance(kind, str) or kind not in _KINDS:
        raise InputError(f"There are no residuals of the kind {kind!r}. {suggest(kind, _KINDS)}")
    rng = np.random.default_rng(check_count("seed", seed, 0))
    check_fit(fit, "residuals")
    dsem = dsem_of(fit.model)
    parts = [_of_dsem(fit, dsem, kind, rng)] if dsem else []
    if isinstance(fit.model, Coupled) and kind in _KINDS[:2]:
        parts += _of_assessment(fit, fit.model, kind, rng)
    if not parts:
        raise InputError(
            f"This fit has no DSEM, and no assessment's data with residuals of the kind {kind!r}. An Assessment has "
            "'one_step_ahead' and 'pearson' ones; a Model does not say which of its terms are data."
        )
    table = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True).reindex(columns=_COLUMNS)
    if len(failed := table[table["residual"].isna()]):
        cells = listed(f"{name} at {time}" for name, time in zip(failed["variable"], failed["time"], strict=True))
        reason = "without those data the states have no mode, or no variance"
        reason = "their distribution has no method `moments`, or no variance" if kind == "pearson" else reason
        warnings.warn(f"The residuals of {cells} are NaN: {reason}.", ConvergenceWarning, stacklevel=2)
    return table
