"""A DSEM run on beyond its data."""

import numpy as np
import pandas as pd

from .._errors import InputError, listed
from ..dsem._coefficients import coefficients_at, innovation_covariances
from ..dsem._dsem import DSEM
from ..dsem._effects import paths_of
from ..dsem._graph import is_deviation
from ..dsem._masking import idle_cells
from ..dsem._recursion import Cells, Mask, Recursion
from ..fitting._at_estimates import linked_cells
from ..fitting._result import Fit
from ..fitting._tables import times_with_data
from ..laplace.terms._parameter_table import Vector
from ..linalg._square_roots import signed_roots
from ._variance_propagation import state_variances


def extended(times: pd.Index, size: int) -> pd.Index:
    step = times[1] - times[0] if len(times) > 1 else 1
    more = [times[-1] + step * count for count in range(1, size - len(times) + 1)]
    return times.append(pd.Index(more, dtype=times.dtype)) if more else times


class FutureGraph:
    """The DSEM over its own times and the forecast's. Cells are generated from the last time with data onwards."""

    def __init__(self, fit: Fit, dsem: DSEM, steps: int) -> None:
        if leads := [arrow.path for arrow in dsem._graph.paths if arrow.lag < 0]:
            raise InputError(f"{listed(leads)} has a negative lag, so the future is a cause. Forecast without it.")
        self.dsem, self.origin = dsem, int(dsem.times.get_loc(times_with_data(fit.model)[-1]))
        self.times = extended(dsem.times, self.origin + 1 + steps)
        informed = np.zeros((len(self.times), len(dsem.variables)), dtype=bool)
        informed[: len(dsem.times)] = linked_cells(fit.model) | ~np.isnan(dsem._values)
        self.open = idle_cells(dsem, informed)
        # A stationary start ties the first innovations together, so those stay as the fit has them.
        lag = max(dsem._graph.lags)
        self.open[: max(self.origin, min(lag if dsem._stationary else 1, len(dsem.times)))] = False
        self.window = slice(max(self.origin - lag, 0), None)
        self._names = [*fit.model._table.labels, *dsem._integrated]

    def recursion(self, given: Cells) -> tuple[Recursion, Mask]:
        solved = (self.open & np.isnan(given))[self.window]
        return Recursion(self.dsem._graph, solved, self.dsem._process.log_moderators), solved

    def complete(self, values: Vector, known: Cells, noise: Cells, recursion: Recursion, solved: Mask) -> Cells:
        """Fill the solved cells of the window, given the parameters (integrated means last) and the other cells."""
        process = self.dsem._process
        coefficients = coefficients_at(self.dsem, dict(zip(self._names, values, strict=True)))
        innovations = noise @ np.asarray(coefficients.gamma)
        if process.constant_variance:
            variances = innovation_covariances(process, coefficients, np.zeros(known.shape))[0][self.window]
            if not np.isfinite(variances).all():
                return known * np.nan
            innovations = np.einsum("tij,tj->ti", signed_roots(variances)[0], noise)
        given = np.where(solved, innovations, known[self.window] - np.asarray(coefficients.mu))
        cells = known.copy()
        cells[self.window] = np.where(solved, recursion.solve(coefficients, given, noise), known[self.window])
        return cells

    def variances(self, values: Vector, cells: Cells, solved: Mask) -> Cells:
        """What the innovations of the solved cells add to each cell of the window, by the delta method."""
        graph, process, params = self.dsem._graph, self.dsem._process, dict(zip(self._names, values, strict=True))
        coefficients, states, place = coefficients_at(self.dsem, params), cells[self.window], graph.variables.index
        loadings = np.broadcast_to(np.asarray(coefficients.gamma).T, (*states.shape, states.shape[1]))
        if process.constant_variance:
            variances = innovation_covariances(process, coefficients, np.zeros(cells.shape))[0][self.window]
            if not np.isfinite(variances).all():
                return states * np.nan
            loadings = signed_roots(variances)[0]
        for number, arrow in enumerate(arrow for arrow in graph.moderated if arrow.two_headed):
            size, loadings = states[:, place(str(arrow.moderator))], loadings if number else loadings.copy()
            logged = process.log_moderators and is_deviation(arrow)
            loadings[:, place(arrow.source), place(arrow.target)] += np.exp(size) if logged else size
        return state_variances(paths_of(graph, params), np.asarray(coefficients.mu), states, solved, loadings)
