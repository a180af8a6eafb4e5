"""The loop itself: one procedure in one replicate."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._arguments import check_number
from ..._errors import ChangedCode
from ...running._workers import describe
from .._catch_options import SHORT
from .._points import Reference
from .._programs import Order, Quantities
from ._estimator import Assessed, Estimator, Failed
from ._growing import Data
from ._known import Known, Perceived
from ._procedure import Procedure
from ._sampling import Sample
from ._world import Remade, Truth, World

RATIOS = ("biomass_ratio", "f_ratio")
COLUMNS = ("truth", "estimate", "expected")


def variables_of(world: World) -> list[str]:
    shape = world.programs.shape
    return [shape.biomass, shape.f, shape.catch, *filter(None, [shape.recruitment]), *RATIOS]


def _row(values: Quantities, shape: Any, points: Quantities) -> list[float]:
    """The variables, by the names of whichever model gave them."""
    own = [values[name] for name in (shape.biomass, shape.f, shape.catch)]
    ratios = np.divide(own[:2], [points["biomass_target"], points["f_target"]])
    return [*own, values.get(shape.recruitment, np.nan), *ratios]


@dataclasses.dataclass(eq=False)
class Manager(Remade):
    """A procedure, with what all its replicates share."""

    procedure: Procedure
    world: World
    estimator: Estimator | None

    @functools.cached_property
    def reference(self) -> Reference:
        """For a procedure that is told the true stock."""
        return self.world.reference_for(self.procedure.basis or self.world.basis)


class Loop:
    """Only `_told` hands anything of the true stock to a procedure. A refit gets `_data`, and nothing else."""

    def __init__(self, manager: Manager, replicate: int, strict: bool = False) -> None:
        """`strict` lets an error in the rule through."""
        self.manager, self.procedure, self.world, self._strict = manager, manager.procedure, manager.world, strict
        self.truth = truth = Truth(self.world, replicate)
        self.points = self.world.reference.points(truth.first)()
        self.stocks, self.advice, self.catches = [truth.first], list[float](), list[float]()
        self.samples, self.failures = list[Sample](), dict[int, str]()
        self.values = np.full((len(COLUMNS), self.world.steps, 6), np.nan)
        self.sampled = self.procedure.knowledge in ("refit", "survey")
        self.covariates = self.world.design.covariates(truth.first, truth.stream) if self.sampled else None
        self.taken = truth.errors("implementation", self.world.implementation_sd)
        self.assessed: Assessed | None = manager.estimator.first if manager.estimator else None
        self.last_good: tuple[int, Perceived | None] | None = None

    def _data(self, seen: int) -> Data:
        assert self.covariates is not None
        return Data(tuple(self.catches[:seen]), tuple(self.samples[:seen]), self.covariates.iloc[:seen].copy())

    def _told(self, seen: int, step: int) -> Perceived:
        """The true stock after so many years, and the deviations of the year after."""
        procedure, stock = self.procedure, self.stocks[seen]
        if procedure.knowledge == "shortcut":
            errors = self.truth.errors("shortcut", procedure.error_sd, procedure.error_rho)
            stock = stock.scaled(factor := (1 + procedure.error_bias) * errors[seen], 1 / factor)
        ahead = self.truth.deviations[seen : seen + 1] if seen == step else self.truth.expected(seen + 1)[seen:]
        return Perceived(stock, self.manager.reference.points(stock), ahead, {})

    def _perceived(self, seen: int, step: int) -> Perceived | None:
        if not (self.manager.estimator and self.assessed):
            return None if self.procedure.knowledge == "survey" else self._told(seen, step)
        if seen > self.assessed.steps:
            self.assessed = self.manager.estimator.after(self.assessed, self._data(seen))
        return self.assessed.perceived

    def _known(self, perceived: Perceived | None, since: int, seen: int) -> Known:
        fitted, catches = self.world.fitted, [*self.catches[:seen], *self.advice[seen:]]
        every = np.append(fitted.series[fitted.programs.shape.catch], catches)
        catch = functools.partial(pd.Series, every, range(fitted.years[0], fitted.years[0] + every.size), name="catch")
        tables = None
        if self.sampled:
            dsem = self.world.model.dsem
            tables = functools.partial(self._data(seen).tables, self.world.design.real, dsem.data if dsem else {})
        return Known(perceived, catches[since:], catch, tables)

    def _advise(self, perceived: Perceived | None, since: int, seen: int, before: float) -> float:
        known, step = self._known(perceived, since, seen), len(self.advice)
        asked: Any = self.procedure.rule(known)
        if np.size(asked) == 1 and np.asarray(asked).dtype.kind in "iuf":
            asked = np.asarray(asked).item()
        catch = self.procedure._limited(check_number("The rule's catch", asked, 0.0), before)
        if perceived:
            stock, points = perceived.stock, perceived.points()
            self.values[2, step] = _row(known._expected(catch), stock.programs.shape, points)
            if seen and since == seen:
                last = {name: stock.last(name) for name in stock.series}
                self.values[1, seen - 1] = _row(last, stock.programs.shape, points)
        return catch

    def _decide(self, step: int, before: float) -> float:
        seen, procedure = max(step - self.procedure.lag, 0), self.procedure
        try:
            perceived = self._perceived(seen, step)
            catch, self.last_good = self._advise(perceived, seen, seen, before), (seen, perceived)
            return catch
        except Exception as error:
            if isinstance(error, ChangedCode) or (self._strict and not isinstance(error, Failed)):
                raise
            self.failures[step] = str(error) if isinstance(error, Failed) else describe(error)
        if procedure.fallback == "last_fit" and self.last_good and self.assessed:
            try:
                return self._advise(self.last_good[1], self.last_good[0], seen, before)
            except Exception as error:
                self.failures[step] += f"\nSo the last advice carries on, since the fallback failed: {describe(error)}"
        return procedure._limited(before, before) if procedure.fallback != "close" else 0.0

    def _year(self, step: int) -> None:
        world, shape, deviations = self.world, self.world.programs.shape, self.truth.deviations[step]
        catch = self.advice[-1] if step else world.fitted.last(shape.catch)
        self.advice.append(self._decide(step, catch) if step % self.procedure.interval == 0 else catch)
        stock, values = self.stocks[-1].after(deviations, Order(catch=self.advice[-1] * self.taken[step]))
        if not np.isfinite([values[shape.biomass], values[shape.catch]]).all():
            raise FloatingPointError(f"The operating model is undefined in {world.times[step]}.")
        if self.sampled:
            sample = world.design.sample(self.stocks[-1], deviations, values[shape.f], step, self.truth.stream)
            self.samples.append(sample)
        self.stocks.append(stock)
        self.catches.append(values[shape.catch])
        self.values[0, step] = _row(values, shape, self.points)

    def run(self, steps: int) -> dict[str, Any]:
        with np.errstate(all="ignore"):
            for step in range(steps):
                self._year(step)
        return {
            "values": self.values if self.world.programs.shape.recruitment else np.delete(self.values, 3, axis=2),
            "advice": np.array(self.advice),
            "shortfall": np.array(self.catches) < (1 - SHORT) * np.array(self.advice) * self.taken[:steps],
            "failures": [[step, text] for step, text in self.failures.items()],
            "points": {name: float(value) for name, value in self.points.items()},
        }


@dataclasses.dataclass(frozen=True)
class Task:
    managers: Mapping[str, Manager]

    def __call__(self, key: tuple[str, int]) -> dict[str, Any]:
        manager = self.managers[key[0]]
        return Loop(manager, key[1]).run(manager.world.steps)
