"""Where each variable's variance comes from."""

import itertools
from typing import Any

import jax
import networkx as nx
import numpy as np
import pandas as pd
from jaxtyping import Float

from .._arguments import check_flags, check_product
from .._errors import InputError, listed
from ..dsem import _implied_variances
from ..dsem._dsem import DSEM
from ..dsem._effects import path_matrix, paths_of, variance_parts
from ..dsem._graph import Graph, is_absent
from ..fitting._fit_arguments import Names, check_fit, columns_of, fitted_dsem, rows_of
from ..fitting._result import Fit


def variance_partition(
    fit: Fit, target: Names = None, *, times: Any = None, given_moderators: bool = False
) -> pd.DataFrame:
    """Split the variance that the fitted graph implies for a variable by the innovations it comes from.

    Two variables whose innovations covary have a further part, such as "A <-> B", which may be negative.
    The shares then sum to 1. The variance is that of the states, without measurement error, and not given
    the data.

    Args:
        fit: The result of `sceam.fit`.
        target: One variable or several; by default all.
        times: One time label or several. By default the last, which is nearest to the long run; with negative lags, the
            middle one.
        given_moderators: Take the moderators as known, at their estimated states. A moderated target needs this, and
            its variance then leaves out theirs. A moderator that shares a cause with the target, as in a polynomial, is
            always refused.

    Returns:
        Columns time, target, source, variance and share.

    Example:
        sceam.variance_partition(fit, "recdev")
    """
    check_fit(fit, "variance_partition")
    dsem = fitted_dsem(fit, "variance_partition")
    index, parts, _ = _parts(fit, dsem, target, times, given_moderators)
    names, loads = dsem.variables, _loadings(dsem._graph)
    sources = {name: parts[:, k, k] for k, name in enumerate(names)}
    for (i, first), (j, second) in itertools.combinations(enumerate(names), 2):
        if loads[first] & loads[second]:
            sources[f"{first} <-> {second}"] = 2 * parts[:, i, j]
    variances = np.column_stack(list(sources.values()))
    table = index.repeat(len(sources)).to_frame(index=False)
    return table.assign(
        source=list(sources) * len(index),
        variance=variances.ravel() + 0.0,
        share=_ratio(variances, variances.sum(axis=1, keepdims=True)).ravel() + 0.0,
    )


def variance_explained(
    fit: Fit, target: Names = None, *, times: Any = None, given_moderators: bool = False
) -> pd.DataFrame:
    """How much of each variable's variance its arrows explain.

    Args:
        fit: The result of `sceam.fit`.
        target: One variable or several; by default all.
        times: One time label or several, with the default of `variance_partition`.
        given_moderators: Take the moderators as known, as in `variance_partition`.

    Returns:
        Columns time, target, variance, innovation_variance, `explained` (1 less the ratio of those two: the
        R² of all arrows into the target, its own past included) and `explained_by_others` (1 less the share
        of its own innovations, past and present). Covariances and loops can make either negative.

    Example:
        sceam.variance_explained(fit, "recdev")
    """
    check_fit(fit, "variance_explained")
    dsem = fitted_dsem(fit, "variance_explained")
    index, parts, innovation = _parts(fit, dsem, target, times, given_moderators)
    table, variance = index.to_frame(index=False), parts.sum(axis=(1, 2))
    own = [dsem.variables.index(name) for name in table["target"]]
    return table.assign(
        variance=variance,
        innovation_variance=innovation,
        explained=1 - _ratio(innovation, variance),
        explained_by_others=1 - _ratio(parts[np.arange(len(own)), own, own], variance),
    )


def _ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """NaN where there is no variance to share."""
    return part / np.where(whole > 0, whole, np.nan)


def _parts(
    fit: Fit, dsem: DSEM, target: Names, times: Any, given_moderators: bool
) -> tuple[pd.MultiIndex, Float[np.ndarray, "cell variable variable"], Float[np.ndarray, " cell"]]:
    """The cells asked for, the parts of their variances, and the variances of their own innovations."""
    check_flags(given_moderators=given_moderators)
    graph, process, (steps, size) = dsem._graph, dsem._process, dsem._values.shape
    params, states = fit.params, fit._estimate.states[dsem._layout.cells]
    paths, columns = paths_of(graph, params), columns_of(dsem.variables, "target", target)
    for column in columns:
        _check_moderators(graph, dsem.variables[column], given_moderators)
    default = steps // 2 if (paths.lag < 0).any() else steps - 1
    rows = [default] if times is None else rows_of(dsem, times)
    check_product(times=len(rows), targets=len(columns), covariances=size**2)

    coefficients = dsem._coefficients(params, fit.random_effects, np)
    variances = np.broadcast_to(process.variances(coefficients, states), (steps, size, size))
    inherited = None
    if (stationary := process.stationary) is not None:
        # What the past hands down is linear in the covariance, so it splits entry by entry too.
        entries = np.eye(size**2).reshape(-1, size, size) * (coefficients.gamma.T @ coefficients.gamma)
        split = jax.vmap(lambda one: _implied_variances.inherited(process.lags, coefficients.paths, one, stationary))
        inherited = np.asarray(split(entries))
        inherited = inherited.reshape(size, size, *inherited.shape[1:])

    cells = list(itertools.product(rows, columns))
    matrix = path_matrix(paths, paths.slopes(states), size)
    parts = variance_parts(matrix, variances, inherited, [row * size + column for row, column in cells])
    index = pd.MultiIndex.from_product(
        [dsem.times[rows], [dsem.variables[column] for column in columns]], names=["time", "target"]
    )
    return index, parts, np.array([variances[row, column, column] for row, column in cells])


def _loadings(graph: Graph) -> dict[str, set[str]]:
    """The independent shocks, a row of G each, that make up each variable's innovation."""
    arrows = [arrow for arrow in graph.arrows if arrow.two_headed and not is_absent(arrow)]
    return {name: {arrow.target for arrow in arrows if arrow.source == name} for name in graph.variables}


def _check_moderators(graph: Graph, target: str, given: bool) -> None:
    """Refuse moderators unless they are given and share no cause with the target, which is then linear."""
    causes, loads = nx.empty_graph(graph.variables, nx.DiGraph), _loadings(graph)
    causes.add_edges_from((arrow.source, arrow.target) for arrow in graph.paths)
    upstream = {target, *nx.ancestors(causes, target)}
    moderating = [(str(a.moderator), a.source if a.two_headed else a.target) for a in graph.moderated]
    moderators = sorted({moderator for moderator, moderated in moderating if moderated in upstream})
    causes.add_edges_from(moderating)
    shocks = set().union(*(loads[name] for name in upstream))
    for moderator in moderators:
        if any(loads[name] & shocks for name in {moderator, *nx.ancestors(causes, moderator)}):
            raise InputError(
                f"The variance of {target!r} does not split into parts: its moderator {moderator!r} "
                "shares a cause with it, so it is not linear in the innovations. Choose other targets, or "
                "use sceam.total_effects with `times` or `at`."
            )
    if moderators and not given:
        raise InputError(
            f"The variance of {target!r} depends on the moderator {listed(moderators)}. Pass "
            "given_moderators=True to split the variance that remains once the moderators are known."
        )
