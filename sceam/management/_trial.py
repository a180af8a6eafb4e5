"""A trial of an assessment's step on its last fitted year, which shows what the step cannot be asked."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._errors import InputError, listed
from ..compiler._tracing import trace
from ._deviations import fitted_deviations
from ._programs import Past, Programs

_CLOSE = 1e-3
_NUDGE = 0.1  # of a deviation


def _last_year(programs: Programs, past: Past, nudges: Float[np.ndarray, "case series"]) -> dict[str, np.ndarray]:
    """The step's quantities at the fitted F, with each of these added to the fitted deviations. It is not compiled."""

    def quantities(values: Array, inputs: Array) -> dict[str, Array]:
        run, one = programs.dynamics(Past(values, inputs, past.last - 1))
        f = jnp.asarray(run.prediction.derived[one.f])[past.last]
        cases = fitted_deviations(programs.runner, run)[past.last] + nudges
        return jax.vmap(lambda deviations: programs.stepper(one, None, deviations)(f)[1])(cases)

    return trace(quantities, *past[:2]).plainly(*past[:2])


def check_step(programs: Programs, past: Past) -> None:
    """Refuse a step that does not give what `predict` gave."""
    shape, year = programs.shape, programs.runner.years[past.last]
    if not (shape.check and past.last):
        return
    stepped, fitted = _last_year(programs, past, np.zeros((1, len(programs.runner.series)))), programs.history(past)[0]
    pairs = {name: (stepped[name][0], fitted[name][past.last]) for name in (shape.biomass, shape.catch)}
    if wrong := [
        f"{name} {ours:.5g} where predict has {theirs:.5g}"
        for name, (ours, theirs) in pairs.items()
        if not np.isclose(ours, theirs, _CLOSE, 0.0)
    ]:
        raise InputError(
            f"The step of the Dynamics does not repeat {year}. From the state of {year - 1}, with the fitted F and "
            f"deviations, it gives {listed(wrong)}. `dynamics(row)` must hold the stock that the year of that row "
            "leaves for the next, and the step must use the equations of predict. If it differs on purpose, as with "
            "mean weights, give Dynamics(..., check=False)."
        )


def recruiting_series(programs: Programs, past: Past) -> list[str]:
    """Those that are added to log recruitment: the declared ones, or else those that the step shows to be."""
    runner, name = programs.runner, programs.shape.recruitment
    if runner.recruiting or not (name and runner.series):
        return runner.recruiting
    usual, *nudged = _last_year(programs, past, _NUDGE * np.eye(len(runner.series) + 1, len(runner.series), -1))[name]
    slopes = dict(zip(runner.series, np.log(np.array(nudged) / usual) / _NUDGE, strict=True))
    added = [series for series, slope in slopes.items() if abs(slope - 1) < 1e-6]
    if not added and (others := [series for series, slope in slopes.items() if abs(slope) > 1e-6]):
        raise InputError(
            f"The long-run recruitment is unknown, since {listed(others)} moves it, but not as exp(deviation). Write "
            "it that way, with the size in the sd of the Process, or use Basis('estimates')."
        )
    return added
