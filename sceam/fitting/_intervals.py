"""The names of a fit's series, and intervals that keep a positive quantity so."""

from collections.abc import Callable, Collection, Mapping

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from ..coupling._population import without_processes

Column = Float[np.ndarray, " row"]
Flags = Bool[np.ndarray, " row"]

_PROBES, _REACH = 40, 4.0


def yearly_series(derived: Mapping[str, np.ndarray], rows: Collection[int]) -> dict[str, Column]:
    """The derived quantities that have so many rows, with one series for each entry of any further axes."""
    return {
        f"{name}[{','.join(map(str, rest))}]" if rest else name: value[(slice(None), *rest)]
        for name, value in derived.items()
        if value.ndim and len(value) in rows
        for rest in np.ndindex(value.shape[1:])
    }


def named(states: Mapping[str, Column], derived: Mapping[str, Column]) -> dict[str, Column]:
    """States, then derived quantities. These keep their names: "recruitment" is the fish, and not their deviation."""
    processes = {name[8:-1]: value for name, value in derived.items() if name.startswith("process[")}
    derived = without_processes(derived)
    result: dict[str, Column] = {}
    for kind, series in (("state", states), ("process", processes)):
        result |= {f"{kind}[{name}]" if name in {*derived, *result} else name: one for name, one in series.items()}
    return result | derived


@np.errstate(all="ignore")
def never_negative(series_at: Callable[[Column], Mapping[str, Column]], size: int) -> set[str]:
    """The series that stay at or above 0 when each of `size` sources of error is several times its usual size.

    A quantity that could be negative but passes lies so many errors above 0 that both kinds of interval agree.
    """
    names = {name for name, value in series_at(np.zeros(size)).items() if not (value < 0).any()}
    for noise in _REACH * np.random.default_rng(0).standard_normal((_PROBES // 2, size)):
        for sign in (1, -1):
            names -= {name for name, value in series_at(sign * noise).items() if (value < 0).any()}
    return names


@np.errstate(all="ignore")
def interval(estimate: Column, std_error: Column, positive: Flags, level: float) -> tuple[Column, Column]:
    """Normal limits, or lognormal ones for a positive quantity: the error of a log is the relative error."""
    half = special.ndtri((1 + level) / 2) * std_error
    logged, factor = positive & (estimate > 0), np.exp(half / estimate)
    lower = np.where(logged, estimate / factor, np.maximum(estimate - half, np.where(positive, 0.0, -np.inf)))
    return lower, np.where(logged, estimate * factor, estimate + half)


@np.errstate(all="ignore")
def log_score(target: Column, estimate: Column, std_error: Column, positive: Flags) -> Column:
    """Minus the log density, at the target, of the distribution behind `interval`. NaN where it has no spread."""
    logged = positive & (estimate > 0)
    sd = np.where(std_error > 0, np.where(logged, std_error / estimate, std_error), np.nan)
    distance = np.where(logged, np.log(target / estimate), target - estimate)
    score = 0.5 * (distance / sd) ** 2 + np.log(sd * np.sqrt(2 * np.pi)) + np.where(logged, np.log(target), 0.0)
    return np.where(logged & (target <= 0) & np.isfinite(sd), np.inf, score)
