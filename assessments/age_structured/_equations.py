"""From parameters and processes to the prediction, for settings that have been checked."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

import sceam

from ..population import per_recruit, spawning_biomass
from . import _going_on, _observations
from ._advice import conditions_of
from ._arrays import Arrays
from ._conditions import History
from ._deviations import Varying
from ._dynamics import Effects, Table, effects_of, expected_log_numbers, numbers_by_year
from ._observations import Sampling
from ._quantities import Advice, derive
from ._recruitment import LOG_R0, Recruitment
from ._selectivity import Curves

Params = Mapping[str, Float[Array, "..."]]
STATE, LOG_M, LOG_FIRST_F, LOG_FIRST_R = "log_numbers", "log_natural_mortality", "log_initial_f", "log_initial_recruits"
GAIN = "recruitment_gain"


@dataclasses.dataclass(frozen=True, eq=False)
class Equations:
    """The population dynamics, for given data and options.

    Attributes:
        form: Of the stock-recruit curve, whose recruits come `lag` years after spawning.
        unfished: The years whose biology defines steepness.
        new_year: Gives the arrays of one year after the data.
    """

    arrays: Arrays
    curves: Curves
    varying: Mapping[str, Varying]
    sampling: Sampling
    advice: Advice
    form: str
    lag: int
    unfished: slice
    new_year: Callable[[], Arrays]
    notes: tuple[str, ...]

    def predict(
        self, params: Params, processes: Params, years: Int[np.ndarray, " year"], lazily: bool = False
    ) -> sceam.Prediction:
        """From the deviations in numbers, or from the log numbers themselves if `processes` has them.

        `lazily` leaves what is derived until it is read, which the likelihood never does.
        """
        arrays, n_years, fleets = self.arrays, self.arrays.years.size, self.arrays.n_fleets
        effects = effects_of(arrays, self.varying, params, processes, len(years))
        past = effects.during(slice(n_years))

        f = jnp.exp(jnp.stack([self._log_f(params, row) for row in range(fleets)])) * arrays.fished
        log_q = [jnp.full(n_years, params[f"{name}_log_q"]) for name in arrays.gears[fleets:]]
        scales = jnp.vstack([f, *map(jnp.exp, log_q)]) * jnp.exp(past.catchability.T)
        selectivity = self.curves.selectivity(params, self.curves.which, past.selectivity.T, past.curves)
        rates = scales[..., None] * selectivity
        usual_m: Any = jnp.full(arrays.natural.shape, jnp.exp(params[LOG_M])) if LOG_M in params else arrays.natural
        natural, growth = usual_m * jnp.exp(past.mortality), jnp.exp(past.weight)
        fishing, weight = (rates[:fleets] * arrays.killed).sum(0), arrays.weight * growth
        total, mature_weight = natural + fishing, arrays.mature_weight * growth

        biology = usual_m[self.unfished].mean(0), arrays.mature_weight[self.unfished].mean(0)
        unfished = spawning_biomass(per_recruit(biology[0]), *biology, arrays.spawning_time)
        recruitment = Recruitment.of(self.form, params, self.lag, unfished)
        at_first = ((f[:, :1] + 1e-100) * (selectivity[:fleets] * arrays.killed)[:, 0]).sum(0)
        first = self._first_year(params, natural, fishing, at_first, recruitment.equilibrium(unfished))
        course, expected = (total, mature_weight, arrays.spawning_time, recruitment), {}
        if STATE in processes:
            logs = jnp.where(np.arange(n_years)[:, None] > 0, processes[STATE][:n_years], jnp.log(first))
            numbers = jnp.exp(logs)
            expected[STATE], effects = _of_states(processes[STATE], expected_log_numbers(logs, *course), effects)
        else:
            numbers = numbers_by_year(first, *course, past.numbers)

        def history() -> History:
            weights = arrays.landed * weight[:fleets], arrays.discarded * arrays.discard_weight * growth
            conditions = conditions_of(natural, rates[:fleets], arrays.killed, *weights, mature_weight)
            rates_of = fishing, conditions, recruitment, usual_m, self._random_m(params, processes)
            return History(arrays, numbers, f, *rates_of, effects, last_selectivity)

        def dynamics(last: Int[Array, ""]) -> sceam.Dynamics:
            of_year = functools.partial(effects_of, arrays, self.varying, params, n_years=1)
            recent, new_year = self.advice.recent_years, self.new_year()
            return _going_on.dynamics(history(), last, recent, params, of_year, new_year, self.sampling)

        @functools.cache
        def outlook() -> sceam.Prediction:
            result = derive(history(), params.get(GAIN, 0.0), np.asarray(years)[n_years:], self.advice)
            return dataclasses.replace(
                result, derived={**result.derived, **self._of_options(params, natural, effects, usual_m)}
            )

        def last_selectivity(later: Effects) -> Float[Array, "gear year age"]:
            return self.curves.selectivity(params, self.curves.which[:, -1:], later.selectivity.T, later.curves)

        parts: dict[str, Any] = {
            name: _Deferred(outlook, name) if lazily else getattr(outlook(), name)
            for name in ("derived", "targets", "caps")
        }
        observations = _observations.observe(arrays, self.sampling, params, rates, total, weight, numbers)
        return sceam.Prediction(observations, expected=expected, notes=self.notes, dynamics=dynamics, **parts)

    def _random_m(self, params: Params, processes: Params) -> Table | None:
        if (one := self.varying.get("mortality")) is None:
            return None
        n_years = self.arrays.years.size
        own = {one.name: processes[one.name][:n_years]}
        return effects_of(self.arrays, {"mortality": one}, params, own, n_years).mortality

    def _log_f(self, params: Params, row: int) -> Float[Array, " year"]:
        own, early = (params.get(f"{self.arrays.gears[row]}_{key}") for key in ("log_f", "early_log_f"))
        if early is None:
            return jnp.asarray(own)
        return jnp.asarray(own).at[np.flatnonzero(self.arrays.fished[row])[: early.size]].set(early)

    def _first_year(
        self, params: Params, natural: Table, fishing: Table, selectivity: Float[Array, " age"], usual: Array
    ) -> Float[Array, " age"]:
        """Ages without a parameter are at equilibrium with the last that has one, or with the `usual` recruits."""
        if LOG_FIRST_F in params:
            total = natural[0] + jnp.exp(params[LOG_FIRST_F]) * selectivity / selectivity.max()
            return jnp.exp(params[LOG_FIRST_R]) * per_recruit(total)
        names = [f"log_initial_numbers_age{age}" for age in self.arrays.ages]
        free = jnp.exp(jnp.array([params[name] for name in names if name in params]))
        if free.size == len(names):
            return free
        rest = per_recruit(natural[0] + fishing[0])[max(free.size - 1, 0) :]
        return jnp.append(free[:-1], rest / rest[0] * (free[-1] if free.size else usual))

    def _of_options(self, params: Params, natural: Table, effects: Effects, usual_m: Table) -> dict[str, Array]:
        """What only some models derive."""
        derived = {"r0": jnp.exp(params[LOG_R0])} if LOG_R0 in params else {}
        if LOG_M in params or "mortality" in self.varying:
            later = usual_m[-self.advice.recent_years :].mean(0) * jnp.exp(effects.mortality[len(natural) :])
            derived["mean_m"] = jnp.concatenate([natural, later]).mean(1)
        return derived


def _of_states(states: Table, following: Table, effects: Effects) -> tuple[Table, Effects]:
    """The expected states, and the effects with the deviations in numbers that the states imply.

    In the first year, whose numbers are parameters, a state is only its deviation. So it is in a forecast year, which
    lets the projection run in one pass.
    """
    later = len(states) - len(following) - 1
    fitted = np.pad(np.ones((len(following), 1)), ((1, later), (0, 0)))
    following = jnp.pad(following, ((1, later), (0, 0)))
    deviations = states - following + (1 - fitted) * effects.numbers
    return following + fitted * effects.numbers, effects._replace(numbers=deviations)


class _Deferred(Mapping[str, Any]):
    """One of the dicts of a prediction that is yet to be made."""

    def __init__(self, prediction: Callable[[], sceam.Prediction], field: str) -> None:
        self._part = lambda: getattr(prediction(), field)

    def __getitem__(self, name: str) -> Any:
        return self._part()[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._part())

    def __len__(self) -> int:
        return len(self._part())
