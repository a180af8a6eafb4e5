"""The search for a peel's optimum.

With short covariate series the likelihood can have several optima, and the start chooses among them. A search
therefore starts from values that know nothing of the years left out.
"""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...coupling._coupled import Coupled
from ...dsem._dsem import DSEM
from ...dsem._graph import is_deviation
from ...fitting._fit import fit_quietly
from ...fitting._result import Fit
from ...fitting._tables import dsem_of
from ...fitting._variants import SAME_NLL, search_from, with_table
from ...laplace._model import BaseModel
from ...laplace.terms._parameter_table import Vector

_RESCUES = 3  # further searches while none has converged


class Refit(NamedTuple):
    fit: Fit
    optima: int  # how many different ones the searches found
    warm_start: bool


def _moments(dsem: DSEM) -> tuple[np.ndarray, np.ndarray]:
    """The mean and sd of each column, or 0 and 1 without data to go by."""
    seen = np.ma.masked_array(dsem._rough_states, np.isnan(dsem._values))
    spreads = seen.std(axis=0).filled(0.0)
    return seen.mean(axis=0).filled(0.0), np.where(spreads > 0, spreads, 1.0)


def _as_in_r(model: Coupled, dsem: DSEM) -> Vector | None:
    """Means at 0 and sds at 1, as in R's dsem, so that hindcasts published with it can be reproduced.

    None where the units of the data, or a column that moderates, make those poor starts.
    """
    means, spreads = _moments(dsem)
    if dsem._graph.moderated or (np.abs(means) > 10).any() or (np.abs(np.log10(spreads)) > 1).any():
        return None
    arrows, table = dsem._graph.arrows, model._table
    given = {arrow.name for arrow in arrows if arrow.start is not None}
    starts = {a.name: 1.0 if is_deviation(a) else 0.01 for a in arrows if a.name and a.name not in given}
    starts |= {f"mu[{name}]": 0.0 for name in dsem.variables}
    values = np.array([starts.get(name, value) for name, value in zip(table.labels, table.first, strict=True)])
    return np.where((values > table.lower) & (values < table.upper), values, table.first)


def _from_graph_starts(model: Coupled, dsem: DSEM, values: Vector, whole: Fit) -> Fit:
    """The better of two searches in which the graph starts from `values`, and the assessment near its optimum.

    The full fit's estimates would let the later years choose among the optima. So the assessment's starts come from
    the peel itself: first from a fit with the paths held, and then from the search that follows.
    """
    table = model._table
    of_graph = ~np.isin(table.labels, model._population.table.labels)
    if (table.owner[~of_graph] < 0).all():
        return search_from(model, values, whole)

    def after(earlier: Fit) -> Fit:
        found, verdict = earlier._estimate.values, earlier._estimate.verdict
        usable = verdict.converged & ~of_graph & (found > table.lower) & (found < table.upper)
        return search_from(model, np.where(usable & ~np.isin(table.labels, verdict.dead_ends), found, values), whole)

    noise = [a.name for a in dsem._graph.arrows if a.name and is_deviation(a) and a.source in model.links.values()]
    held = with_table(model, table.holding(of_graph & ~np.isin(table.labels, noise), values))
    first = after(search_from(held, values, whole))
    if not (first.converged and any(arrow.name for arrow in dsem._graph.paths)):
        return first
    second = after(first)
    return second if second.converged and second.nll < first.nll - SAME_NLL else first


def _searches(model: BaseModel, whole: Fit) -> Iterator[Fit]:
    """From R's starts for a coupled model, from the declared ones, and then from those with random paths."""
    table, dsem = model._table, dsem_of(model)
    if dsem and isinstance(model, Coupled) and (values := _as_in_r(model, dsem)) is not None:
        yield _from_graph_starts(model, dsem, values, whole)
    yield search_from(model, table.first, whole)
    paths = [arrow for arrow in dsem._graph.arrows if arrow.name and not is_deviation(arrow)] if dsem else []
    rng = np.random.default_rng(0)
    while dsem and paths:
        values, spreads = table.first.copy(), dict(zip(dsem.variables, _moments(dsem)[1], strict=True))
        for arrow in paths:
            size = spreads[arrow.target] / (1.0 if arrow.two_headed else spreads[arrow.source])
            values[table.elements[str(arrow.name)]] += rng.normal(0, size / 2)
        yield search_from(model, values, whole)


def refit(model: BaseModel, whole: Fit, std_errors: bool, restarts: int) -> Refit:
    """The best of 1 + `restarts` searches. The full fit's graph knows the future, so it is the last resort."""
    fits: list[Fit] = []
    for searched in itertools.islice(_searches(model, whole), 1 + max(restarts, _RESCUES)):
        fits.append(searched)
        if len(fits) > restarts and any(one.converged for one in fits):
            break
    warm = not any(one.converged for one in fits)
    found = [one for one in ([fit_quietly(model, False, whole)] if warm else fits) if one.converged]
    if not found:
        return Refit(fits[0], 0, False)
    nlls = np.sort([one.nll for one in found])
    best = next(one for one in found if one.nll < nlls[0] + SAME_NLL)
    if std_errors:
        # Unless its variances at zero go unnamed, a start is moved off them and could reach another optimum.
        verdict = best._estimate.verdict.unremarked()
        best = fit_quietly(model, True, Fit(model, dataclasses.replace(best._estimate, verdict=verdict)))
    return Refit(best, 1 + int(np.sum(np.diff(nlls) > SAME_NLL)), warm)
