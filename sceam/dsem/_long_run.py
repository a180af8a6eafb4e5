"""Where some columns of a DSEM settle, left alone or while others are set."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ..compiler._programs import AnyArray
from ._coefficients import innovation_covariances
from ._dsem import DSEM
from ._process import Coefficients

Stacked = Float[AnyArray, "cell cell"]

_DOUBLINGS = 20  # sums a million years


def _settled(transition: Stacked, added: Stacked, xp: Any) -> Stacked:
    """The covariance that a transition leaves as it is. NaN if there is none."""
    total, power = added, transition
    for _ in range(_DOUBLINGS):
        total, power = total + power @ total @ power.T, power @ power
        if xp is np and not np.abs(power).max() > 1e-9:
            break
    return xp.where(xp.abs(power).max() <= 1e-9, total, np.nan)


class LongRun:
    """Only the causes of the `columns` count, so a random walk elsewhere in the graph does no harm.

    Attributes:
        linear: False if a moderator or a negative lag bears on the columns. They then have no long run here.
    """

    def __init__(self, dsem: DSEM, columns: Sequence[str], held: Collection[str] = ()) -> None:
        graph, reached, before = dsem._graph, set(columns), 0
        while len(reached) > before:
            before = len(reached)
            reached |= {arrow.source for arrow in graph.paths if arrow.target in reached - set(held)}
        free = reached - set(held)
        self.linear = not any(
            (arrow.moderator or arrow.lag < 0) and free & {arrow.target, arrow.source if arrow.two_headed else None}
            for arrow in (*graph.paths, *graph.moderated)
        )
        self._dsem, self._columns = dsem, self._places(dsem, columns)
        self._free, self._held = self._places(dsem, [n for n in dsem.variables if n in free]), self._places(dsem, held)

    @staticmethod
    def _places(dsem: DSEM, names: Collection[str]) -> Int[np.ndarray, " column"]:
        return np.array([dsem.variables.index(name) for name in names], dtype=int)

    def _innovations(self, coefficients: Coefficients, xp: Any) -> Float[AnyArray, "variable variable"]:
        process, states = self._dsem._process, np.zeros(self._dsem._values.shape)
        if not process.constant_variance:
            return coefficients.gamma.T @ coefficients.gamma
        if xp is np:
            return innovation_covariances(process, coefficients, states)[0][-1]
        return process.variances(coefficients, xp.asarray(states))[-1]

    def _system(self, coefficients: Coefficients, xp: Any) -> tuple[Stacked, Stacked, Float[np.ndarray, "column cell"]]:
        """The transition of the latest states in their units, the covariance that it adds, and the columns' places."""
        free, lags, size = self._free, self._dsem._graph.lags, self._free.size
        units = np.asarray(self._dsem._process.units)[free]
        paths = coefficients.paths[:, free][:, :, free] * units / units[:, None]
        now, *earlier = (paths[lags.index(lag)] if lag in lags else 0 * paths[0] for lag in range(max(lags) + 1))
        loading = np.eye(size * len(earlier), size) @ xp.linalg.inv(np.eye(size) - now)
        transition = loading @ xp.hstack(earlier) + np.eye(len(loading), k=-size)
        added = loading @ (self._innovations(coefficients, xp)[free][:, free] / units / units[:, None]) @ loading.T
        return transition, added, (self._columns[:, None] == free) * units @ np.eye(size, len(loading))

    @np.errstate(all="ignore")
    def covariance(self, coefficients: Coefficients, xp: Any = np) -> Float[AnyArray, "column column"]:
        """NaN if the columns do not settle."""
        if not (self.linear and self._free.size):
            return np.full((self._columns.size,) * 2, 0.0 if self.linear else np.nan)
        transition, added, picked = self._system(coefficients, xp)
        return picked @ _settled(transition, added, xp) @ picked.T

    @np.errstate(all="ignore")
    def variance_near(self, coefficients: Coefficients) -> Callable[[Coefficients], float]:
        """A function with the slope of the variance of the columns' sum at these coefficients, for one year's work."""
        if not (self.linear and self._free.size):
            return lambda _: self.covariance(coefficients).sum()
        transition, added, picked = self._system(coefficients, np)
        weights = _settled(transition.T, np.outer(picked.sum(0), picked.sum(0)), np)
        of_transition = 2 * weights @ transition @ _settled(transition, added, np)

        def variance(other: Coefficients) -> float:
            transition, added, _ = self._system(other, np)
            return np.vdot(of_transition, transition) + np.vdot(weights, added)

        return variance

    def means(
        self, coefficients: Coefficients, cycle: Float[np.ndarray, "time held"]
    ) -> Float[np.ndarray, "time column"]:
        """At each time of a `cycle` that the held columns go through again and again."""
        mu, free, held = np.asarray(coefficients.mu), self._free, self._held
        means = np.tile(mu, (len(cycle), 1))
        if held.size:
            # The equations of one frequency do not involve any other.
            turns = np.exp(-2j * np.pi * np.outer(np.fft.rfftfreq(len(cycle)), self._dsem._graph.lags))
            paths = np.einsum("fl,lij->fij", turns, np.asarray(coefficients.paths))[:, free]
            drive = paths[:, :, held] @ np.fft.rfft(cycle - mu[held], axis=0)[:, :, None]
            response = np.linalg.solve(np.eye(free.size) - paths[:, :, free], drive)[:, :, 0]
            means[:, free] += np.fft.irfft(response, len(cycle), axis=0)
            means[:, held] = cycle
        return means[:, self._columns]
