"""The general age-structured assessment."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

import sceam

from . import _observations, _parameters, _starts
from ._arrays import Arrays, stack
from ._checks import by_name, check_choice, is_number
from ._curves import Selectivity
from ._data import Data
from ._deviations import Deviations, varying_rates
from ._dynamics import still_processes
from ._equations import LOG_FIRST_F, LOG_FIRST_R, LOG_M, Equations, Params
from ._for_fitting import ForFitting
from ._harvest import Harvest
from ._new_years import last_year_of, padded, with_years
from ._peels import blocks_until, known_until, without_later_closures
from ._quantities import Advice
from ._recruitment import FORMS, LOG_R0, STEEPNESS, StockRecruit, check_steepness
from ._selectivity import Curves

_OPTIONAL = {"optional": True}


class Assessment(sceam.Assessment):
    """A state-space catch-at-age model, whose equations are those of WHAM.

    Args:
        data: From `read_asap3`, or a `Data` made of pandas tables.
        recruitment: "mean", "beverton_holt", "ricker", or a `StockRecruit` in terms of steepness.
        random_ages: Random effects on the numbers of "recruits" alone, or of "all" ages.
        deviations: `Deviations` by rate. For "recruitment", "survival", or "numbers", which is both as one field, they
            set the correlations. For "mortality", "<fleet or index>_selectivity" and "<index>_catchability" they add
            random effects.
        first_year: The first year's numbers are "free", or at "equilibrium" under an estimated recruitment and F. By
            default they are free, but for any that no datum can tell apart.
        estimate_m: One estimated natural mortality for all ages takes the place of the data's.
        compositions: "multinomial", "dirichlet_multinomial", "dirichlet_multinomial_saturating", "logistic_normal" or
            "logistic_normal_ar1"; or a dict of those by fleet and index, in which the default is the first.
        zeros: What the logistic-normal does with an age without fish: "missing", or "pooled" with the next older. It
            too may be a dict.
        ageing_error: The chance of reading each age (columns) for each true age (rows); or a dict of those by name.
        bias_correction: Expected numbers, catches and indices are means, and not medians. "process" corrects the
            numbers alone, and "observations" the others.
        selectivity: A list for the fleets and then the indices, or a dict by name. The default is that of the data.
        composition_weights: Multipliers of the sample sizes, by names such as "fleet1_ages".
        overrides: By parameter name, a number to fix it at, or a `sceam.Parameter` to take its place.
        spr: The share of unfished spawners per recruit that defines `f_spr`.
        recent_years: How many last years set the conditions of reference points and forecasts.
        harvest: The fishing of the forecast years.
        forecast_years: How many a fit includes. `sceam.forecast` needs none.
        at_age: Also derive the numbers and the F of each age, as `numbers_age1`, `f_age1` and so on.

    Example:
        from assessments import age_structured as age

        stock = age.Assessment(data, recruitment="beverton_holt", random_ages="all")
    """

    data: Data
    _: dataclasses.KW_ONLY
    recruitment: str | StockRecruit = "mean"
    random_ages: str = "recruits"
    deviations: Mapping[str, Deviations] | None = dataclasses.field(default=None, metadata=_OPTIONAL)
    first_year: str | None = dataclasses.field(default=None, metadata=_OPTIONAL)
    estimate_m: bool = dataclasses.field(default=False, metadata=_OPTIONAL)
    compositions: str | Mapping[str, str] = "multinomial"
    zeros: str | Mapping[str, str] = "missing"
    ageing_error: Any = dataclasses.field(default=None, metadata=_OPTIONAL)
    bias_correction: bool | str = False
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
        if not isinstance(self.recruitment, StockRecruit):
            check_choice("recruitment", self.recruitment, FORMS)
        check_choice("random_ages", self.random_ages, ("recruits", "all"))
        if self.first_year is not None:
            check_choice("first_year", self.first_year, ("free", "equilibrium"))
        check_choice("bias_correction", self.bias_correction, (False, True, "process", "observations"))
        for switch in ("at_age", "estimate_m"):
            check_choice(switch, getattr(self, switch), (False, True))
        if not is_number(self.spr, 0.01, 0.99):
            raise sceam.InputError(f"spr is a share from 0.01 to 0.99, such as 0.4, not {self.spr!r}.")
        if not isinstance(self.recent_years, int | np.integer) or self.recent_years < 1:
            raise sceam.InputError(f"recent_years is a whole number from 1, not {self.recent_years!r}.")
        if not isinstance(self.forecast_years, int | np.integer) or not 0 <= self.forecast_years <= 1000:
            raise sceam.InputError(f"forecast_years is a whole number from 0 to 1000, not {self.forecast_years!r:.60}.")
        if not isinstance(self.harvest, Harvest):
            raise sceam.InputError("harvest takes a Harvest, such as Harvest(f=0.2) or Harvest(catch=1000).")
        equations = self._equations()
        self.harvest._check(equations.arrays.years[-1], equations.form != "mean")
        self._declared(equations)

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
        return dict.fromkeys(("f", "mean_f", "mean_m", "f_spr", "f_msy"), "per year")

    def parameters(self) -> dict[str, sceam.Parameter]:
        return _without_processes(self._declared(self._equations()))

    def processes(self) -> dict[str, sceam.Process]:
        return self._processes(self._equations())

    def predict(self, params: Params, processes: Params, years: Int[np.ndarray, " year"]) -> sceam.Prediction:
        return self._equations().predict(params, processes, years)

    def for_fitting(self) -> sceam.Assessment:
        """The form that a fit runs. A subclass with equations or parameters of its own is run as it is written."""
        methods = ("parameters", "processes", "predict")
        if any(getattr(type(self), name) is not getattr(Assessment, name) for name in methods):
            return self
        equations = self._equations()
        declared = self._declared(equations)
        starts = _starts.from_data(equations.arrays, equations.curves, declared, equations.form)
        given = {name: declared[name] for name in self._overrides(declared)}
        parameters = _without_processes(starts.parameters | given)
        return ForFitting(self.years, equations, parameters, self._processes(equations), starts.log_numbers)

    def as_of(self, year: int) -> "Assessment":
        """For a peel: with no closure, selectivity block or starting value that comes from after that year."""
        if not is_number(year, self.years[0]):
            raise sceam.InputError(f"as_of takes a year from {self.years[0]}, not {year!r:.60}.")
        whole, curve = self._equations(), self._curve()
        own, years = self._overrides(self._declared(whole)), whole.arrays.years[whole.arrays.years <= year]
        blocks = {name: blocks_until(name, one, year) for name, one in self._chosen(whole.arrays).items()}
        if curve and (curve.years is None or curve.years[1] > year):
            count = self.recent_years if curve.years is None else int(curve.years[1] - curve.years[0]) + 1
            curve = dataclasses.replace(curve, years=(int(years[-count:][0]), int(years[-1])))
        data = without_later_closures(self.data, whole.arrays, year)
        plain = dataclasses.replace(
            self, data=data, selectivity=blocks, overrides=None, recruitment=curve or self.recruitment
        )
        equations = plain._equations()
        declared = plain._declared(dataclasses.replace(equations, arrays=known_until(equations.arrays, year)))
        starts = _starts.from_data(equations.arrays, equations.curves, declared, equations.form, years.size).parameters
        return dataclasses.replace(plain, overrides=starts | {name: own[name] for name in own if name in starts})

    def extended(self, catch: Float[np.ndarray, " new"]) -> "Assessment":
        """For a closed loop: with a further year for each catch, which is an observation like the others."""
        yearly, count = [f"{name}_log_f" for name in self.data.fleets], len(catch)
        overrides = {k: padded(one, count) if k in yearly else one for k, one in (self.overrides or {}).items()}
        data = with_years(self.data, count, self.recent_years)
        return dataclasses.replace(self, data=data, overrides=overrides, harvest=Harvest(), forecast_years=0)

    def _arrays(self, data: Data | None = None) -> Arrays:
        arrays = stack(data or self.data)
        weights = by_name("composition_weights", self.composition_weights, [f"{name}_ages" for name in arrays.aged])
        for name, weight in weights.items():
            if not is_number(weight, 1e-300):
                raise sceam.InputError(f"The composition weight of {name!r} must be above 0, not {weight!r}.")
        factors = np.array([weights.get(f"{name}_ages", 1.0) for name in arrays.names])
        return dataclasses.replace(arrays, sample_sizes=arrays.sample_sizes * factors[:, None])

    def _curves(self, arrays: Arrays) -> Curves:
        return Curves(arrays, list(self._chosen(arrays).values()))

    def _chosen(self, arrays: Arrays) -> dict[str, Selectivity]:
        given: Any = self.selectivity
        if isinstance(given, list | tuple):
            if len(given) != len(arrays.gears):
                raise sceam.InputError(
                    f"selectivity lists {len(given)} curves, but needs one for each of {', '.join(arrays.gears)}, in "
                    "that order. To change only some, give a dict by name."
                )
            given = dict(zip(arrays.gears, given, strict=True))
        own = {name: one.selectivity for name, one in self.data._series.items()}
        return own | by_name("selectivity", given, arrays.gears)

    def _curve(self) -> StockRecruit | None:
        """The stock-recruit curve, if it is in terms of steepness, as one must be for which the data have a prior."""
        if isinstance(self.recruitment, StockRecruit):
            return self.recruitment
        with_prior = self.recruitment != "mean" and STEEPNESS in (self.data.priors or ())
        return StockRecruit(self.recruitment) if with_prior else None

    def _equations(self) -> Equations:
        arrays, curve = self._arrays(), self._curve()
        corrected = self.bias_correction in (True, "observations")
        sampling = _observations.sampling_of(arrays, self.compositions, self.zeros, self.ageing_error, corrected)
        curves = self._curves(arrays)
        _observations.check_possible(arrays, sampling, curves.unseen)
        varying = varying_rates(by_name("deviations", self.deviations), arrays, curves, self.random_ages == "all")
        form = curve.form if curve else str(self.recruitment)
        lag = int(arrays.ages[0] if curve is None or curve.lag is None else curve.lag)
        if form != "mean" and lag == 0 and arrays.mature_weight[:, 0].any():
            raise sceam.InputError(
                f"Fish of age {arrays.ages[0]} recruit in the year of their spawning, so they cannot be spawners. Set "
                "their maturity to 0, or give a lag: recruitment=StockRecruit(lag=1)."
            )
        unfished = slice(-self.recent_years, None)
        if curve and curve.years:
            if not np.isin(curve.years, arrays.years).all() or curve.years[0] > curve.years[1]:
                raise sceam.InputError(
                    f"The years of a StockRecruit must lie within ({arrays.years[0]}, {arrays.years[-1]}), in order."
                )
            unfished = slice(int(curve.years[0] - arrays.years[0]), int(curve.years[1] - arrays.years[0]) + 1)
        equations = Equations(
            arrays,
            curves,
            varying,
            sampling,
            Advice(self.harvest, self.spr, self.recent_years, self.at_age),
            form,
            lag,
            unfished,
            lambda: last_year_of(self._arrays(with_years(self.data, 1, self.recent_years))),
            (),
        )
        return dataclasses.replace(equations, notes=self._notes(equations))

    def _notes(self, equations: Equations) -> tuple[str, ...]:
        arrays, declared = equations.arrays, self._defaults(equations) if self.data.priors else {}
        unused = [name for name in self.data.priors or () if name not in declared]
        notes = [f"The data's prior on {name} is not used, as this model has no such parameter." for name in unused]
        if (unseen := self._unseen(arrays)).size:
            notes.append(
                f"No index or composition tells the first year's fish of ages {unseen[0]} to {unseen[-1]} apart, so "
                "they are taken to be at equilibrium. first_year='free' would estimate them."
            )
        if (blind := _parameters.blind_years(arrays)) and not self._managed(arrays):
            notes.append(
                f"Until {arrays.years[blind - 1]} there are only catches, so F is integrated out in those years."
            )
        if self.data.set_aside:
            notes.append(f"Set aside from the file: {'; '.join(self.data.set_aside)}.")
        return tuple(notes)

    def _managed(self, arrays: Arrays) -> bool:
        """Whether the user has a say in what the first years' data leave open."""
        names = [f"log_initial_numbers_age{age}" for age in _parameters.unseen_at_first(arrays)]
        given = [*by_name("overrides", self.overrides), *(self.data.priors or ())]
        return self.first_year == "free" or any(name in given for name in names)

    def _unseen(self, arrays: Arrays) -> Int[np.ndarray, " age"]:
        """The ages of the first year that get no parameter."""
        return _parameters.unseen_at_first(arrays)[: 0 if self.first_year or self._managed(arrays) else None]

    def _defaults(self, equations: Equations) -> dict[str, sceam.Parameter]:
        """The parameters, and the sd and correlations of each random process."""
        arrays = equations.arrays
        declared = _parameters.declare(arrays, equations.form, equations.sampling.likelihoods)
        recruits = declared[f"log_initial_numbers_age{arrays.ages[0]}"]
        if curve := self._curve():
            del declared["stock_recruit_log_a"], declared["stock_recruit_log_b"]
            declared |= {STEEPNESS: curve._steepness(), LOG_R0: recruits}
        if self.first_year == "equilibrium":
            declared = {name: one for name, one in declared.items() if not name.startswith("log_initial_numbers_age")}
            declared |= {LOG_FIRST_R: recruits, LOG_FIRST_F: sceam.Parameter(np.log(_parameters.START_F))}
        for age in self._unseen(arrays):
            del declared[f"log_initial_numbers_age{age}"]
        if not self._managed(arrays):
            declared = _parameters.with_early_f(declared, arrays)
        if self.estimate_m:
            declared[LOG_M] = sceam.Parameter(np.log(arrays.natural[0].mean()))
        moved = [equations.varying.get(f"{name}_selectivity") for name in arrays.gears]
        declared |= equations.curves.parameters([one.moved if one else () for one in moved])
        for one in equations.varying.values():
            declared |= one.declare()
        return declared

    def _overrides(self, declared: Mapping[str, sceam.Parameter]) -> dict[str, Any]:
        return by_name("overrides", self.overrides, list(declared))

    def _declared(self, equations: Equations) -> dict[str, sceam.Parameter]:
        declared = _parameters.with_priors(self._defaults(equations), self.data.priors or {})
        for name, given in self._overrides(declared).items():
            one = given if isinstance(given, sceam.Parameter) else sceam.Parameter(given, fixed=True)
            if np.shape(one.start) != (shape := np.shape(declared[name].start)):
                raise sceam.InputError(
                    f"The override of {name} needs {f'{shape[0]} values' if shape else 'one value'}."
                )
            if name == STEEPNESS:
                check_steepness(equations.form, float(np.asarray(one.start)))
                one = StockRecruit(equations.form, one)._steepness()
            declared[name] = one
        return declared

    def _processes(self, equations: Equations) -> dict[str, sceam.Process]:
        declared, arrays = self._declared(equations), equations.arrays
        corrected = self.bias_correction in (True, "process")
        processes = {one.name: one.process(declared, corrected) for one in equations.varying.values()}
        of_recruits = "numbers" if "numbers" in processes else "recruitment"
        processes.setdefault("recruitment", sceam.Process(beside="numbers", recruits=True))
        if self.deviations is not None:
            processes["expected_recruitment"] = sceam.Process(beside=of_recruits, recruits=True)
        for name in still_processes(arrays):
            rate = "mortality" if name.startswith("mortality_age") else name
            processes[name] = sceam.Process(beside=f"{rate}_deviations")
        return processes


def _without_processes(declared: Mapping[str, sceam.Parameter]) -> dict[str, sceam.Parameter]:
    return {name: one for name, one in declared.items() if not name.startswith(("sd[", "rho_years[", "rho_labels["))}
