"""The refits of a procedure. Each starts from the last, and sees nothing but its data."""

import dataclasses
import functools
import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._errors import InputError
from ...coupling._coupled import Coupled
from ...fitting._fit import fit_quietly
from ...fitting._result import Fit
from ...laplace._estimate import Estimate
from ...laplace.terms._parameter_table import Table, Vector
from .._basis import Basis
from .._points import Reference
from .._programs import Order, Programs
from .._stock import at_estimates, stock_of
from ._growing import Data, Growing, leading
from ._known import Perceived
from ._sampling import LEAST_F
from ._world import Remade

_PATIENCE = 500  # evaluations. A refit takes tens, and one that crawls along a kink would hold up the study
_SAME = 2e-3  # the relative difference in biomass up to which two searches have found one optimum


class Assessed(NamedTuple):
    """A refit that converged, to the real data and so many further years."""

    steps: int
    estimate: Estimate
    perceived: Perceived


class Failed(Exception):
    """A refit that did not converge."""


def _inherited(earlier: Estimate, table: Table, before: np.ndarray) -> np.ndarray | None:
    """The earlier curvature. A new year's parameter has that of the year before, and no bearing on the others."""
    if earlier.curvature is None:
        return None
    rows = dict(zip(earlier.names, range(len(earlier.names)), strict=True))
    known = np.array([rows.get(name, -1) for name in table.names])
    like = np.array([rows.get(label, -1) for label in table.labels])
    for place in np.flatnonzero(like < 0):
        like[place] = like[before[place]]
    if (like[table.free] < 0).any():
        return None
    curvature = np.where(np.outer(known >= 0, known >= 0), earlier.curvature[np.ix_(known, known)], 0.0)
    np.fill_diagonal(curvature, np.diagonal(earlier.curvature)[like[table.free]])
    return curvature


@dataclasses.dataclass(eq=False)
class Estimator(Remade):
    """`real` is the estimation model's fit to the real data."""

    real: Fit
    steps: int
    basis: Basis
    std_errors: bool
    _opening: Estimate | None = None

    @functools.cached_property
    def growing(self) -> Growing:
        assert isinstance(self.real.model, Coupled)
        return Growing(self.real.model, self.steps)

    @functools.cached_property
    def _held(self) -> Vector:
        """The real fit's estimates, of which each yearly series carries on its last."""
        table, before = self.growing.whole._table, self.growing.before
        values, known = table.start.copy(), leading(self.real.model._table, table)
        values[known] = self.real._estimate.values
        for place in np.setdiff1d(np.flatnonzero(table.owner >= 0), known):
            values[place] = np.clip(values[before[place]], table.lower[place], table.upper[place])
        return values

    @functools.cached_property
    def _reference(self) -> Reference:
        return Reference(self.basis, self.growing.whole, self._at_first[1])

    @functools.cached_property
    def _at_first(self) -> tuple[Coupled, Programs]:
        return self.growing.masked(Data((), (), pd.DataFrame()), self._held, self.std_errors)

    @functools.cached_property
    def first(self) -> Assessed:
        """Of the real data. It must be the ordinary fit, which shows that the years to come have no say in it."""
        (model, programs), real = self._at_first, self.real._estimate
        if self._opening is None:
            table = model._table
            curvature = real.curvature if len(real.names) == len(table.names) else None
            changes = {"labels": table.labels, "names": table.names, "values": self._held, "curvature": curvature}
            start = dataclasses.replace(real, unknowns=model._problem.start.copy(), **changes)  # type: ignore[arg-type]
            self._opening = fit_quietly(model, self.std_errors, Fit(model, start))._estimate
        result = self._assessed(Fit(model, self._opening), programs, Data((), (), pd.DataFrame()))
        ours = result.perceived.stock.series[name := programs.shape.biomass]
        if not (self._opening.verdict.converged and np.allclose(ours, real.derived[name][0][: ours.size], _SAME, 0)):
            raise InputError(
                "The estimation model changes its fit of the real data when `extended` adds years that have no data "
                "yet. Nothing in a year's likelihood may depend on later years, as a mean over all years does, and "
                "each yearly Prior needs its `years`."
            )
        self._reference.check(result.perceived.stock)
        return result

    def _assessed(self, fit: Fit, programs: Programs, data: Data) -> Assessed:
        assert isinstance(fit.model, Coupled)
        steps, years = len(data.catches), fit.model.years.size - self.steps + len(data.catches)
        stock = stock_of(fit.model, programs, at_estimates(fit, self.steps - steps), years - 1)
        errors = {name: errors[:years] for name, (_, errors) in fit._estimate.derived.items() if name in stock.series}

        @functools.cache
        def in_full() -> Fit:
            return fit_quietly(self.growing.plain(data), self.std_errors, fit)

        perceived = Perceived(stock, self._reference.points(stock), stock.ahead(stock.drawn), errors, in_full)
        return Assessed(steps, fit._estimate, perceived)

    def _starts(self, last: Assessed, data: Data) -> Vector:
        """A new year's parameter starts at the year before's, or at the quantity of its name that the step gives."""
        growing, values, stock = self.growing, last.estimate.values.copy(), last.perceived.stock
        elements: Mapping[str, np.ndarray] = growing.whole._table.elements
        for step, deviations in zip(range(last.steps, len(data.catches)), last.perceived.ahead, strict=False):
            new = growing.free_after(step + 1) & ~growing.free_after(step)
            values[new] = values[growing.before[new]]
            stock, quantities = stock.after(deviations, Order(catch=c) if (c := data.catches[step]) else Order(LEAST_F))
            for name in quantities.keys() & elements.keys() if np.isfinite(list(quantities.values())).all() else ():
                values[elements[name][new[elements[name]]]] = quantities[name]
        return values

    def _search(self, model: Coupled, start: Estimate) -> Fit:
        evaluations = itertools.count(1)

        def count(stage: str) -> None:
            if stage.startswith("optimising") and next(evaluations) > _PATIENCE:
                raise Failed(f"The search had not converged after {_PATIENCE} evaluations of the likelihood.")

        if not (fit := fit_quietly(model, self.std_errors, Fit(model, start), count)).converged:
            raise Failed(fit.message)
        return fit

    def after(self, last: Assessed, data: Data) -> Assessed:
        """If the search from the last fit fails, a second starts from the real data's fit."""
        model, programs = self.growing.masked(data, self._held, self.std_errors)
        table, values = model._table, self._starts(last, data)
        curvature = _inherited(last.estimate, table, self.growing.before)
        start = dataclasses.replace(last.estimate, names=table.names, values=values, curvature=curvature)
        try:
            fit = self._search(model, start)
        except Failed:
            values = np.where(self.growing.free_after(0), self._held, values)
            fit = self._search(model, dataclasses.replace(self.first.estimate, values=values, curvature=None))
        return self._assessed(fit, programs, data)
