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


def _as_in_r(model: Coupled, dsem: DSEM, whole: Fit) -> Vector | None:
    """Means at 0 and sds at 1, as in R's dsem, so that hindcasts published with it can be reproduced.

    The assessment's own parameters are first fitted to the peel with the paths held there. The full fit's would let
    the later years choose among the optima.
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
    values = np.where((values > table.lower) & (values < table.upper), values, table.first)
    of_graph = ~np.isin(table.labels, model._population.table.labels)
    if (table.owner[~of_graph] < 0).all():
        return values
    noise = [a.name for a in arrows if a.name and is_deviation(a) and a.source in model.links.values()]
    first = search_from(
        with_table(model, table.holding(of_graph & ~np.isin(table.labels, noise), values)), values, whole
    )
    found = first._estimate.values
    usable = first.converged & ~of_graph & (found > table.lower) & (found < table.upper)
    return np.where(usable & ~np.isin(table.labels, first._estimate.verdict.dead_ends), found, values)


def _starts(model: BaseModel, whole: Fit) -> Iterator[Vector]:
    """R's starts for a coupled model, the declared ones, and then those with random paths."""
    table, dsem = model._table, dsem_of(model)
    if dsem and isinstance(model, Coupled) and (values := _as_in_r(model, dsem, whole)) is not None:
        yield values
    yield table.first
    paths = [arrow for arrow in dsem._graph.arrows if arrow.name and not is_deviation(arrow)] if dsem else []
    rng = np.random.default_rng(0)
    while dsem and paths:
        values, spreads = table.first.copy(), dict(zip(dsem.variables, _moments(dsem)[1], strict=True))
        for arrow in paths:
            size = spreads[arrow.target] / (1.0 if arrow.two_headed else spreads[arrow.source])
            values[table.elements[str(arrow.name)]] += rng.normal(0, size / 2)
        yield values


def refit(model: BaseModel, whole: Fit, std_errors: bool, restarts: int) -> Refit:
    """The best of 1 + `restarts` searches. The full fit's graph knows the future, so it is the last resort."""
    fits: list[Fit] = []
    for values in itertools.islice(_starts(model, whole), 1 + max(restarts, _RESCUES)):
        fits.append(search_from(model, values, whole))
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
