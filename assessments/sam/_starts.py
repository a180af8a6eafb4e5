"""Starting values from the data, so that neither a stock's size nor its units matter."""

import numpy as np
from jaxtyping import Float, Int

import sceam
from sceam import distributions

from ._dynamics import Biology, Year, fishing, periods, spawners
from ._keys import Keys
from ._observations import log_abundance, pulling

Table = Float[np.ndarray, "year age"]

_PLAIN = {"logQpow": 0.0, "transfIRARdist": 0.05, "sigmaObsParUS": 0.0, "logScale": 0.0, "predVarObs": 0.0}
_USUAL_F = 0.3


def _catches(keys: Keys, years: Int[np.ndarray, " year"]) -> Table:
    """With the gaps of each age filled from its other years. 0 for an age without any."""
    fleet, catches = keys.fleets[0], np.zeros((years.size, keys.ages.size))
    for age, logs in zip(fleet.ages, fleet.logs.T, strict=True):
        if (seen := ~np.isnan(logs)).any():
            catches[:, age] = np.exp(np.interp(years, fleet.years[seen], logs[seen]))
    return catches


def cohort_analysis(
    keys: Keys, years: Int[np.ndarray, " year"], biology: Biology
) -> tuple[Table, Float[np.ndarray, "year state"]]:
    """Log numbers and F states by Pope's approximation, with the last year's F like that of the years before."""
    catches, m = _catches(keys, years), biology.nm
    caught = catches.any(axis=0)
    oldest, last_f = int(np.flatnonzero(caught)[-1]), np.full(keys.ages.size, _USUAL_F)
    for _ in range(4):
        numbers = catches * (last_f + m) / (last_f * -np.expm1(-last_f - m))
        for age in range(oldest - 1 - keys.plus, -1, -1):
            numbers[:-1, age] = numbers[1:, age + 1] * np.exp(m[:-1, age]) + catches[:-1, age] * np.exp(m[:-1, age] / 2)
            numbers[-1, age] = numbers[-1, age] or numbers[-2, age]
        for age in np.flatnonzero(~numbers.all(axis=0)).tolist():
            numbers[:, age] = numbers[:, oldest] * np.exp(_USUAL_F * (oldest - age))
        f = -np.log1p(-np.minimum(catches * np.exp(m / 2) / numbers, 0.8))
        last_f[: max(oldest - 1, 0)] = np.clip(np.median(f[-10:-1], axis=0), 1e-3, 1.0)[: max(oldest - 1, 0)]
    members = (np.arange(keys.f_sd.size)[:, None] == keys.f_state).T
    return np.log(numbers), np.log(np.where(caught, np.maximum(f, 1e-12), _USUAL_F)) @ (members / members.sum(0))


def _recruitment(stock: Year, keys: Keys, years: Int[np.ndarray, " year"]) -> sceam.Parameter:
    logs = stock.log_n[1:, 0]
    if keys.recruitment == 3:
        period = periods(keys, years[1:]) == np.arange(keys.breaks.size + 1)[:, None]
        means = [logs[own].mean() if own.any() else logs.mean() for own in period]
        if not period[-1].any():
            raise sceam.InputError(f"constRecBreaks leaves no year after {keys.breaks[-1]:g}. Remove that break.")
        return sceam.Parameter(np.array(means), fixed=~period.any(axis=1))
    if not ((ssb := spawners(stock.ssb, keys.ages[0])) > 0).all():
        raise sceam.InputError(
            f"A stock-recruit curve needs spawners, but mo or sw leaves none for {years[1:][ssb <= 0][0]}."
        )
    crowding = ssb / np.median(ssb)
    slope = np.mean(logs - np.log(ssb) + (crowding if keys.recruitment == 1 else np.log1p(crowding)))
    return sceam.Parameter(np.array([slope, -np.log(np.median(ssb))]))


def parameters(
    keys: Keys, years: Int[np.ndarray, " year"], biology: Biology, log_n: Table, log_f: Table
) -> dict[str, sceam.Parameter]:
    """SAM's vectors. An element that no datum reads is fixed."""
    stock, declared = Year(np, log_n, np.exp(log_n), fishing(np, log_f, keys), biology), {}
    for name in ("logFpar", "logSdLogObs", *_PLAIN):
        read, guesses = [], []
        for fleet in (one for one in keys.fleets if name in one.keys):
            own, seen = fleet.keys[name], ~np.isnan(fleet.logs)
            guess: float | np.ndarray = _PLAIN.get(name, -0.7)
            if name == "logFpar" and (own >= 0).any():
                guess = fleet.logs - log_abundance(stock, years[0], fleet, keys)
            if name in ("transfIRARdist", "sigmaObsParUS"):
                seen = np.full(own.shape, seen.any())
            read.append(np.broadcast_to(own, seen.shape)[seen])
            guesses.append(np.broadcast_to(guess, seen.shape)[seen])
        if size := 1 + max(
            (fleet.keys[name].max(initial=-1) for fleet in keys.fleets if name in fleet.keys), default=-1
        ):
            counts, sums = (
                np.bincount(1 + np.concatenate(read), one, size + 1)[1:] for one in (None, np.concatenate(guesses))
            )
            bound = 10.0 if name == "sigmaObsParUS" else np.inf
            declared[name] = sceam.Parameter(sums / np.maximum(counts, 1), fixed=counts == 0, lower=-bound, upper=bound)
    if keys.recruitment:
        declared["rec_pars"] = _recruitment(stock, keys, years)
    if count := sum(pulling(fleet).sum() for fleet in keys.fleets):
        declared["missing"] = sceam.Parameter(np.zeros(count), prior=distributions.Normal(0.0, 1.0), random=True)
    return declared
