"""The general age-structured assessment."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

import sceam

from . import _observations, _parameters
from ._advice import conditions_of
from ._arrays import Arrays, stack
from ._checks import check_choice, is_number
from ._curves import Selectivity
from ._data import Data
from ._dynamics import effects_of, numbers_by_year, still_processes
from ._harvest import Harvest
from ._peels import blocks_until, known_until, without_later_closures
from ._quantities import History, derive
from ._recruitment import FORMS, Recruitment
from ._selectivity import Curves

_START_SDS = {"recruitment": 0.7, "survival": 0.3}


class Assessment(sceam.Assessment):
    """A statistical catch-at-age model with random effects, whose equations are those of WHAM.

    Args:
        data: From `read_asap3`, or a `Data` made of pandas tables.
        recruitment: "mean", "beverton_holt" or "ricker".
        random_ages: Random effects on the numbers of "recruits" alone, or of "all" ages.
        compositions: "multinomial", "dirichlet_multinomial" or "logistic_normal"; or a dict of those by fleet and
            index, in which the default is the first.
        zeros: What the logistic-normal does with an age without fish: "missing", or "pooled" with the next older.
        bias_correction: Expected numbers, catches and indices are means, and not medians.
        selectivity: A list for the fleets and then the indices, or a dict by name. The default is that of the data.
        composition_weights: Multipliers of the sample sizes, by names such as "fleet1_ages".
        overrides: By parameter name, a number to fix it at, or a `sceam.Parameter` to take its place.
        spr: The share of unfished spawners per recruit that defines `f_spr`.
        recent_years: How many last years set the conditions of reference points and forecasts.
        harvest: The fishing of the forecast years.
        forecast_years: How many a fit includes. `sceam.forecast` needs none.
        at_age: Also derive the numbers and the F of each age, as `numbers_age1`, `f_age1` and so on.
    """

    data: Data
    _: dataclasses.KW_ONLY
    recruitment: str = "mean"
    random_ages: str = "recruits"
    compositions: str | Mapping[str, str] = "multinomial"
    zeros: str = "missing"
    bias_correction: bool = False
    selectivity: Sequence[Selectivity] | Mapping[str, Selectivity] | None = None
    composition_weights: Mapping[str, float] | pd.Series | None = None
    overrides: Mapping[str, float | sceam.Parameter] | None = None
    spr: float = 0.4
    recent_years: int = 5
    harvest: Harvest = dataclasses.field(default_factory=Harvest)
    forecast_years: int = 0
    at_age: bool = False

    def __check_init__(self) -> None:
        if not isinstance(self.data, Data):
            raise sceam.InputError(
                f"The assessment needs its data, not a {type(self.data).__name__}: Assessment(read_asap3(path))."
            )
        check_choice("recruitment", self.recruitment, FORMS)
        check_choice("random_ages", self.random_ages, ("recruits", "all"))
        check_choice("zeros", self.zeros, ("missing", "pooled"))
        for switch in ("bias_correction", "at_age"):
            check_choice(switch, getattr(self, switch), (False, True))
        if not is_number(self.spr, 0.01, 0.99):
            raise sceam.InputError(f"spr is a share from 0.01 to 0.99, such as 0.4, not {self.spr!r}.")
        if not isinstance(self.recent_years, int | np.integer) or self.recent_years < 1:
            raise sceam.InputError(f"recent_years is a whole number from 1, not {self.recent_years!r}.")
        if not isinstance(self.forecast_years, int | np.integer) or not 0 <= self.forecast_years <= 1000:
            raise sceam.InputError(f"forecast_years is a whole number from 0 to 1000, not {self.forecast_years!r:.60}.")
        if not isinstance(self.harvest, Harvest):
            raise sceam.InputError("harvest takes a Harvest, such as Harvest(f=0.2) or Harvest(catch=1000).")
        arrays = self._arrays()
        self.harvest._check(arrays.years[-1], self.recruitment != "mean")
        if self.recruitment != "mean" and arrays.ages[0] != 1:
            raise sceam.InputError(
                f"Recruits come from last year's spawners, so they are of age 1, but the first age is "
                f"{arrays.ages[0]}. Start the ages at 1, or use recruitment='mean'."
            )
        if self.zeros == "pooled" and "logistic_normal" not in self._likelihoods(arrays).values():
            raise sceam.InputError("zeros='pooled' needs compositions='logistic_normal': the others fit their zeros.")
        self._declared()

    @property  # type: ignore[misc]
    def years(self) -> Int[np.ndarray, " year"]:  # type: ignore[override]
        """The years with data."""
        return self.data.years

    @property
    def synthetic(self) -> bool:
        """Whether the data are made up."""
        return self.data.synthetic

    @property
    def units(self) -> dict[str, str]:
        """Those that do not depend on the units of the data."""
        return dict.fromkeys(("f", "mean_f", "f_spr", "f_msy"), "per year")

    def as_of(self, year: int) -> "Assessment":
        """For a peel: with no closure, selectivity block or starting value that comes from after that year."""
        if not is_number(year, self.years[0]):
            raise sceam.InputError(f"as_of takes a year from {self.years[0]}, not {year!r:.60}.")
        arrays = stack(self.data)
        blocks = {name: blocks_until(name, one, year) for name, one in self._chosen(arrays).items()}
        data = without_later_closures(self.data, arrays, year)
        plain = dataclasses.replace(self, data=data, selectivity=blocks, overrides=None)
        arrays, names = plain._arrays(), plain._declared()
        starts = _parameters.declare(known_until(arrays, year), self.recruitment, plain._likelihoods(arrays))
        own = _by_name("overrides", self.overrides, list(self._declared()))
        return dataclasses.replace(plain, overrides=starts | {name: own[name] for name in own if name in names})

    def _arrays(self) -> Arrays:
        arrays = stack(self.data)
        weights = _by_name("composition_weights", self.composition_weights, [f"{name}_ages" for name in arrays.aged])
        for name, weight in weights.items():
            if not is_number(weight, 1e-300):
                raise sceam.InputError(f"The composition weight of {name!r} must be above 0, not {weight!r}.")
        factors = np.array([weights.get(f"{name}_ages", 1.0) for name in arrays.names])
        return dataclasses.replace(arrays, sample_sizes=arrays.sample_sizes * factors[:, None])

    def _likelihoods(self, arrays: Arrays) -> dict[str, str]:
        """The likelihood of each series that has compositions."""
        one = isinstance(self.compositions, str)
        given: Any = dict.fromkeys(arrays.names, self.compositions) if one else self.compositions
        given = _by_name("compositions", given, arrays.names)
        for kind in given.values():
            check_choice("compositions", kind, _observations.LIKELIHOODS)
        return {name: given.get(name, "multinomial") for name in arrays.aged}

    def _curves(self, arrays: Arrays) -> Curves:
        return Curves(arrays, list(self._chosen(arrays).values()))

    def _chosen(self, arrays: Arrays) -> dict[str, Selectivity]:
        given: Any = self.selectivity
        if isinstance(given, list | tuple):
            if len(given) != len(arrays.names):
                raise sceam.InputError(
                    f"selectivity lists {len(given)} curves, but needs one for each of {', '.join(arrays.names)}, in "
                    "that order. To change only some, give a dict by name."
                )
            given = dict(zip(arrays.names, given, strict=True))
        own = {name: one.selectivity for name, one in self.data._series.items()}
        return own | _by_name("selectivity", given, arrays.names)

    def _declared(self) -> dict[str, sceam.Parameter]:
        """The parameters, and the sd of each random process."""
        arrays = self._arrays()
        declared = _parameters.declare(arrays, self.recruitment, self._likelihoods(arrays))
        declared |= self._curves(arrays).parameters()
        random = list(_START_SDS)[: 1 + (self.random_ages == "all")]
        declared |= {f"sd[{name}]": sceam.Parameter(_START_SDS[name]) for name in random}
        for name, given in _by_name("overrides", self.overrides, list(declared)).items():
            one = given if isinstance(given, sceam.Parameter) else sceam.Parameter(given, fixed=True)
            if np.shape(one.start) != (shape := np.shape(declared[name].start)):
                raise sceam.InputError(
                    f"The override of {name} needs {f'{shape[0]} values' if shape else 'one value'}."
                )
            declared[name] = one
        return declared

    def parameters(self) -> dict[str, sceam.Parameter]:
        sds = [f"sd[{name}]" for name in _START_SDS]
        return {name: one for name, one in self._declared().items() if name not in sds}

    def processes(self) -> dict[str, sceam.Process]:
        declared, arrays, corrected = self._declared(), self._arrays(), bool(self.bias_correction)
        processes = {"recruitment": sceam.Process(declared["sd[recruitment]"], bias_correction=corrected)}
        if self.random_ages == "all":
            older = arrays.ages[1:].tolist()
            processes["survival"] = sceam.Process(declared["sd[survival]"], labels=older, bias_correction=corrected)
        return processes | dict.fromkeys(still_processes(arrays), sceam.Process())

    def predict(
        self,
        params: Mapping[str, Float[Array, "..."]],
        processes: Mapping[str, Float[Array, "year ..."]],
        years: Int[np.ndarray, " year"],
    ) -> sceam.Prediction:
        arrays = self._arrays()
        curves, n_years, fleets = self._curves(arrays), arrays.years.size, arrays.n_fleets
        effects = effects_of(arrays, processes, len(years))
        past = effects.during(slice(n_years))

        f = jnp.exp(jnp.stack([params[f"{name}_log_f"] for name in arrays.names[:fleets]])) * arrays.fished
        log_q = [jnp.full(n_years, params[f"{name}_log_q"]) for name in arrays.names[fleets:]]
        scales = jnp.vstack([f, *map(jnp.exp, log_q)]) * jnp.exp(past.catchability.T)
        rates = scales[..., None] * curves.selectivity(params, curves.which, past.selectivity.T)
        natural, growth = arrays.natural * jnp.exp(past.mortality), jnp.exp(past.weight)
        fishing, weight, mature_weight = rates[:fleets].sum(0), arrays.weight * growth, arrays.mature_weight * growth
        total = natural + fishing

        recruitment = Recruitment.of(self.recruitment, params)
        first = jnp.exp(jnp.stack([params[f"log_initial_numbers_age{age}"] for age in arrays.ages]))
        numbers = numbers_by_year(first, total, mature_weight, arrays.spawning_time, recruitment, past.numbers)

        seen = rates * _observations.available(arrays, total)
        in_totals = _observations.in_units(seen, weight, arrays.total_is_biomass)
        in_ages = _observations.in_units(seen, weight, arrays.ages_are_biomass)
        observations = _observations.observe_totals(arrays, in_totals, numbers, self.bias_correction)
        observations |= _observations.observe_ages(
            arrays, in_ages, numbers, params, self._likelihoods(arrays), self.zeros == "pooled"
        )

        conditions = conditions_of(natural, rates[:fleets], weight[:fleets], mature_weight)
        derived = derive(
            arrays,
            History(numbers, f, fishing, conditions, recruitment),
            effects,
            lambda shift: curves.selectivity(params, curves.which[:, -1:], shift.T),
            np.asarray(years)[n_years:],
            self.harvest,
            self.spr,
            self.recent_years,
            self.at_age,
        )
        return dataclasses.replace(derived, observations=observations)


def _by_name(argument: str, given: Any, names: Sequence[str]) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping | pd.Series):
        raise sceam.InputError(f"`{argument}` takes a dict by name, not a {type(given).__name__}.")
    given = {} if given is None else dict(given)
    for name in given:
        check_choice(f"A name in `{argument}`", name, names)
    return given
