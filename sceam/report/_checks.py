"""The table of checks: a figure and a verdict for each, and the rule by which it was judged."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd

from .._errors import listed
from ..causal._d_separation import DSeparation
from ..diagnostics._derived_means import DerivedMeans
from ..diagnostics._jitter import Jitter
from ..diagnostics._laplace_check import LaplaceCheck
from ..diagnostics._profile import Profile
from ..diagnostics.peels._held_out import MEAN_BIN, is_removal
from ..diagnostics.peels._leave_out import LeaveOut
from ..diagnostics.peels._retrospective import Retrospective
from ..diagnostics.placebo._placebo import Placebo
from ..fitting._result import Fit
from ..fitting._variants import SAME_NLL
from ..forecasting._hindcast import Hindcast, scores_of
from ..plots._canvas import FIRST, spelt
from ..posterior._draws import Posterior
from ..simulation.self_test._result import SelfTest
from ._page import Section, Text, table

_LONG_LIVED, _SHORT_LIVED = (-0.15, 0.20), (-0.22, 0.30)
_SIGNIFICANCE = 0.05
_MATERIAL_BIAS = 0.1
_MAIN = (*FIRST, "fbar")
_MARKS = {True: ("Passed", "passed"), False: ("FAILED", "flagged"), None: ("Not judged", "")}


class Check(NamedTuple):
    """A row of the table. `passed` is None where the rule does not decide, and `model` names one of several fits."""

    name: str
    figure: str
    passed: bool | None
    reason: str
    rule: str
    model: str = ""


def verdict_of(check: Check) -> str:
    return ": ".join(filter(None, [_MARKS[check.passed][0], check.reason]))


def section(checks: Mapping[str | None, list[Check]], several: bool) -> Section:
    """The checks are by the name of their fit."""
    rows, marks = [], []
    for name, own in checks.items():
        for one in own:
            rows.append([one.model or (name if several else "") or "", one.name, one.figure, verdict_of(one), one.rule])
            marks.append(_MARKS[one.passed][1])
    frame = pd.DataFrame(rows, columns=["model", "check", "figure", "verdict", "passes if"])
    frame = frame if frame["model"].any() else frame.drop(columns="model")
    note = "The thresholds are rules of thumb. A failure is a reason to look closer, and a pass is no proof."
    return Section("Checks", [table("", frame)._replace(marks=tuple(marks)), Text(note)])


def of_fit(fit: Fit) -> list[Check]:
    rule = "The search ends at a minimum, where any Hessian that was computed is positive definite"
    reason = "" if fit.converged else "do not use these numbers"
    return [Check("Convergence", f"largest gradient {fit.max_gradient:.1g}", fit.converged, reason, rule)]


def of_retrospective(result: Retrospective, fit: Fit) -> list[Check]:
    rho = result.mohns_rho["rho"].dropna()
    names = [name for name in _MAIN if name in rho] or list(rho.index[:3])
    figure = "Mohn's rho: " + (", ".join(f"{spelt(name)} {rho[name]:+.2f}" for name in names) or "none")
    passed: bool | None = None
    if not result.converged:
        reason = "not every fit converged"
    elif "ssb" not in rho:
        reason = "the rule is for SSB"
    elif _LONG_LIVED[0] <= rho["ssb"] <= _LONG_LIVED[1]:
        passed, reason = True, ""
    elif _SHORT_LIVED[0] <= rho["ssb"] <= _SHORT_LIVED[1]:
        reason = "acceptable only for a short-lived species"
    else:
        passed, reason = False, f"SSB is revised {'down' if rho['ssb'] > 0 else 'up'} as years are added"
    rule = "Rho of SSB is from -0.15 to 0.20, or -0.22 to 0.30 if short-lived (Hurtado-Ferro et al. 2015)"
    return [Check(f"Retrospective, {len(result.peels)} peels", figure, passed, reason, rule)]


def of_hindcast(result: Hindcast, fit: Fit) -> list[Check]:
    skill = scores_of(result._forecasts)
    skill, checks = skill[(skill["horizon"] == 1) & skill["mase"].notna()], []
    for model in result._peels["model"].unique():
        mase = skill[skill["model"] == model].set_index("variable")["mase"]
        # Next year's F is for the managers to choose, and no test of the model.
        names = [name for name in ("ssb", "recruitment") if name in mase] or list(mase.index[:6])
        figure = "MASE: " + (", ".join(f"{spelt(name)} {mase[name]:.2f}" for name in names) or "none")
        worse = [spelt(name) for name in names if not mase[name] < 1]
        reason = f"no better than the last value for {listed(worse)}" if worse else ""
        rule = "MASE a step ahead is below 1, which beats carrying the last value forward (Kell et al. 2021)"
        checks.append(Check("Hindcast", figure, not worse if names else None, reason, rule, model))
    return checks + _of_held_out(result._observations)


def _of_held_out(rows: pd.DataFrame) -> list[Check]:
    """The catches are left out, since a forecast of them is one of the management."""
    rule, checks = "MASE a year ahead is below 1 for each (Kell et al. 2021)", []
    if rows.empty:
        return []
    rows = rows[rows["horizon"] == 1]
    skill, of_ages = scores_of(rows).dropna(subset="mase"), rows.loc[rows["measure"] == MEAN_BIN, "variable"]
    skill = skill.assign(of_ages=skill["variable"].isin(of_ages))
    skill = skill[skill["of_ages"] | ~skill["variable"].map(is_removal).astype(bool)]
    for (model, binned), own in skill.groupby(["model", "of_ages"]):
        figure = "MASE: " + ", ".join(f"{one.variable} {one.mase:.2f} (n = {one.n})" for one in own.itertuples())
        worse = list(own.loc[own["mase"] >= 1, "variable"])
        reason = f"no better than the last datum for {listed(worse)}" if worse else ""
        name = "Held-out mean age or length" if binned else "Held-out indices"
        checks.append(Check(name, figure, not worse, reason, rule, model))
    return checks


def of_leave_out(result: LeaveOut, fit: Fit) -> list[Check]:
    rule = "Without any one index, the last year's SSB or biomass stays in the full fit's interval (sceam's own rule)"
    rows = result.terminal
    name = next((name for name in ("ssb", "biomass") if name in {*rows["variable"]}), None)
    rows = rows[(rows["variable"] == name) & rows["converged"]]
    figure = f"{result.table['converged'].sum()} of {len(result.table)} runs converged"
    if name and len(rows):
        figure = f"{spelt(name)} without " + ", ".join(f"{one.left_out} {one.change:+.0%}" for one in rows.itertuples())
    outside = list(rows.loc[(rows["estimate"] < rows["lower"]) | (rows["estimate"] > rows["upper"]), "left_out"])
    passed: bool | None = None
    if outside:
        passed, reason = False, f"the estimate rests on {listed(outside)}"
    elif not result.converged:
        reason = "not every fit converged"
    elif not name or rows["lower"].isna().any():
        reason = "the rule needs an interval for SSB or biomass"
    else:
        passed, reason = True, ""
    return [Check("Without each index", figure, passed, reason, rule)]


def of_placebo(result: Placebo, fit: Fit) -> list[Check]:
    total, tried = len(result.table), len(result.table) - result.n_failed
    figure = f"gain in log-likelihood {result.gain:.2f}, p = {result.p_value:.2g} from {tried} made-up sets"
    passed: bool | None = None
    if math.isnan(result.p_value):
        reason = "the fits have not converged"
    elif 1 / (1 + tried) > _SIGNIFICANCE:
        reason = "too few replicates to reach 0.05"
    elif result.p_value > _SIGNIFICANCE:
        passed, reason = False, "made-up covariates often gain as much"
    elif (round(result.p_value * (1 + tried)) + result.n_failed) / (1 + total) > _SIGNIFICANCE:
        reason = f"it depends on the {result.n_failed} replicates that failed"
    else:
        passed, reason = True, ""
    return [Check("Placebo test of the link", figure, passed, reason, "p is at most 0.05, the usual level")]


def of_means(result: DerivedMeans, fit: Fit) -> list[Check]:
    rows = result.table.dropna()
    names = [name for name in _MAIN if name in rows.index] or list(rows.index[:3])
    ranges = ", ".join(f"{spelt(name)} {rows['least'][name]:.2f} to {rows['greatest'][name]:.2f}" for name in names)
    return [Check("Mean over median", ranges or "none", None, "for information", "There is no rule")]


def of_jitter(result: Jitter, fit: Fit) -> list[Check]:
    runs = result.table
    returned = int((runs["converged"] & (runs["change"].abs() <= SAME_NLL)).sum())
    passed: bool | None = True
    reason = ""
    if runs["change"].min() < -SAME_NLL:
        passed, reason = False, f"a run has an nll lower by {-runs['change'].min():.3g}"
    elif not returned:
        passed, reason = None, "no run found the fit's optimum again"
    rule = "No other start leads to a better likelihood (Carvalho et al. 2021)"
    return [Check("Jitter", f"{returned} of {len(runs)} runs returned", passed, reason, rule)]


def of_profile(result: Profile, fit: Fit) -> list[Check]:
    rows = result.table
    ends = " to ".join("(not reached)" if math.isnan(end) else f"{end:.4g}" for end in result.interval)
    passed: bool | None = True
    reason = ""
    if result.estimated and rows["change"].min() < -SAME_NLL:
        passed, reason = False, "the fit is not the best optimum"
    elif not result.estimated:
        passed, reason = None, "it is fixed in the fit"
    elif any(map(math.isnan, result.interval)):
        passed, reason = None, "the values tried do not reach both ends"
    rule = "The profile is lowest at the estimate, and rises past the chi-squared limit on both sides"
    return [Check(f"Profile of {rows.index.name}", f"{100 * result.level:g}% interval {ends}", passed, reason, rule)]


def of_laplace_check(result: LaplaceCheck, fit: Fit) -> list[Check]:
    figure = f"largest bias {result.table['relative_bias'].abs().max():.2f} standard errors"
    passed = None if result.verdict == "inconclusive" else result.verdict != "biased"
    rule = "No bias of 0.25 standard errors or more is significant at 1% (sceam's own rule)"
    return [Check("Laplace approximation", figure, passed, result.verdict, rule)]


def of_self_test(result: SelfTest, fit: Fit) -> list[Check]:
    converged = result.replicates["converged"]
    figure, passed, reason = f"{converged.sum()} of {len(converged)} refits converged", None, "the rule is for SSB"
    bias = result.bias if converged.any() else pd.DataFrame(columns=["name", "forecast", "scale"])
    ssb = bias[(bias["name"] == "ssb") & (bias["scale"] == "relative") & ~bias["forecast"].astype(bool)]
    if converged.sum() < max(10, 0.9 * len(converged)):
        reason = "too few refits converged"
    elif len(ssb):
        size, error = ssb[["bias", "bias_mc_error"]].iloc[0]
        figure = f"bias of SSB {size:+.1%} (standard error {error:.1%}); {figure}"
        passed = bool(abs(size) < max(_MATERIAL_BIAS, 2 * error))
        reason = "" if passed else "the model does not recover its own SSB"
    rule = "The bias of SSB is below 10%, or within two standard errors of 0 (sceam's own rule)"
    return [Check("Self-test", figure, passed, reason, rule)]


def of_d_separation(result: DSeparation, fit: Fit) -> list[Check]:
    figure, passed, reason = "none", None, "nothing could be tested"
    if not math.isnan(result.p_value):
        figure = f"Fisher's C {result.fisher_c:.1f} on {result.df} df, p = {result.p_value:.2g}"
        if result.p_value < _SIGNIFICANCE:
            passed, reason = False, "the data show a dependence that the graph rules out"
        else:
            passed, reason = (None, f"{result.n_failed} tests failed") if result.n_failed else (True, "")
    return [Check("d-separation", figure, passed, reason, "p is at least 0.05, the usual level")]


def of_posterior(result: Posterior, fit: Fit) -> list[Check]:
    rows = result.parameters
    figure = f"R-hat up to {rows['r_hat'].max():.3f}, {rows['ess'].min():.0f} effective draws or more"
    rule = "R-hat is below 1.01, with 400 effective draws and no divergence (Vehtari et al. 2021)"
    reason = "" if result.converged else "do not use these draws"
    return [Check("Posterior draws", f"{figure}, {result.divergences} divergences", result.converged, reason, rule)]
