"""What an assessment adds for catch advice and closed loops: how its stock gets through one more year."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from jaxtyping import Array, ArrayLike, Float, PyTree

Scalar = Float[Array, ""]
Deviations = Mapping[str, Float[Array, "*label"]]


@dataclasses.dataclass(frozen=True, eq=False)
class Dynamics:
    """How a stock goes on from some year. Give `Prediction(dynamics=...)` a function from that year's row to this.

    Args:
        state: What that year leaves for the next: the fish, as numbers or biomass, or a tuple that begins with them.
        step: `step(state, f, deviations)` gives the next state and a dict of that year's quantities, by the names that
            `predict` derives. `deviations` has the year's value of each `Process`. For a closed loop with data, add a
            third item: a dict with the distribution of each observation in that year.
        biomass: The name of the derived series whose status counts. `f`, `catch` and `recruitment` name the others.
        per_recruit: `per_recruit(f, deviations)` gives the biomass and the catch for each recruit at equilibrium.
            Without it there are no reference points by SPR, and those by MSY come from repeating `step` with no
            variance.
        recruits: The long-run recruitment at a deviation of 0, or for a stock-recruit curve the function from spawners
            per recruit and a multiplier of the curve to the equilibrium recruitment. None if there is no long run.
            The multiplier is the mean of exp(deviation), for the process that is added to log recruitment.
        recent_years: Over how many years linked processes are averaged, for reference points under today's conditions.
        most_f: The most that F can be. A catch that needs more is not taken in full.
        check: Whether the step must repeat the last fitted year. Give False if it differs on purpose, as with mean
            weights.

    Example:
        r, k, left = 0.4, 1000.0, jnp.array([900.0, 850.0])  # in `predict`, these come from the parameters

        def step(left, f, deviations):
            biomass = left * jnp.exp(r * (1 - left / k) + deviations["productivity"])
            return (1 - f) * biomass, {"biomass": biomass, "catch": f * biomass}

        def dynamics(row):
            return sceam.Dynamics(left[row], step, biomass="biomass", most_f=0.9)
    """

    state: PyTree
    step: Callable[[PyTree, Scalar, Deviations], tuple[Any, ...]]
    _: dataclasses.KW_ONLY
    biomass: str = "ssb"
    f: str = "f"
    catch: str = "catch"
    recruitment: str = "recruitment"
    per_recruit: Callable[[Scalar, Deviations], tuple[Scalar, Scalar]] | None = None
    recruits: Float[ArrayLike, ""] | Callable[[Scalar, Scalar], Scalar] | None = None
    recent_years: int = 5
    most_f: float = 5.0
    check: bool = True
