"""An assessment's derived quantities, many times over."""

import numpy as np
from jaxtyping import Float

from ...coupling._coupled import Coupled
from ...coupling._population import nudged, without_processes
from ...coupling._targets import unmet_years
from ...laplace._model import BaseModel
from ...laplace.terms import _dense
from ...laplace.uncertainty._compiler_check import agree

Quantities = dict[str, Float[np.ndarray, "..."]]


class Derived:
    """A single fit evaluates them in NumPy to spare a compilation. For pollock that is a fifth of a replicate.

    Attributes:
        shapes: Of each quantity, by name. A lone DSEM has none.
        unmet: For each yearly target, the years in which the latest call missed it, counted from the first.
    """

    @np.errstate(all="ignore")
    def __init__(self, model: BaseModel) -> None:
        self._model, self.shapes = model, {}
        self.unmet: dict[str, list[int]] = {}
        self._sound: bool | None = None  # whether XLA compiled it correctly: checked where it runs
        if isinstance(model, Coupled):
            population, years = model._population, model.years.size
            self._probe = population.table.start, nudged(population.start(years))
            self._expected = population.report(years).plainly(*self._probe)
            self.shapes = {name: value.shape for name, value in without_processes(self._expected).items()}

    def __call__(self, values: Float[np.ndarray, " element"], inputs: Float[np.ndarray, " input"]) -> Quantities:
        assert isinstance(self._model, Coupled)
        code = self._model._population.report(self._model.years.size)
        values = self._model._own(values)
        if self._sound is None:
            self._sound = agree(_dense.report(code, *self._probe), self._expected)
        result = _dense.report(code, values, inputs) if self._sound else code.plainly(values, inputs)
        self.unmet = {name: np.flatnonzero(one).tolist() for name, one in unmet_years(result).items() if one.any()}
        return {name: result[name] for name in self.shapes}
