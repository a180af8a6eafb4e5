"""Reference points, and where the stock stands against them."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
from scipy import special

from .._arguments import check_level
from .._errors import listed
from ..fitting._fit_arguments import check_fit
from ..fitting._intervals import interval
from ..fitting._result import Fit
from ..fitting._saveable import Saveable
from ..fitting._tables import as_text
from ..forecasting._sources import Noise
from ._basis import Basis
from ._uncertainty import Rho, Uncertain, Values


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ReferencePoints(Saveable):
    """The result of `sceam.reference_points`.

    Attributes:
        message: What they rest on, after any reason to distrust them.
        converged: Whether the fit had.
    """

    _kind = "reference points"

    message: str
    converged: bool
    level: float
    _points: pd.DataFrame

    @property
    def table(self) -> pd.DataFrame:
        """By name: estimate, std_error, lower and upper. `recruitment` is that at `f_spr`."""
        return self._points.copy()

    def _as_text(self, *tables: pd.DataFrame) -> str:
        heading = "\n".join(filter(None, [self.message, str(self._labels)]))
        return "\n\n".join([heading, *(as_text(table, index=False) for table in tables)])

    def __repr__(self) -> str:
        return self._as_text(self._points.reset_index())


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Status(ReferencePoints):
    """The result of `sceam.status`. Every table is a copy.

    Attributes:
        names: Those of the assessment's biomass and F.
        limit: The limit biomass as a share of the target.
    """

    _kind = "status"

    names: tuple[str, ...]
    limit: float
    _years: pd.DataFrame

    @property
    def table(self) -> pd.DataFrame:
        """For each year, the biomass and F over their targets.

        Each ratio has an interval and the standard error of its log, and `correlation` is that of the two logs.
        `p_overfished` is the chance that the biomass is below its limit, and `p_overfishing` that F is above its
        target.
        """
        return self._years.copy()

    @property
    def reference_points(self) -> pd.DataFrame:
        """The table of `sceam.reference_points`."""
        return self._points.copy()

    @property
    def p_overfished(self) -> float:
        """In the last year."""
        return float(self._years["p_overfished"].iloc[-1])

    @property
    def p_overfishing(self) -> float:
        """In the last year."""
        return float(self._years["p_overfishing"].iloc[-1])

    def __repr__(self) -> str:
        shown = self._years.filter(regex="^(time|.*_ratio|.*_lower|.*_upper|p_.*)$").tail()
        shown = shown.round({"p_overfished": 3, "p_overfishing": 3})
        return self._as_text(shown, self._points.reset_index())


@np.errstate(all="ignore")
def _assessed(uncertain: Uncertain, level: float) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """The table of points, that of the years, and a line on any point that does not exist."""
    shape, years, at, names = uncertain.shape, uncertain.programs.runner.years, uncertain.under(), list[str]()

    def values(noise: Noise) -> Values:
        points = uncertain.reference.points(stock := at(noise))()
        biomass, f, names[:] = stock.series[shape.biomass], stock.series[shape.f], points
        ratios = [biomass / points["biomass_target"], f / points["f_target"], biomass / points["biomass_limit"]]
        return np.append(ratios, list(points.values()))

    estimates, slopes = uncertain.linearised(values, uncertain.sources.of_the_past)
    errors = np.sqrt(np.sum(slopes**2, axis=0))
    table = np.array([estimates, errors, *interval(estimates, errors, np.ones(errors.size, dtype=bool), level)])
    ratios, points = table[:, : 3 * years.size].reshape(4, 3, -1), table[:, 3 * years.size :]
    logs, columns = np.log(ratios[0]), {"time": years}
    sds = np.where(ratios[0] > 0, ratios[1] / ratios[0], 0 * ratios[1])
    for row, name in enumerate(("biomass", "f")):
        own = {"ratio": ratios[0, row], "lower": ratios[2, row], "upper": ratios[3, row], "log_sd": sds[row]}
        columns |= {f"{name}_{key}": value for key, value in own.items()}
    covariance = np.sum(slopes[:, : years.size] * slopes[:, years.size : 2 * years.size], axis=0)
    columns["correlation"] = covariance / ratios[1, 0] / ratios[1, 1]
    columns |= {"p_overfished": special.ndtr(-logs[2] / sds[2]), "p_overfishing": special.ndtr(logs[1] / sds[1])}
    points = pd.DataFrame(points.T, pd.Index(names, name="name"), ["estimate", "std_error", "lower", "upper"])
    lines = []
    if len(lost := points.index[~(points["estimate"] > 0) & (points.index != "biomass_limit")]):
        lines = [
            f"There is no positive value of {listed(lost)}: no F up to {shape.most_f:g} meets the definition, or the "
            "stock does not replace itself there. Choose another Basis."
        ]
        warnings.warn(lines[0], stacklevel=4)
    return points, pd.DataFrame(columns), lines


def reference_points(fit: Fit, basis: Basis | None = None, *, level: float = 0.95) -> ReferencePoints:
    """F, biomass and yield at a share of unfished spawners per recruit (SPR) and at MSY, with standard errors.

    Biology and selectivity are those of the recent years. Process error in survival is left out, as in WHAM and SAM.

    Args:
        fit: Of an assessment that has `Dynamics`, as the built-in ones do.
        basis: The recruitment behind them, and the share. See `sceam.Basis`.
        level: Of the intervals, which are lognormal.

    Example:
        sceam.reference_points(fit, sceam.Basis("estimates", years=(1978, 2022))).table
    """
    check_fit(fit, "reference_points")
    level, uncertain = check_level(level), Uncertain(fit, "reference_points", basis)
    points, _, lines = _assessed(uncertain, level)
    return ReferencePoints(uncertain.message(*lines), fit.converged, level, points, _labels=fit._labels)


def status(fit: Fit, basis: Basis | None = None, *, rho: Rho = None, level: float = 0.95) -> Status:
    """Biomass and F relative to their targets, with the chances that the stock is overfished and of overfishing.

    The errors count that the stock and its reference points come from the same estimates. `sceam.plots.kobe` draws it.

    Args:
        fit: Of an assessment that has `Dynamics`, as the built-in ones do.
        basis: The reference points. See `sceam.Basis`.
        rho: Divides the last year's biomass and F by one plus their Mohn's rho: the result of `sceam.retrospective`,
            the rho of the biomass, or a pair with that of F.
        level: Of the intervals, which are lognormal.

    Example:
        sceam.status(fit).p_overfished
    """
    check_fit(fit, "status")
    level, uncertain = check_level(level), Uncertain(fit, "status", basis, rho=rho)
    (points, years, lines), names = _assessed(uncertain, level), (uncertain.shape.biomass, uncertain.shape.f)
    last, limit = years.iloc[-1], points["estimate"]["biomass_limit"] / points["estimate"]["biomass_target"]
    verdict = f"In {last['time']:.0f}, {names[0]} is {last['biomass_ratio']:.2f} times its target"
    verdict += f" and {names[1]} is {last['f_ratio']:.2f} times its target."
    if np.isfinite(chances := last[["p_overfished", "p_overfishing"]]).all():
        words = ["below 1%" if one < 0.01 else "above 99%" if one > 0.99 else f"{one:.0%}" for one in chances]
        verdict += " The chance that the stock is overfished is {}, and that of overfishing {}.".format(*words)
    message = uncertain.message(*lines, verdict)
    return Status(message, fit.converged, level, points, names, float(limit), years, _labels=fit._labels)
