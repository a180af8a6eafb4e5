"""SAM as an assessment of states: log numbers at age, and log F."""

import functools
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

import sceam

from . import _going_on, _starts, _targets
from ._config import Config
from ._dynamics import Year, biology, fishing, recruits
from ._keys import Keys, resolved
from ._observations import observed
from ._stock import Stock, check_table


def _sd(start: float, keys: Int[np.ndarray, "..."], vector: str, shared: bool = False) -> sceam.Parameter:
    if np.unique(keys).size > 1:
        return sceam.Parameter(np.full(keys.size, start), shared=[f"{vector} {key}" for key in keys])
    return sceam.Parameter(start, shared=f"{vector} {keys.flat[0]}" if shared else None)


def _check(stock: Stock, keys: Keys) -> None:
    catch, years = keys.fleets[0], stock.years
    for name in ("nm", "sw", "mo", "pf", "pm"):
        check_table(stock, name, years, keys.ages)
    fished = keys.ages[keys.f_state >= 0]
    check_table(stock, "cw", catch.years, fished)
    for fleet in (one for one in keys.fleets if one.measure in (1, 2)):
        if stock.cw is None:
            raise sceam.InputError(f"The index {fleet.name!r} needs the catch weights (cw), by its keyBiomassTreat.")
        if (seen := fleet.years[~np.isnan(fleet.logs[:, 0])]).size:
            check_table(stock, "cw", seen, fished)
    if keys.recruitment in (1, 2) and keys.ages[0] == 0 and (biology(stock, keys.ages, years).mo[:, 0] > 0).any():
        raise sceam.InputError("With mature fish of age 0, recruits would be their own parents. Set mo to 0 at age 0.")
    if not keys.fbar @ (keys.f_state >= 0):
        raise sceam.InputError("No age in fbarRange has an F state. Choose ages that are fished.")


class Assessment(sceam.Assessment):
    """SAM with one catch fleet and any number of surveys. docs/sam.md has its equations.

    It derives "ssb", "fbar", "recruitment", "tsb", "catch" and "landings". A graph can drive "recruitment", the
    deviation of log recruitment from its expected value, and "mortality", which multiplies M by its exponential.

    Args:
        stock: From `read_stock`, or a `Stock` made of pandas tables.
        config: From `read_config` or `Config`. Without one, SAM's defaults.
        harvest: Targets for `sceam.forecast`, such as {"fval": [0.3, 0.25]}, from the year after the data on. The last
            holds for all later years. Without any, F walks on from its last value.

    Example:
        fit = sceam.fit(sam.Assessment(sam.synthetic(), sam.Config(fbarRange=[2, 4])))
    """

    stock: Stock
    config: Config
    harvest: Mapping[str, Any]
    years: Int[np.ndarray, " year"] = eqx.field(init=False)
    _keys: Keys = eqx.field(init=False, repr=False, metadata={"label": True})

    def __init__(
        self, stock: Stock, config: Mapping[str, Any] | None = None, harvest: Mapping[str, Any] | None = None
    ) -> None:
        if not isinstance(stock, Stock) or not isinstance(harvest, Mapping | None):
            raise sceam.InputError(
                "Write sam.Assessment(sam.read_stock(folder), sam.read_config(path), harvest={'fval': 0.3})."
            )
        self.stock, self.config, self.harvest, self.years = stock, Config(config), dict(harvest or {}), stock.years
        self._keys = resolved(stock, self.config)
        _check(stock, self._keys)
        _targets.by_year(self.harvest, stock, self.years[-1] + 1)

    @property
    def synthetic(self) -> bool:
        return self.stock.synthetic

    def extended(self, catch: Float[np.ndarray, " new"]) -> "Assessment":
        """For a closed loop: with a further year for each catch, which is an observation like the others."""
        ages, averaged = self._keys.ages, self._keys.ages[self._keys.fbar > 0]
        config = Config(self.config, fbarRange=averaged[[0, -1]])
        return type(self)(_going_on.with_years(self.stock, ages, len(catch)), config)

    def parameters(self) -> dict[str, sceam.Parameter]:
        own = biology(self.stock, self._keys.ages, self.years)
        return _starts.parameters(self._keys, self.years, own, *_starts.cohort_analysis(self._keys, self.years, own))

    def processes(self) -> dict[str, sceam.Process | sceam.State]:
        keys, ages = self._keys, self._keys.ages.tolist()
        log_n, log_f = _starts.cohort_analysis(keys, self.years, biology(self.stock, keys.ages, self.years))
        youngest = [ages[np.argmax(keys.f_state == state)] for state in range(keys.f_sd.size)]
        shared = keys.n_sd[0] in keys.n_sd[1:]
        return {
            "recruitment": sceam.Process(
                _sd(0.4 if shared else 0.6, keys.n_sd[:1], "logSdLogN", shared), recruits=True
            ),
            "survival": sceam.Process(_sd(0.4 if shared else 0.2, keys.n_sd[1:], "logSdLogN", shared), labels=ages[1:]),
            "fishing": sceam.Process(
                _sd(0.25, keys.f_sd, "logSdLogFsta"), labels=youngest, over_labels=keys.f_correlation
            ),
            "mortality": sceam.Process(),
            "log_n": sceam.State(["recruitment", "survival"], log_n, labels=ages),
            "log_f": sceam.State("fishing", log_f),
        }

    def _harvested(self, stock: Year, years: Int[np.ndarray, " year"]) -> tuple[Year, dict[str, sceam.Target]]:
        known, plan = self.years.size, _targets.by_year(self.harvest, self.stock, self.years[-1] + 1)
        if not plan or years.size == known:
            return stock, {}
        # A scale that went on compounding would end all fishing, or all fish.
        plan += [("fscale", 1.0) if plan[-1][0] == "fscale" else plan[-1]] * (years.size - known)
        later = Year(jnp, stock.log_n[known:], stock.n[known:], stock.f[known:], stock.biology.rows(slice(known, None)))
        following = biology(self.stock, self._keys.ages, years[known:] + 1)
        factor, reports = _targets.factors(later, following, self._keys, plan[: years.size - known])
        targets = {kind: sceam.Target(a, b, years[known + rows]) for kind, (rows, a, b) in reports.items()}
        return stock._replace(f=stock.f * jnp.append(np.ones(known), factor)[:, None]), targets

    def predict(
        self, params: Mapping[str, Array], processes: Mapping[str, Array], years: Int[np.ndarray, " year"]
    ) -> sceam.Prediction:
        keys, log_n, log_f = self._keys, processes["log_n"], processes["log_f"]
        own = biology(self.stock, keys.ages, years)
        own = own._replace(nm=own.nm * jnp.exp(processes["mortality"])[:, None])
        stock, targets = self._harvested(Year(jnp, log_n, jnp.exp(log_n), fishing(jnp, log_f, keys), own), years)
        young = recruits(stock, keys, years, params.get("rec_pars"))
        expected = {
            "log_n": jnp.concatenate([young[:, None], stock.survivors(keys.plus)[:-1]], axis=1),
            "log_f": log_f[:-1],
        }
        derived = {
            "ssb": stock.ssb,
            "fbar": stock.f @ keys.fbar,
            "recruitment": stock.n[:, 0],
            "tsb": (stock.n * own.sw).sum(-1),
        }
        if self.stock.cw is not None:
            derived["catch"] = stock.catch
        if self.stock.lf is not None and self.stock.lw is not None:
            derived["landings"] = stock.landings
        observations, priors = observed(params, stock, years, keys)
        dynamics = functools.partial(_going_on.dynamics, self.stock, keys, params, stock)
        return sceam.Prediction(observations, priors, derived, targets, expected=expected, dynamics=dynamics)
