"""A fit's stock with its errors, by draws or by the delta method."""

import numbers
from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Float

from .._arguments import check_number
from .._errors import InputError
from ..coupling._coupled import Coupled
from ..coupling._targets import HEADING
from ..diagnostics.peels._retrospective import Retrospective
from ..fitting._at_estimates import has_errors
from ..fitting._result import Fit
from ..forecasting._scenarios import given_cells
from ..forecasting._sources import Noise, Sources
from ..laplace.uncertainty._curvature import STEP
from ._basis import Basis, checked_basis
from ._points import Reference
from ._stock import Stock, at_estimates, programs_of, stock_of

Rho = Retrospective | float | tuple[float, float] | None
Values = Float[np.ndarray, " value"]


class Uncertain:
    """What reference points, status and catch options all start from.

    Attributes:
        known: Whether it has what errors need.
        factors: By which Mohn's rho multiplies the last year's fish and F.
    """

    def __init__(
        self, fit: Fit, function: str, basis: Basis | None, steps: int = 1, rho: Rho = None, parameters: bool = True
    ) -> None:
        self.fit, basis, self.programs = fit, checked_basis(basis), programs_of(fit, function)
        assert isinstance(fit.model, Coupled)
        self.model, self.shape, self.known = fit.model, self.programs.shape, has_errors(fit) or not parameters
        self.reference, self.factors = Reference(basis, self.model, self.programs), self._factors(rho)
        self.reference.check(stock_of(self.model, self.programs, at_estimates(fit)))
        self.sources = Sources(fit, steps, parameters and self.known, self.reference.reads_past_cells)

    def _factors(self, rho: Rho) -> tuple[float, float]:
        if isinstance(rho, Retrospective):
            if not rho.converged:
                raise InputError("Not all peels converged, so their Mohn's rho is not to be used. Give it as a number.")
            rho = tuple(rho.mohns_rho["rho"].get(name, np.nan) for name in (self.shape.biomass, self.shape.f))
        pair = (rho or 0.0, 0.0) if isinstance(rho, numbers.Real | None) else rho
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError("`rho` takes the result of sceam.retrospective, or Mohn's rho of the biomass and of F.")
        of_biomass, of_f = (1 / (1 + check_number("rho", one, -0.99)) for one in pair)
        return of_biomass, of_f

    def under(self, given: pd.DataFrame | None = None, calm: bool = False) -> Callable[[Noise], Stock]:
        """The function from noise to the stock after its data."""
        drawn = self.sources.given(given_cells(self.sources.graph, given, self.sources.times[-1]))
        return lambda noise: stock_of(self.model, self.programs, drawn(noise), calm=calm).scaled(*self.factors)

    @np.errstate(all="ignore")
    def linearised(
        self, function: Callable[[Noise], Values], count: int
    ) -> tuple[Values, Float[np.ndarray, "source value"]]:
        """A function's values at the estimates, and its slopes in the first `count` sources."""
        values, size = function(np.zeros(self.sources.size)), self.sources.size
        if not self.known:
            return values, np.full((1, values.size), np.nan)
        steps = (STEP * (np.arange(size) == source) for source in range(count))
        slopes = [(function(step) - function(-step)) / (2 * STEP) for step in steps]
        return values, np.reshape(slopes, (count, values.size))

    def message(self, *lines: str) -> str:
        """Any reason to distrust the fit, then the lines, and then what they rest on."""
        fit, years = self.fit, self.programs.runner.years
        own = [line for line in fit.message.splitlines() if not line.startswith(HEADING)]
        own = [] if fit.converged and len(own) == 1 else own
        biomass, f = (1 / factor - 1 for factor in self.factors)
        adjusted = f"{years[-1]} is adjusted by a Mohn's rho of {biomass:.3g} for the biomass and {f:.3g} for F."
        notes = [adjusted * (self.factors != (1, 1)), "The fit has no standard errors." * (not self.known)]
        return "\n".join(filter(None, [*own, *lines, self.reference.in_words(years), *notes]))
