"""The regression that tests one claim of independence."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd
from scipy import special

from .._errors import InputError, listed
from ..dsem._dsem import DSEM
from ..dsem._families import Fixed
from ..dsem._parameters import dispersion_names
from ..dsem.notation._arrows import Arrow
from ..fitting._at_estimates import problem_of
from ..fitting._fit import fit_quietly
from ..fitting._result import Fit
from ._independences import Claim
from ._padded_graphs import padded

_FLOOR = 1e-3  # of a column's sd: a smaller residual sd counts as an exact fit


class Outcome(NamedTuple):
    """The tested slope. `problem` is empty where the test succeeded."""

    estimate: float = math.nan
    std_error: float = math.nan
    log_p: float = math.nan
    problem: str = ""


class Regressions:
    """Each regression is a DSEM over all the columns, so that all share compiled code."""

    def __init__(self, dsem: DSEM, params: Mapping[str, float], claims: Sequence[Claim]) -> None:
        self._dsem = dsem
        self._spare = [Arrow(a, b, False, lag, None, 0.0) for claim in claims for a, b, lag in claim.arrows]
        # A latent column is tested on draws of its states, which have no error.
        data = dsem.data
        self._families = {name: one if data[name].notna().any() else Fixed() for name, one in dsem._families.items()}
        # Without the graph's dynamics, a regression cannot tell measurement error from process variance.
        names = [name for item in self._families.items() for name in dispersion_names(*item)]
        self._held = {name: (float(params[name]),) * 2 for name in names}
        self._slope = "slope"
        while any(name.startswith(self._slope) for name in dsem.variables):  # or it could pass for a moderator
            self._slope += "_"

    def test(self, claim: Claim, data: pd.DataFrame, likelihood_ratio: bool) -> Outcome:
        """Test that the slope on the claim's source is zero."""
        if empty := [name for name in _involved(claim) if data[name].isna().all()]:
            return Outcome(problem=f"There are no data for {listed(empty)}. Use impute='by_test' or 'single'.")
        longest = max(abs(arrow.lag) for arrow in self._spare)
        if longest >= len(data):
            raise InputError(
                f"The tests need a lag of {longest}, but the data have only {len(data)} time steps. "
                "Shorten the graph's longest lag."
            )
        full = self._fit(claim, data, tested=True)
        estimate, error = full.parameters.loc[f"{self._slope}0", ["estimate", "std_error"]]
        if f"V[{claim.target}]" in full._estimate.verdict.at_bounds:
            return Outcome(estimate, problem=f"The regression fits {claim.target} exactly, which leaves no test.")
        if not full.converged:
            return Outcome(estimate, problem=problem_of(full))
        z = estimate / error
        if likelihood_ratio:
            null = self._fit(claim, data, tested=False)
            if not null.converged:
                return Outcome(estimate, error, problem=f"Without the tested arrow: {problem_of(null)}")
            if null.nll < full.nll - 1e-6:
                return Outcome(estimate, error, problem="The regression stopped at a local optimum.")
            z = math.sqrt(2 * max(null.nll - full.nll, 0.0))
        return Outcome(estimate, error, math.log(2) + special.log_ndtr(-abs(z)))

    def _fit(self, claim: Claim, data: pd.DataFrame, tested: bool) -> Fit:
        """Gaps can give an autoregression an optimum for each sign. The better one counts."""
        model = self._model(claim, data, tested, {})
        fit = fit_quietly(model, std_errors=True)
        own = [arrow.name for arrow in model._graph.paths if arrow.source == arrow.target and arrow.name]
        seen = data[claim.target].notna()
        if fit.converged and own and (seen & seen.shift(fill_value=False)).sum() < 0.75 * (seen.sum() - 1):
            starts = {name: -math.copysign(0.5 / len(own), fit.params[name]) for name in own}
            other = fit_quietly(self._model(claim, data, tested, starts), std_errors=False)
            if other.converged and other.nll < fit.nll - 1e-6:
                return fit_quietly(model, std_errors=True, start=other)
        return fit

    def _model(self, claim: Claim, data: pd.DataFrame, tested: bool, starts: Mapping[str, float]) -> DSEM:
        dsem, involved = self._dsem, _involved(claim)
        arrows = [
            Arrow(source, target, False, lag, f"{self._slope}{place}", starts.get(f"{self._slope}{place}"))
            for place, (source, target, lag) in enumerate(claim.arrows)
            if place or tested
        ]
        # The other columns do not bear on the slope. Holding them still spares time and needless failures.
        observed, bounds = [name for name in data if data[name].notna().any()], dict(self._held)
        for name in dsem.variables:
            if name not in involved:
                rough = pd.Series(self._families[name].rough_states(data[name].dropna().to_numpy()))
                arrows.append(Arrow(name, name, True, 0, None, rough.std() if rough.std() > 0 else 1.0))
                if name in observed and not dsem._settings["reml"]:
                    bounds[f"mu[{name}]"] = (rough.mean(),) * 2
        if isinstance(self._families[claim.target], Fixed):
            # An exact fit has a likelihood without bound, which the search would chase for a long time.
            bounds[f"V[{claim.target}]"] = (_FLOOR * (data[claim.target].std(ddof=0) or 1.0), math.inf)
        return DSEM(
            padded(arrows, self._spare),
            data,
            family=self._families,
            estimate_delta0=[name for name in dsem._settings["estimate_delta0"] if name in involved],
            reml=dsem._settings["reml"],
            bounds=bounds,
        )


def _involved(claim: Claim) -> list[str]:
    return list(dict.fromkeys([claim.target, *(source for source, _, _ in claim.arrows)]))
