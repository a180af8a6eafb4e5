"""SAM's own stochastic forecast, in which one factor on F serves all draws."""

import dataclasses
import numbers
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

import sceam
from sceam import distributions

from . import _targets
from ._dynamics import Year, biology, fishing
from ._keys import Keys
from ._model import Assessment

Draws = Float[np.ndarray, "draw age"]

_HALVINGS, _MOST_NUMBERS = 60, 20_000_000


def _years(name: str, given: Iterable[int] | None, default: np.ndarray, known: np.ndarray) -> Int[np.ndarray, " year"]:
    years = default if given is None else np.array(list(given) if isinstance(given, Iterable) else [given])
    if not years.size or years.dtype.kind not in "iuf" or not np.isin(years, known).all():
        raise sceam.InputError(f"{name} must be among the model's years, {known[0]} to {known[-1]}.")
    return years.astype(int)


def _states(fit: sceam.Fit, name: str) -> pd.DataFrame:
    table = fit.states[fit.states["variable"].str.startswith(f"{name}[")]
    return table.pivot(index="time", columns="variable", values="estimate")[table["variable"].unique()]


def _f_noise(fit: sceam.Fit, keys: Keys) -> distributions.MultivariateNormal:
    states, rho = np.arange(keys.f_sd.size), float(fit.params.get("rho_labels[fishing]", 0.0))
    distance = np.abs(states[:, None] - states)
    correlation = rho ** (distance if keys.f_correlation == "ar1" else np.minimum(distance, 1))
    return distributions.MultivariateNormal(0.0, np.abs(fit.params["sd[fishing]"]), correlation)


def _factor(rising: Callable[[Any], Any], asked: float, most: Any) -> Any:
    """One for all draws or one for each, as `most` is. By bisection, since a median has corners."""
    low, high = 0 * most, most
    for _ in range(_HALVINGS):
        below = rising(middle := (low + high) / 2) < asked
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return low


def _fished(stock: Year, keys: Keys, kind: str, asked: float, following: Callable[[Year], Year]) -> tuple[Year, bool]:
    """The year with its F scaled to the target, and whether that was met."""
    fbar = stock.f @ keys.fbar

    def scaled(factor: Any) -> Year:
        return stock._replace(f=stock.f * np.reshape(factor, (-1, 1)))

    if kind in ("fscale", "fval"):
        return scaled(asked / (np.median(fbar) if kind == "fval" else 1.0)), True
    outcome = {
        "catchval": lambda factor: np.median(scaled(factor).catch),
        "landval": lambda factor: np.median(scaled(factor).landings),
        "nextssb": lambda factor: -np.median(following(scaled(factor)).ssb),
        "catchval_exact": lambda factor: scaled(factor).catch,
    }[kind]
    asked = -asked if kind == "nextssb" else asked
    factor = _factor(outcome, asked, _targets.MOST_FBAR / (fbar if kind == "catchval_exact" else np.median(fbar)))
    return scaled(factor), bool(np.allclose(outcome(factor), asked, rtol=1e-6, atol=0))


def _check(fit: object, draws: object, seed: object, flags: Iterable[object]) -> Assessment:
    model = getattr(getattr(fit, "model", None), "assessment", None)
    if not isinstance(fit, sceam.Fit) or not isinstance(model, Assessment):
        raise sceam.InputError("sam.forecast takes a fit of sam.Assessment. For any other, use sceam.forecast.")
    if getattr(fit.model, "links", None):
        raise sceam.InputError(
            "SAM's forecast would ignore the graph. Use sceam.forecast, with the Assessment's `harvest`."
        )
    if not all(isinstance(one, numbers.Integral) for one in (draws, seed)) or draws < 1 or seed < 0:  # type: ignore[operator]
        raise sceam.InputError("`draws` is a whole number from 1, and `seed` one from 0.")
    if not all(isinstance(flag, bool | np.bool_) for flag in flags):
        raise sceam.InputError("`deterministic` and `f_noise` are True or False.")
    if not fit.converged:
        warnings.warn(fit.message, sceam.ConvergenceWarning, stacklevel=3)
    return model


def forecast(
    fit: sceam.Fit,
    *,
    draws: int = 1000,
    seed: int = 0,
    deterministic: bool = False,
    base_year: int | None = None,
    recruitment_years: Iterable[int] | None = None,
    average_years: Iterable[int] | None = None,
    selectivity_years: Iterable[int] | None = None,
    f_noise: bool = True,
    **targets: Any,
) -> pd.DataFrame:
    """Forecast as SAM does, such as `forecast(fit, fval=[0.4, 0.3, 0.3])`. The first target is the base year's.

    Args:
        fit: The fit of a SAM assessment.
        draws: How many futures to simulate.
        seed: A whole number from 0, which makes the random draws repeatable.
        deterministic: No noise at all, and the mean of the recruitments.
        base_year: By default the model's last.
        recruitment_years: Whose estimates are drawn from. By default the last ten.
        average_years: For weights, maturity and M after their data. By default the last five.
        selectivity_years: Fixes the pattern of F at age to the mean of these years.
        f_noise: False stops the random walk of F.
        targets: Lists with None in the years that have another kind. `fscale` multiplies F. `fval`, `catchval`,
            `landval` and `nextssb` set the median Fbar, catch, landings or next SSB, and `catchval_exact` each catch.

    Returns:
        time, variable, and the median `estimate` with the 2.5% and 97.5% quantiles `lower` and `upper`.

    Example:
        fit = sceam.fit(sam.Assessment(sam.synthetic(), sam.Config(fbarRange=[2, 4])))
        sam.forecast(fit, fval=[0.4, 0.3, 0.3], seed=1)
    """
    model = _check(fit, draws, seed, (deterministic, f_noise))
    known, keys, count, rng = model.years, model._keys, 1 if deterministic else draws, np.random.default_rng(seed)
    (base,) = _years("base_year", base_year if base_year is None else [base_year], known[-1:], known)
    if not (plan := _targets.by_year(targets, model.stock, base)) or count * keys.ages.size > _MOST_NUMBERS:
        raise sceam.InputError(
            "Give a target for each year, as in forecast(fit, fval=[0.4, 0.3]), and at most a million draws."
        )
    years = base + np.arange(len(plan) + 1)
    own = biology(model.stock, keys.ages, years, _years("average_years", average_years, known[-5:], known))
    log_n, log_f = _states(fit, "log_n"), _states(fit, "log_f")
    pool = np.exp(log_n.loc[_years("recruitment_years", recruitment_years, known[-10:], known)].iloc[:, 0].to_numpy())
    pattern = fishing(
        np, log_f.loc[_years("selectivity_years", selectivity_years, known, known)].to_numpy(), keys
    ).mean(0)

    first = np.append(log_n.loc[base], log_f.loc[base])[None]
    if not deterministic:
        names = [*log_n.columns, *log_f.columns]
        first = rng.multivariate_normal(first[0], fit.state_covariance(base).loc[names, names], count, method="eigh")
    logs, states = np.split(first, [keys.ages.size], axis=1)
    stock = Year(np, logs, np.exp(logs), fishing(np, states, keys), own.rows(0))

    rows, missed, steps = [], [], dataclasses.replace(_f_noise(fit, keys), mean=np.zeros(states.shape))
    for step, (kind, asked) in enumerate(plan):
        young = np.log(np.full(1, pool.mean()) if deterministic else rng.choice(pool, count))
        noise = (not deterministic) * rng.normal(0.0, np.abs(fit.params["sd[survival]"]), (count, keys.ages.size - 1))
        walk = fishing(np, steps.sample(rng) * (f_noise and not deterministic), keys)

        def following(year: Year, young: Any = young, noise: Draws = noise, step: int = step) -> Year:
            """As in SAM, M is that of the year that is entered, and there is always a plus group."""
            entered = year._replace(biology=own.rows(step + 1))
            logs = np.column_stack([young, entered.survivors(plus=True) + noise])
            return entered._replace(log_n=logs, n=np.exp(logs))

        if kind == "nextssb":
            _targets.check_spawning(own.rows(step + 1))
        if selectivity_years is not None:
            stock = stock._replace(f=(stock.f @ keys.fbar)[:, None] * pattern / (pattern @ keys.fbar))
        fished, met = _fished(stock, keys, kind, asked, following)
        missed += [f"{kind} in {years[step]}"] * (not met)
        series = {"fbar": fished.f @ keys.fbar, "recruitment": fished.n[:, 0], "ssb": fished.ssb}
        series |= {name: getattr(fished, name) for name in ("catch", "landings") if name in fit.derived_names}
        rows += [(years[step], name, *np.quantile(one, [0.5, 0.025, 0.975])) for name, one in series.items()]
        # A year without fishing keeps its pattern for a later target of another kind.
        closed = step + 1 < len(plan) and plan[step + 1][0] != "fscale" and ~fished.f.any(axis=1, keepdims=True)
        stock = following(fished)._replace(f=np.where(closed, stock.f, fished.f) * walk)
    if missed:
        warnings.warn(f"Target not met with Fbar from 0 to {_targets.MOST_FBAR:g}: {', '.join(missed)}.", stacklevel=2)
    table = pd.DataFrame(rows, columns=["time", "variable", "estimate", "lower", "upper"])
    return table.rename_axis(columns="SYNTHETIC data" if model.synthetic else None)
