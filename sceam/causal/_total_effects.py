"""Direct, indirect and total effects, with their standard errors."""

import itertools
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .._arguments import check_choice, check_product
from .._errors import InputError, listed
from .._limits import MOST_ROWS
from ..dsem._dsem import DSEM
from ..dsem._effects import Effects, Paths, Push, margins, settle
from ..fitting._fit_arguments import Names, check_fit, columns_of, fitted_dsem, rows_of
from ..fitting._loaded import Detached
from ..fitting._result import Fit
from ._effect_inputs import Unknowns

_PARTS = ("direct", "indirect", "total")
_STEP = 1e-30  # a complex step subtracts nothing, so it can be far below rounding

Result = tuple[Effects, Effects]  # estimates and standard errors


def total_effects(
    fit: Fit,
    *,
    source: Names = None,
    target: Names = None,
    max_lag: int | None = None,
    kind: str = "pulse",
    times: Any = None,
    at: Mapping[str, float] | None = None,
) -> pd.DataFrame:
    """How far each target moves for a unit push on each source, lag by lag, on the scale of the states.

    With moderated paths the effects are local derivatives, so say where to take them: `times` or `at`.

    Args:
        fit: The result of `sceam.fit`.
        source: The variable that is pushed, or several; by default all.
        target: The variable that responds, or several; by default all.
        max_lag: The last lag; by default 3, or the graph's longest. If the graph has a negative lag, the table starts
            at `-max_lag`.
        kind: A "pulse" pushes once. A "press" pushes at every time from then on.
        times: The time label of the push, or several. The effects follow the estimated states, whose uncertainty they
            include. Lags that fall outside the model's times are left out.
        at: Steady values by variable, which must settle every moderator. Variables that they drive take the level that
            follows from them; the others sit at their means.

    Returns:
        Columns source, target, lag, direct, indirect and total, each effect followed by its standard error
        (such as total_std_error), and first `time` if `times` is given. A variable's total effect on itself
        includes the push.

    Example:
        sceam.total_effects(fit, source="sst", target="recdev", max_lag=3)
    """
    check_fit(fit, "total_effects")
    check_choice("kind", kind, ("pulse", "press"))
    if isinstance(fit, Detached) and kind == "pulse" and times is None and at is None:
        return fit._saved_effects(source, target, max_lag)
    dsem = fitted_dsem(fit, "total_effects")
    unknowns = Unknowns(fit, dsem)
    sources, targets = columns_of(dsem.variables, "source", source), columns_of(dsem.variables, "target", target)
    push = Push(sources, _lags(unknowns.paths, max_lag), kind == "press")
    rows = [] if times is None else rows_of(dsem, times)
    lags = len(push.lags) if times is None else min(len(push.lags), 2 * len(dsem._times))
    sides = {"sources": len(sources), "variables": len(dsem.variables), "lags": lags}
    check_product(MOST_ROWS, **sides, times=max(len(rows), 1))
    check_product(**sides, parts=3, coefficients=unknowns.used(range(0)).size)

    def table(result: Result, lags: list[int]) -> pd.DataFrame:
        names = np.array(dsem.variables)
        index = pd.MultiIndex.from_product([names[sources], names[targets], lags], names=["source", "target", "lag"])
        columns = {
            part + suffix: values[place][:, targets].ravel() + 0.0  # no negative zeros
            for place, part in enumerate(_PARTS)
            for suffix, values in zip(("", "_std_error"), result, strict=True)
        }
        return pd.DataFrame(columns, index=index).reset_index()

    if times is None:
        return table(_steadily(dsem, unknowns, push, {} if at is None else at), list(push.lags))
    if at is not None:
        raise InputError("Give `times` or `at`, not both: at a time, the moderators have their estimated values.")
    tables = [
        table(result, [lag for lag in push.lags if 0 <= row + lag < len(dsem._times)])
        for row, result in zip(rows, _at_times(unknowns, push, rows), strict=True)
    ]
    return pd.concat(tables, keys=dsem.times[rows], names=["time"]).reset_index(0).reset_index(drop=True)


def _lags(paths: Paths, last: int | None) -> range:
    if last is None:
        last = int(np.abs(paths.lag).max(initial=3))
    if isinstance(last, bool) or not isinstance(last, numbers.Integral) or not 0 <= last <= 10_000:
        raise InputError(f"`max_lag` is a whole number from 0 to 10,000, not {last!r}.")
    return range(-int(last) if (paths.lag < 0).any() else 0, int(last) + 1)


def _steadily(dsem: DSEM, unknowns: Unknowns, push: Push, at: Mapping[str, float]) -> Result:
    stated, following = _steady_plan(dsem, unknowns.paths, at)

    def effects(vector: np.ndarray, margin: int) -> Effects:
        paths, mu, _ = unknowns.unpack(vector)
        levels = settle(paths, mu, stated, following)
        if following and np.isnan(levels).any():
            raise InputError(
                f"With `at` as given, {listed(dsem.variables[k] for k in following)} would not settle at a "
                "steady level. Add values for them to `at`, or use `times`."
            )
        return push.follow_steadily(paths, mu, levels, margin)

    used = unknowns.used(range(0))
    margin = _wide_enough(effects, unknowns)
    return _with_errors(effects, margin, unknowns.vector, used, unknowns.covariance(used))


def _steady_plan(dsem: DSEM, paths: Paths, at: Mapping[str, float]) -> tuple[dict[int, float], list[int]]:
    """The stated levels, and the variables that move with them and matter to a moderated path."""
    if not isinstance(at, Mapping) or not all(
        isinstance(value, numbers.Real) and math.isfinite(value) for value in at.values()
    ):
        raise InputError("`at` takes one finite number for each variable, as in at={'temperature': 8.5}.")
    stated = dict(zip(columns_of(dsem.variables, "at", at) if at else [], map(float, at.values()), strict=True))
    graph, moderated = nx.empty_graph(len(dsem.variables), nx.DiGraph), paths.moderator >= 0
    graph.add_edges_from((a, b) for a, b in zip(paths.source, paths.target, strict=True) if b not in stated)
    moved = set().union(*(nx.descendants(graph, column) for column in stated))
    if unknown := [dsem.variables[k] for k in sorted({*paths.moderator[moderated]} - moved - {*stated})]:
        raise InputError(
            f"The effects depend on the moderator {listed(unknown)}. Take them at a time, as in "
            f"times={dsem.times[len(dsem.times) // 2]}, or at a value, as in at={{{unknown[0]!r}: 1.0}}."
        )
    pairs = zip(paths.moderator, paths.target, strict=True)
    graph.add_edges_from((a, b) for a, b in pairs if a >= 0 and b not in stated)
    factors = {*paths.moderator[moderated], *paths.source[moderated]}
    return stated, sorted(moved & factors.union(*(nx.ancestors(graph, column) for column in factors)))


def _at_times(unknowns: Unknowns, push: Push, rows: list[int]) -> list[Result]:
    reach, plans = int(np.abs(unknowns.paths.lag).max(initial=0)), []
    for row in rows:

        def effects(vector: np.ndarray, margin: int, row: int = row) -> Effects:
            return push.follow(*unknowns.unpack(vector), row, margin)

        margin = _wide_enough(effects, unknowns)
        plans.append((effects, margin, unknowns.used(push.window(row, margin + reach, unknowns.steps))))
    every = np.unique(np.concatenate([used for *_, used in plans]))
    covariance = unknowns.covariance(every)
    return [
        _with_errors(effects, margin, unknowns.vector, used, covariance[np.ix_(*[every.searchsorted(used)] * 2)])
        for effects, margin, used in plans
    ]


@np.errstate(all="ignore")
def _wide_enough(effects: Callable[[np.ndarray, int], Effects], unknowns: Unknowns) -> int:
    """A margin beyond which the effects no longer change."""
    widths = margins(unknowns.paths)
    if len(widths) == 1:
        return widths[0]
    trials = ((width, effects(unknowns.vector, width)) for width in widths)
    for (_, narrow), (width, wide) in itertools.pairwise(trials):
        if np.isfinite(wide).all() and np.allclose(narrow, wide, rtol=1e-10, atol=1e-13 * np.abs(wide).max()):
            return width
    raise InputError(
        "The effects do not die away along the loops with negative lags, so they have no limit over endless "
        "time. Take them within the model's own times, with `times`."
    )


def _with_errors(
    effects: Callable[[np.ndarray, int], Effects],
    margin: int,
    vector: Float[np.ndarray, " unknown"],
    used: Int[np.ndarray, " used"],
    covariance: Float[np.ndarray, "used used"],
) -> Result:
    """The delta method."""
    estimate = effects(vector, margin)
    slopes = np.zeros((*estimate.shape, used.size))
    for column, place in enumerate(used):
        moved = vector.astype(complex)
        moved[place] += 1j * _STEP
        slopes[..., column] = effects(moved, margin).imag / _STEP
    return estimate, np.sqrt(np.maximum(np.sum(slopes @ covariance * slopes, axis=-1), 0.0))
