"""The stock in each year, and what follows from it. `xp` is NumPy or `jax.numpy`."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ._keys import Keys
from ._stock import Stock, cells

ByAge = Any  # Float[..., "*year age"], in either library
Yearly = Any


class Biology(NamedTuple):
    nm: ByAge
    sw: ByAge
    mo: ByAge
    pf: ByAge
    pm: ByAge
    cw: ByAge
    lw: ByAge
    lf: ByAge

    def rows(self, index: Any) -> "Biology":
        return Biology(*(table[index] for table in self))


def biology(
    stock: Stock, ages: Int[np.ndarray, " age"], years: np.ndarray, average: np.ndarray | None = None
) -> Biology:
    """The data where a year has them, and else their mean over the years of `average`: by default the last five."""
    average = stock.years[-5:] if average is None else average

    def table(name: str) -> Float[np.ndarray, "year age"]:
        if (given := getattr(stock, name)) is None:
            return np.zeros((years.size, ages.size))
        # A catch table can end before those years, or start after the surveys.
        nearest = np.clip(years, given.index[0], given.index[-1])
        known = cells(given, np.concatenate([years, nearest, average]), ages)
        values, nearest, recent = np.split(np.where(known >= 0, known, np.nan), [years.size, 2 * years.size])
        count = np.isfinite(recent).sum(0)
        others = np.where(
            (years[:, None] > given.index[0]) & (count > 0), np.nansum(recent, 0) / np.maximum(count, 1), nearest
        )
        return np.nan_to_num(np.where(np.isnan(values), others, values))

    return Biology(*map(table, Biology._fields))


class Year(NamedTuple):
    """One year or several, or many draws of one."""

    xp: Any
    log_n: ByAge
    n: ByAge
    f: ByAge
    biology: Biology

    @property
    def z(self) -> ByAge:
        return self.f + self.biology.nm

    @property
    def ssb(self) -> Yearly:
        own = self.biology
        mature = self.n * (own.mo * own.sw)
        at_once = isinstance(own.pf, np.ndarray) and not (own.pf.any() or own.pm.any())
        return (mature if at_once else mature * self.xp.exp(-own.pf * self.f - own.pm * own.nm)).sum(-1)

    @property
    def caught(self) -> ByAge:
        z = self.z + 1e-300  # an age may have neither F nor M
        return -self.n * self.xp.expm1(-z) * (self.f / z)

    @property
    def catch(self) -> Yearly:
        return (self.caught * self.biology.cw).sum(-1)

    @property
    def landings(self) -> Yearly:
        return (self.caught * (self.biology.lf * self.biology.lw)).sum(-1)

    def survivors(self, plus: bool) -> ByAge:
        """The log numbers a year later, from the second age on."""
        xp, left = self.xp, self.log_n - self.z
        if not plus:
            return left[..., :-1]
        return xp.concatenate([left[..., :-2], xp.log(xp.exp(left[..., -2:-1]) + xp.exp(left[..., -1:]))], axis=-1)


def fishing(xp: Any, log_f: Any, keys: Keys) -> ByAge:
    """F at age, from the states."""
    if np.array_equal(keys.f_state, np.arange(keys.ages.size)):
        return xp.exp(log_f)
    return xp.exp(log_f) @ (1.0 * (np.arange(keys.f_sd.size)[:, None] == keys.f_state))


def spawners(ssb: Yearly, age: int) -> Yearly:
    """Behind the recruits of each year but the first. The first year's stands in for earlier ones."""
    return ssb[np.maximum(np.arange(1, len(ssb)) - age, 0)]


def periods(keys: Keys, years: Int[np.ndarray, " year"]) -> Int[np.ndarray, " year"]:
    return np.searchsorted(keys.breaks, years, side="left")


def recruits(stock: Year, keys: Keys, years: Int[np.ndarray, " year"], pars: Any) -> Yearly:
    """The expected log recruitment of each year but the first."""
    if keys.recruitment == 0:
        return stock.log_n[:-1, 0]
    if keys.recruitment == 3:
        return pars[periods(keys, years[1:])]
    return from_spawners(stock.xp, spawners(stock.ssb, keys.ages[0]), keys, pars)


def from_spawners(xp: Any, ssb: Yearly, keys: Keys, pars: Any) -> Yearly:
    """Log recruitment on Ricker's curve, or on Beverton and Holt's."""
    crowding = xp.exp(pars[1]) * ssb
    return pars[0] + xp.log(ssb) - (crowding if keys.recruitment == 1 else xp.log1p(crowding))
