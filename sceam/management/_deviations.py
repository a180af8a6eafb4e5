"""How an assessment's deviations go on after a year, as `predict` would take them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from ..compiler._programs import AnyArray
from ..coupling._declarations import series_of
from ..coupling._running import Run, Runner

BySeries = Float[AnyArray, " series"]


class Noise(NamedTuple):
    """Every array has a column for each series of each process, in the order of their declaration."""

    last: BySeries  # the own deviations
    slopes: BySeries  # on the last year's
    root: Float[AnyArray, "own series"]  # from standard normal numbers to a year's innovations
    correction: BySeries  # half the variance in the last year, if it is taken off
    growth: BySeries  # of that from year to year, in a random walk
    variances: BySeries  # of the own deviations in the long run. NaN for a random walk

    def ahead(
        self, linked: Float[np.ndarray, "step series"], innovations: Float[np.ndarray, "step own"]
    ) -> Float[np.ndarray, "step series"]:
        """The deviations of the years that follow, given the linked ones."""
        own, before = innovations @ self.root, self.last
        for row in own if self.slopes.any() else ():
            row += self.slopes * before
            before = row
        return linked + own - self.correction - self.growth * np.arange(1, len(own) + 1)[:, None]

    def still(self) -> "Noise":
        """Without any variance."""
        return Noise(self.last, self.slopes, *(np.zeros_like(part) for part in self[2:]))


def places(runner: Runner, names: list[str]) -> Float[np.ndarray, "name series"]:
    """The matrix that puts some series among all."""
    return np.array([[1.0 * (name == one) for one in runner.series] for name in names]).reshape(-1, len(runner.series))


def fitted_deviations(runner: Runner, run: Run) -> Float[AnyArray, "year series"]:
    """As a step would take them. Those of a state are its distance from what `predict` expects."""
    years, transitions = runner.years.size, runner.transitions
    taken = [
        jnp.reshape(run.processes[name], (years, -1))
        if name in run.processes and name not in transitions.states
        else np.zeros((years, len(series_of(name, process))))
        for name, process in runner.processes.items()
    ]
    result = jnp.hstack([np.zeros((years, 0)), *taken])
    if transitions.states:
        of_states = places(runner, [column.series if column.state else "" for column in transitions.columns])
        result += (run.cells - transitions.expected(run.prediction.expected, years)) @ of_states
    return result


def noise_of(runner: Runner, run: Run, last: Int[ArrayLike, ""]) -> Noise:
    params, transitions, zero = run.params, runner.transitions, jnp.zeros(len(runner.series))
    sds = jnp.array([jnp.abs(params[runner.sds[name]]) if name in runner.sds else 0.0 for name in runner.series])
    corrected = np.array([runner.processes[name].bias_correction for name in runner.series.values()], dtype=bool)
    root = places(runner, runner.standardised) * sds
    plain = Noise(zero, zero, root, corrected * sds**2 / 2, zero, (root**2).sum(0))
    if not runner.stepped:
        return plain
    own = places(runner, [column.series if column.own else "" for column in transitions.columns])
    (_, slopes, first), (early, late) = transitions.moments(params), jnp.asarray(transitions.corrections(params, 2))
    walks = (
        np.array([runner.processes[column.process].over_years == "walk" for column in transitions.columns]) @ own > 0
    )
    return Noise(
        (run.cells - run.means)[last] @ own,
        slopes @ own,
        jnp.vstack([root, transitions.future_noise(params, np.eye(len(own))) @ own]),
        plain.correction + (early + last * (late - early)) @ own,
        (late - early) @ own,
        jnp.where(walks, jnp.nan, plain.variances + jnp.diagonal(first) @ own),
    )
