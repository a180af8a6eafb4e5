"""Likelihood profiles: the best fit at each of several values of one parameter or derived quantity."""

import dataclasses
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Float
from scipy import interpolate, special

from .._arguments import as_list, check_flags, check_level
from .._errors import ConvergenceWarning, InputError, listed, suggest
from .._limits import MOST_SEARCHES
from ..coupling._targets import without_targets
from ..fitting._fit import fit_quietly
from ..fitting._fit_arguments import check_fit
from ..fitting._result import Fit
from ..fitting._variants import SAME_NLL, with_table
from ..running._progress import counted
from ._result import Diagnostic, verdict_on
from ._tilting import Tilting, element_of

Values = Float[np.ndarray, " point"]
Fits = dict[float, Fit]

_STEPS = np.linspace(-4, 4, 11)  # in standard errors
_DERIVED_STEPS, _ROUGHLY, _CLOSELY = np.linspace(-3.2, 3.2, 9), 0.3, 1e-3
_ABOVE_ZERO = float(np.finfo(float).tiny)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Profile(Diagnostic):
    """The result of `sceam.profile`.

    Attributes:
        table: By value, the estimate included: nll, its `change` from the fit's, converged, and each derived
            quantity that is one number.
        interval: Where the profile rises above the fit by half the chi-squared quantile. An end that the values do
            not reach is NaN.
        level: Of that interval.
        estimated: False for a parameter that the fit had fixed.
    """

    _kind = "profile"

    interval: tuple[float, float]
    _components: pd.DataFrame
    level: float
    estimated: bool

    @property
    def components(self) -> pd.DataFrame:
        """By value, the change in each of `fit.components`, and in the rest of the marginal nll ("laplace")."""
        return self._components.copy()

    def _shown(self) -> pd.DataFrame:
        return self._table[["change", "converged"]]


def _values(fit: Fit, name: str, place: int, given: ArrayLike | None) -> Values:
    table, estimate = fit.model._table, fit._estimate.values[place]
    is_sd = name in [group[0] for group in fit.model._problem.deviations]
    lower, upper = max(table.lower[place], 0.0 if is_sd else -np.inf), table.upper[place]
    if given is None:
        error = fit.parameters["std_error"][name]
        if not error > 0:
            raise InputError(f"{name} has no standard error to space the profile by. Give its `values`.")
        # A bound is often a pole, so the values stop short of it.
        given = (estimate + error * _STEPS).clip(
            estimate + 0.95 * (lower - estimate), estimate + 0.95 * (upper - estimate)
        )
    return _checked(given, name, lower, upper)


def _checked(given: Any, name: str, lower: float, upper: float) -> Values:
    items = as_list("values", np.ravel(given) if isinstance(given, pd.DataFrame) else given, MOST_SEARCHES)
    try:
        values = np.unique(np.asarray(items, dtype=float))
    except (TypeError, ValueError, OverflowError):
        values = np.zeros(0)
    if not values.size or not (np.isfinite(values) & (values >= lower) & (values <= upper)).all():
        limits = "above 0" if lower == _ABOVE_ZERO else f"from {lower:g} to {upper:g}"
        raise InputError(f"The `values` of {name} must be a list of numbers {limits}.")
    return values


def _crossing(side: pd.DataFrame, level: float) -> float:
    """The first value, going out from the estimate, that the level rejects. The root of the deviance is near linear."""
    side = side[side["converged"] | (np.arange(len(side)) == 0)]
    roots, limit = np.sqrt(2 * side["change"].clip(lower=0).to_numpy()), special.ndtri((1 + level) / 2)
    if not (roots > limit).any():
        return np.nan
    distances = np.abs(side.index - side.index[0]).to_numpy()
    reach = interpolate.PchipInterpolator(distances, roots).solve(limit, extrapolate=False)[0]
    return float(side.index[0] + reach * np.sign(side.index[-1] - side.index[0]))


def _outwards(values: Values, estimate: float, progress: bool | None) -> Iterable[float]:
    """So that each search can start from its neighbour on the side of the estimate."""
    values = values[~np.isclose(values, estimate, rtol=1e-12, atol=0)]
    return counted([*values[values > estimate], *values[values < estimate][::-1]], "profile", progress)


def _of_parameter(fit: Fit, name: str, given: ArrayLike | None, progress: bool | None) -> tuple[float, Fits]:
    table = fit.model._table
    place = table.labels.index(name)
    estimate, values = float(fit._estimate.values[place]), _values(fit, name, place, given)
    held = (table.owner == table.owner[place]) & (table.owner >= 0) | (np.arange(table.start.size) == place)
    fits = {estimate: fit}
    for value in _outwards(values, estimate, progress):
        changed = dataclasses.replace(table.holding(held, table.start), start=np.where(held, value, table.start))
        near = min((at for at, one in fits.items() if one.converged or one is fit), key=lambda at: abs(at - value))
        fits[value] = fit_quietly(with_table(fit.model, changed), False, fits[near])
    return estimate, fits


def _of_derived(fit: Fit, element: tuple[str, str, int], given: Any, progress: bool | None) -> tuple[float, Fits]:
    """The default values need not be met closely, which saves most of the searches."""
    tilting = Tilting(fit, *element)
    least = _ABOVE_ZERO if tilting.positive else -np.inf
    values = tilting.value(_DERIVED_STEPS) if given is None else _checked(given, element[0], least, np.inf)
    fits = {tilting.estimate: fit}
    for value in _outwards(values, tilting.estimate, progress):
        found, reached = tilting.at(value, _ROUGHLY if given is None else _CLOSELY)
        if not reached:
            verdict = dataclasses.replace(found._estimate.verdict, problems=("No fit reaches this value.",))
            found = Fit(fit.model, dataclasses.replace(found._estimate, nll=np.nan, verdict=verdict))
        fits[tilting.value_in(found._estimate) if reached and given is None else value] = found
    return tilting.estimate, fits


def profile(
    fit: Fit, name: str, values: ArrayLike | None = None, *, level: float = 0.95, progress: bool | None = None
) -> Profile:
    """Hold one parameter or derived quantity at each of several values, and estimate the rest again.

    Args:
        fit: The result of `sceam.fit`.
        name: As in `fit.parameters`. A fixed parameter can be profiled too, but gets no interval. Or a derived
            quantity: "ssb[2010]", or "ssb" for the last year with data. That needs a fit with standard errors.
        values: The default is ten, out to four standard errors on each side and within the bounds. For a derived
            quantity it is eight, out to about three.
        level: Of the likelihood-ratio interval.
        progress: Whether to show progress. By default a long run does so on a terminal.

    Example:
        sceam.profile(fit, "ssb").interval
    """
    check_fit(fit, "profile")
    table, level, estimated = fit.model._table, check_level(level), True
    check_flags(progress=progress)
    if not isinstance(name, str):
        raise InputError(f"profile takes the name of one parameter, as in fit.parameters, not {name!r:.60}.")
    if name in table.labels:
        estimate, fits = _of_parameter(fit, name, values, progress)
        estimated = bool(table.owner[table.labels.index(name)] >= 0)
    elif element := element_of(fit, name):
        name, (estimate, fits) = element[0], _of_derived(fit, element, values, progress)
    else:
        known = [*table.labels, *fit.derived_names]
        cure = "REML integrates it out." if name in fit.parameters.index else suggest(name, known)
        raise InputError(f"There is no parameter {name!r} to profile, and no such derived quantity. {cure}")
    fits = dict(sorted(fits.items()))

    index = pd.Index(list(fits), name=name)
    scalars = [key for key, (value, _) in without_targets(fit._estimate.derived).items() if not value.ndim]
    rows = [
        {key: float(one._estimate.derived[key][0]) for key in scalars}
        | {"nll": one.nll, "change": one.nll - fit.nll, "converged": one.converged}
        for one in fits.values()
    ]
    result = pd.DataFrame(rows, index=index)[list(dict.fromkeys(["nll", "change", "converged", *scalars]))]
    components = pd.DataFrame([one.components - fit.components for one in fits.values()]).set_axis(index)
    components["laplace"] = result["change"] - components.sum(axis=1, skipna=False)

    problems, interval = [], (np.nan, np.nan)
    if failed := [f"{value:.4g}" for value, one in fits.items() if not one.converged and one is not fit]:
        problems.append(
            f"NOT CONVERGED at {listed(failed)}. The nll there is too high, and the interval leaves it out."
        )
    line = f"{name} is fixed at {estimate:.4g} in the fit, so it has no interval."
    if estimated:
        if result["change"].min() < -SAME_NLL:
            problems.append(
                f"THE FIT IS NOT THE BEST OPTIMUM: at {result['change'].idxmin():.4g} the nll is lower by "
                f"{-result['change'].min():.4g}. Fit again from there, or see sceam.jitter."
            )
        else:
            interval = _crossing(result.loc[:estimate][::-1], level), _crossing(result.loc[estimate:], level)
        ends = " to ".join("(not reached)" if np.isnan(end) else f"{end:.4g}" for end in interval)
        line = f"{name} is {estimate:.4g}, with a {100 * level:g}% likelihood-ratio interval of {ends}."
    if problems:
        warnings.warn("\n".join(problems), ConvergenceWarning, stacklevel=2)
    message = verdict_on(fit, *problems, line)
    return Profile(message, result, interval, components, level, estimated, _labels=fit._labels)
