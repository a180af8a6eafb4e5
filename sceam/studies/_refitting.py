"""The search for a peel's optimum, from starts that know nothing of the years left out."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..dsem._graph import is_deviation
from ..laplace._model import BaseModel
from ..results._fit import Fit
from ..results._fitting import fit_quietly
from ..results._tables import dsem_of

_RESTARTS = 4
_SAME_NLL = 1e-4


class Refit(NamedTuple):
    fit: Fit
    optima: int  # how many different ones the searches found
    warm_start: bool


def _other_starts(first: Fit) -> Iterator[Fit]:
    """The first search's result with its graph begun again: as declared, and then with random paths."""
    estimate, table, dsem = first._estimate, first.model._table, dsem_of(first.model)
    if dsem is None:
        return
    # In the data's own units. A latent column has no spread to go by.
    seen = np.ma.masked_array(dsem._rough_states, np.isnan(dsem._values)).std(axis=0).filled(0.0)
    spreads = dict(zip(dsem.variables, np.where(seen > 0, seen, 1.0), strict=True))
    verdict, rng = dataclasses.replace(estimate.verdict, zero_variances=()), np.random.default_rng(0)
    for number in range(_RESTARTS):
        values = estimate.values.copy()
        for arrow in (arrow for arrow in dsem._graph.arrows if arrow.name):
            place = table.elements[str(arrow.name)]
            size = spreads[arrow.target] / (1.0 if arrow.two_headed else spreads[arrow.source])
            values[place] = table.start[place] + (rng.normal(0, size / 2) if number and not is_deviation(arrow) else 0)
        yield Fit(first.model, dataclasses.replace(estimate, values=values, curvature=None, verdict=verdict))


def refit(model: BaseModel, whole: Fit, std_errors: bool) -> Refit:
    """Fit from the declared starts. The full fit could choose among the optima, so it is only a last resort."""
    fits = [first := fit_quietly(model, False)]
    # A variance at zero is the mark of series too short for the graph, whose likelihood then has several optima.
    if first.zero_variances or not first.converged:
        fits += [fit_quietly(model, False, start) for start in _other_starts(first)]
    warm = not any(one.converged for one in fits)
    fits = [one for one in ([fit_quietly(model, False, whole)] if warm else fits) if one.converged]
    if not fits:
        return Refit(first, 0, False)
    nlls = np.sort([one.nll for one in fits])
    best = next(one for one in fits if one.nll < nlls[0] + _SAME_NLL)
    if std_errors:
        # A start is moved off a variance at zero unless it is not named, and could then reach another optimum.
        verdict = dataclasses.replace(best._estimate.verdict, zero_variances=())
        best = fit_quietly(model, True, Fit(model, dataclasses.replace(best._estimate, verdict=verdict)))
    return Refit(best, 1 + int(np.sum(np.diff(nlls) > _SAME_NLL)), warm)
