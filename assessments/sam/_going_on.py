"""The stock from year to year after its data, for catch advice and closed loops."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Int

import sceam

from ._dynamics import Biology, Year, biology, fishing, from_spawners
from ._keys import Keys
from ._observations import Params, observed
from ._stock import MEANINGS, Stock, Survey
from ._targets import MOST_FBAR

Deviations = Mapping[str, Array]

_RECENT = 5


def with_years(stock: Stock, ages: Int[np.ndarray, " age"], count: int) -> Stock:
    """With further years. The catch, and each survey of the last five years, gets a stand-in for its data in them."""
    years = stock.years[0] + np.arange(stock.years.size + count)

    def sampled(table: pd.DataFrame) -> pd.DataFrame:
        usual = table.iloc[-_RECENT:].mean().to_numpy()
        return pd.concat([table, pd.DataFrame(np.tile(usual, (count, 1)), years[stock.years.size :], table.columns)])

    surveys = [
        Survey(one.name, sampled(one.index), one.time) if one.index.index[-1] > stock.years[-1] - _RECENT else one
        for one in stock.surveys
    ]
    tables: dict[str, Any] = dict.fromkeys(MEANINGS)
    for name, values in biology(stock, ages, years)._asdict().items():
        tables[name] = None if getattr(stock, name) is None else pd.DataFrame(values, years, ages)
    return dataclasses.replace(stock, surveys=surveys, **tables | {"cn": sampled(stock.cn)})


def _new_year(keys: Keys, year: int) -> Keys:
    """With the fleets that go on, in a year of their own."""
    fleets = []
    for fleet in (one for one in keys.fleets if one.time is None or one.years[-1] >= year - _RECENT):
        own = fleet.keys | ({"logScale": np.full((1, fleet.ages.size), -1)} if "logScale" in fleet.keys else {})
        fleets.append(dataclasses.replace(fleet, years=np.array([year]), logs=np.zeros((1, fleet.ages.size)), keys=own))
    return dataclasses.replace(keys, fleets=tuple(fleets))


def dynamics(stock: Stock, keys: Keys, params: Params, past: Year, last: Int[Array, ""]) -> sceam.Dynamics:
    """F is Fbar. Its pattern over the ages walks on, and reference points take the means of the last five years."""
    if stock.cw is None:
        raise sceam.InputError("Catch advice needs the stock's catch weights (cw).")
    known, pars, lag = stock.years, params.get("rec_pars", jnp.zeros(0)), int(keys.ages[0])
    # The tables may go on after the fleets. Their last row is the mean that all later years take.
    ends = max(table.index[-1] for name in Biology._fields if (table := getattr(stock, name)) is not None)
    years = np.arange(known[0], max(ends, known[-1]) + 2)
    tables, new_year = biology(stock, keys.ages, years), _new_year(keys, known[-1] + 1)
    recent = (np.arange(known.size) <= last) & (np.arange(known.size) > last - _RECENT)
    recent = recent / recent.sum()

    def under(own: Biology, deviations: Deviations) -> Biology:
        return own._replace(nm=own.nm * jnp.exp(deviations["mortality"]))

    def step(before: tuple, f: Array, deviations: Deviations) -> tuple[Any, ...]:
        n, total, pattern, spawned, row = before
        row = jnp.minimum(row + 1, years.size - 1)
        own = under(Biology(*((np.arange(years.size) == row) @ table for table in tables)), deviations)
        pattern = pattern * fishing(jnp, deviations["fishing"], keys)
        pattern /= pattern @ keys.fbar
        older = Year(jnp, jnp.log(n), n, total, own._replace(nm=0.0)).survivors(keys.plus) + deviations["survival"]

        def year(young: Array) -> Year:
            logs = jnp.append(young, older)
            return Year(jnp, logs, jnp.exp(logs), f * pattern, own)

        if keys.recruitment in (1, 2):
            young = from_spawners(jnp, spawned[0] if lag else year(jnp.zeros(())).ssb, keys, pars)
        else:
            young = pars[-1] if keys.recruitment else jnp.log(n[0])
        now = year(young + deviations["recruitment"])
        seen = observed(params, Year(jnp, *jax.tree.map(lambda one: one[None], now[1:])), known[-1:] + 1, new_year)[0]
        values = {"ssb": now.ssb, "catch": now.catch, "recruitment": now.n[0]}
        after = now.n, now.z, pattern, jnp.append(spawned, now.ssb)[1:], row
        return after, values, {name: one.distribution for name, one in seen.items()}

    def for_each_recruit(f: Array, deviations: Deviations) -> tuple[Array, Array]:
        own, pattern = under(Biology(*(recent @ table[: known.size] for table in tables)), deviations), recent @ past.f
        at_age, ages = f * pattern / (pattern @ keys.fbar), np.arange(keys.ages.size)
        lost = at_age + own.nm - deviations["survival"][np.minimum(ages, ages[-1] - 1)]
        logs = -(np.tri(ages.size, k=-1) @ lost) - keys.plus * (ages == ages[-1]) * jnp.log(-jnp.expm1(-lost[-1]))
        year = Year(jnp, logs, jnp.exp(logs), at_age, own)
        return year.ssb, year.catch

    def equilibrium(per_recruit: Array, multiplier: Array) -> Array:
        slope = jnp.exp(pars[0]) * multiplier * per_recruit
        return (jnp.log(slope) if keys.recruitment == 1 else slope - 1) / (jnp.exp(pars[1]) * per_recruit)

    spawned = past.ssb[jnp.maximum(last - np.arange(lag)[::-1], 0)]
    return sceam.Dynamics(
        (past.n[last], past.z[last], past.f[last], spawned, 1.0 * last),
        step,
        f="fbar",
        per_recruit=for_each_recruit,
        recruits=equilibrium if keys.recruitment in (1, 2) else jnp.exp(pars[-1]) if keys.recruitment else None,
        recent_years=_RECENT,
        check=False,
        most_f=MOST_FBAR,
    )
