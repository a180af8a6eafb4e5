"""Likelihood profiles: the best fit at each of several values of one parameter."""

import dataclasses
import warnings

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

Values = Float[np.ndarray, " point"]

_STEPS = np.linspace(-4, 4, 11)  # in standard errors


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
    items = as_list("values", np.ravel(given) if isinstance(given, pd.DataFrame) else given, MOST_SEARCHES)
    try:
        values = np.unique(np.asarray(items, dtype=float))
    except (TypeError, ValueError, OverflowError):
        values = np.zeros(0)
    if not values.size or not (np.isfinite(values) & (values >= lower) & (values <= upper)).all():
        raise InputError(f"The `values` of {name} must be a list of numbers from {lower:g} to {upper:g}.")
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


def profile(
    fit: Fit, name: str, values: ArrayLike | None = None, *, level: float = 0.95, progress: bool | None = None
) -> Profile:
    """Hold one parameter at each of several values, and estimate the others again.

    Args:
        name: As in `fit.parameters`. A fixed parameter can be profiled too, but gets no interval.
        values: The default is ten, out to four standard errors on each side and within the bounds.
        level: Of the likelihood-ratio interval.
    """
    check_fit(fit, "profile")
    model, level = fit.model, check_level(level)
    table = model._table
    check_flags(progress=progress)
    if not isinstance(name, str):
        raise InputError(f"profile takes the name of one parameter, as in fit.parameters, not {name!r:.60}.")
    if name not in table.labels:
        cure = "REML integrates it out." if name in fit.parameters.index else suggest(name, table.labels)
        raise InputError(f"There is no parameter {name!r} to profile. {cure}")
    place = table.labels.index(name)
    estimate, values = float(fit._estimate.values[place]), _values(fit, name, place, values)
    held = (table.owner == table.owner[place]) & (table.owner >= 0) | (np.arange(table.start.size) == place)

    fits = {estimate: fit}
    # Each search starts from its neighbour on the side of the estimate.
    values = values[~np.isclose(values, estimate, rtol=1e-12, atol=0)]
    for value in counted([*values[values > estimate], *values[values < estimate][::-1]], "profile", progress):
        changed = dataclasses.replace(table.holding(held, table.start), start=np.where(held, value, table.start))
        near = min((at for at, one in fits.items() if one.converged or one is fit), key=lambda at: abs(at - value))
        fits[value] = fit_quietly(with_table(model, changed), False, fits[near])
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
    if table.owner[place] >= 0:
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
    message, estimated = verdict_on(fit, *problems, line), bool(table.owner[place] >= 0)
    return Profile(message, result, interval, components, level, estimated, _labels=fit._labels)
