"""The d-separation test: do the data show dependences that the graph rules out?"""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from .._arguments import check_choice, check_count, check_flags
from .._errors import ConvergenceWarning, InputError
from ..coupling._coupled import Coupled
from ..dsem._dsem import DSEM
from ..fitting._fit_arguments import check_fit, fitted_dsem
from ..fitting._result import Fit
from ..fitting._saveable import Saveable
from ..fitting._tables import as_text
from ..running._progress import counted
from ..simulation._drawing import Simulator
from ._adjustment import at_lag
from ._claim_regressions import Outcome, Regressions
from ._independences import independence_claims


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class DSeparation(Saveable):
    """The result of `sceam.d_separation`.

    Attributes:
        fisher_c: -2 times the sum of the log p-values of the tests that succeeded.
        df: Twice the number of those tests.
        p_value: Small when the data contradict the graph. NaN when nothing could be tested.
        cic: `fisher_c` plus twice the number of parameters. NaN if a test failed, since a shorter sum would
            flatter the graph.
        n_failed: The number of tests that failed, and were left out.
        message: What went wrong, if anything did.
    """

    _kind = "d-separation test"

    fisher_c: float
    df: int
    p_value: float
    cic: float
    n_failed: int
    message: str
    _tests: pd.DataFrame

    @property
    def tests(self) -> pd.DataFrame:
        """Each claim: source, target, lag, given, estimate, std_error, p_value, converged and message."""
        return self._tests.copy()

    def _heading(self) -> str:
        outcome = (
            f"Fisher's C {self.fisher_c:.2f} on {self.df} df, p = {self.p_value:.3g}, CIC {self.cic:.2f}. "
            "A small p is evidence against the graph."
        )
        if self._tests.empty:
            outcome = "The graph claims no independence, so there is nothing to test."
        return "\n\n".join(filter(None, [self.message, outcome]))

    def __repr__(self) -> str:
        tests = self.tests
        if tests.empty:
            return self._heading()
        tests["given"] = [", ".join(at_lag(*member) for member in given) for given in tests["given"]]
        tests[""] = np.where(tests["converged"], "", "FAILED")
        shown = tests.sort_values("p_value").drop(columns=["converged", "message"])
        return f"{self._heading()}\n\n{as_text(shown, index=False)}"


def d_separation(
    fit: Fit, *, impute: str = "by_test", test: str = "wald", seed: int = 0, progress: bool | None = None
) -> DSeparation:
    """Test each independence that the graph implies by a regression, and combine the p-values as Fisher's C.

    A regression that fails is flagged, left out of C and reported in a `ConvergenceWarning`. A latent variable
    without variance follows from its causes, and is the subject of no test.

    Args:
        fit: The result of `sceam.fit`.
        impute: "by_test" draws new data for each test, gaps included, given the fit. "single" draws once. "none" keeps
            the data as they are, but for a coupled fit's linked columns, which it draws once. Draws come from the graph
            under test, so many gaps make the test lenient.
        test: "wald" or "likelihood_ratio", which takes two fits for each claim.
        seed: For the draws.
        progress: Whether to show progress. By default a long run does so on a terminal.

    Example:
        sceam.d_separation(fit, seed=1).p_value
    """
    check_fit(fit, "d_separation")
    check_flags(progress=progress)
    check_choice("impute", impute, ("by_test", "single", "none"))
    check_choice("test", test, ("wald", "likelihood_ratio"))
    dsem, seed = fitted_dsem(fit, "d_separation"), check_count("seed", int(seed) if isinstance(seed, bool) else seed, 0)
    # A claim is given the parents of both its ends, which leave nothing of a latent variable without variance.
    determined = {name for name in dsem._graph.exact if dsem.data[name].isna().all()}
    claims = independence_claims(dsem._graph.arrows, dsem.variables)
    claims = [claim for claim in claims if not determined & {claim.source, claim.target}]
    regressions, tables = Regressions(dsem, fit.params, claims), _tables(fit, dsem, impute, seed)
    outcomes = [
        regressions.test(claim, next(tables), test == "likelihood_ratio")
        for claim in counted(claims, "d-separation", progress)
    ]

    results = pd.DataFrame(outcomes, columns=Outcome._fields)
    sound = (results["problem"] == "").to_numpy(dtype=bool)
    # Sums of logs keep C finite where a p-value itself would round to 0.
    log_p = np.where(sound & fit.converged, results["log_p"].to_numpy(dtype=float), np.nan)
    tests = pd.DataFrame(map(dataclasses.astuple, claims), columns=["source", "target", "lag", "given"]).assign(
        estimate=results["estimate"],
        std_error=results["std_error"],
        p_value=np.exp(log_p),
        converged=sound,
        message=results["problem"],
    )
    failed, df = int(np.sum(~sound)), 2 * int(sound.sum())
    fisher_c = float(np.sum(-2 * log_p[sound])) if fit.converged and (df or not failed) else math.nan
    messages = [] if fit.converged else [fit.message]
    if failed:
        messages.append(
            f"{failed} of {len(claims)} tests FAILED. C and p leave them out, and there is no CIC. The "
            "reasons are in .tests['message']."
        )
        warnings.warn(messages[-1], ConvergenceWarning, stacklevel=2)
    return DSeparation(
        fisher_c=fisher_c,
        df=df,
        p_value=float(special.chdtrc(df, fisher_c)) if df else math.nan,
        cic=math.nan if failed else fisher_c + 2 * fit.n_fixed,
        n_failed=failed,
        message="\n".join(messages),
        _tests=tests,
        _labels=fit._labels,
    )


def _tables(fit: Fit, dsem: DSEM, impute: str, seed: int) -> Iterator[pd.DataFrame]:
    """The data for one test after another."""
    data, model = dsem.data, fit.model
    linked = list(dict.fromkeys(model.links.values())) if isinstance(model, Coupled) else []
    informed = data.notna().any(axis=1)
    if isinstance(model, Coupled):
        informed |= data.index.isin(model._population.years)
    if not informed.any():
        raise InputError("The DSEM has no data, so there is nothing to test its graph against. Give it some.")
    if impute == "none":
        drawn = [name for name in linked if data[name].isna().any()]
    else:
        drawn = [] if dsem._observations.gaussian.all() and not dsem._observations.noisy.any() else list(data)
    if not drawn:
        return itertools.repeat(data)
    simulator = Simulator(fit, conditional=True, fill_gaps=True)
    latent = [name for name in drawn if data[name].isna().all()]

    def draw(number: int) -> pd.DataFrame:
        simulation, table = simulator.draw(seed, number), data.copy()
        table[drawn] = simulation.data[drawn]
        table[latent] = simulation.states.iloc[:, : data.shape[1]][latent]
        if isinstance(model, Coupled):
            table.loc[table.index > model._population.years[-1], latent] = np.nan
        # Draws for forecast times would only echo the graph that is on trial.
        return table.iloc[: np.flatnonzero(informed)[-1] + 1]

    return map(draw, itertools.count()) if impute == "by_test" else itertools.repeat(draw(0))
