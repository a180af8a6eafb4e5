"""What an assessment's `predict` returns."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

from jaxtyping import Array, ArrayLike, Float, Int

from ..distributions import Distribution
from ._dynamics import Dynamics


@dataclasses.dataclass(frozen=True, eq=False)
class Observation:
    """Data with one row for each of `years`, and their distribution. NaN marks a gap."""

    years: Int[ArrayLike, " row"]
    value: Float[ArrayLike, "row ..."]
    distribution: Distribution


@dataclasses.dataclass(frozen=True, eq=False)
class Prior:
    """A density on some function of the parameters: a prior, a penalty or a random walk.

    Give `years`, one for each row of `value`, where the terms belong to years.
    """

    value: Float[ArrayLike, "..."]
    distribution: Distribution
    years: Int[ArrayLike, " row"] | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Target:
    """Something that the model is told to reach and may not, such as a catch that the stock cannot yield.

    It adds nothing to the likelihood. A fit, forecast, peel or simulation that misses it warns, and names the years.

    Args:
        asked: A number, or a row for each year. NaN where nothing is asked.
        reached: What the model made of it. NaN where its search found no solution.
        years: Of the rows, unless they are those given to `predict` or those with data.
        tolerance: The share of `asked` by which the two may differ.
    """

    asked: Float[ArrayLike, "..."]
    reached: Float[ArrayLike, "..."]
    years: Int[ArrayLike, " row"] | None = None
    _: dataclasses.KW_ONLY
    tolerance: float = 0.001


@dataclasses.dataclass(frozen=True, eq=False)
class Prediction:
    """All that an assessment says for one set of parameters and process series.

    Each observation and prior is a named component of the likelihood. Each derived quantity is a number, or
    an array with one row for each of the `years` given to `predict` (or for the years with data alone). `caps` has
    the most that some derived quantities can be, as a number or by year, and their intervals end there. `expected`
    has the mean of each `State` in each year, given the states of earlier years. `notes` are sentences that every
    fit's message, summary and report repeat. `dynamics` is for catch advice and closed loops: a function from the row
    of a year with data, as a JAX integer, to the `Dynamics` after that year.
    """

    observations: Mapping[str, Observation]
    priors: Mapping[str, Prior] = dataclasses.field(default_factory=dict)
    derived: Mapping[str, Float[ArrayLike, "..."]] = dataclasses.field(default_factory=dict)
    targets: Mapping[str, Target] = dataclasses.field(default_factory=dict)
    caps: Mapping[str, Float[ArrayLike, "..."]] = dataclasses.field(default_factory=dict)
    expected: Mapping[str, Float[ArrayLike, "year ..."]] = dataclasses.field(default_factory=dict)
    notes: Sequence[str] = ()
    dynamics: Callable[[Int[Array, ""]], Dynamics] | None = None
