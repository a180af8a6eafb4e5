"""The same model as the search takes it: from starts that follow the data and, where that pays, in states.

With log numbers for states the Hessian is banded, and forecasts draw the last year's numbers and not the whole history.
"""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float, Int

import sceam

from ._equations import STATE, Equations, Params


class ForFitting(sceam.Assessment):
    years: Int[np.ndarray, " year"]
    equations: Equations
    declared: Mapping[str, sceam.Parameter]
    deviations: Mapping[str, sceam.Process]
    log_numbers: Float[np.ndarray, "year age"]

    def parameters(self) -> Mapping[str, sceam.Parameter]:
        return self.declared

    def processes(self) -> Mapping[str, sceam.Process | sceam.State]:
        varying, ages = self.equations.varying, self.equations.arrays.ages.tolist()
        if list(varying) == ["recruitment"] and self.equations.form == "mean":
            return self.deviations  # each is a cohort's log size already, and there are few
        names = ["numbers"] if "numbers" in varying else ["recruitment", "survival"]
        start = np.where(np.arange(self.years.size)[:, None] > 0, self.log_numbers, 0.0)
        state = sceam.State(names, start, first="process", labels=ages, reported=False)
        return {
            **self.deviations,
            "survival": self.deviations.get("survival", sceam.Process(labels=ages[1:])),
            STATE: state,
        }

    def predict(self, params: Params, processes: Params, years: Int[np.ndarray, " year"]) -> sceam.Prediction:
        return self.equations.predict(params, processes, years, lazily=True)
