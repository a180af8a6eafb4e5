"""What an assessment's `predict` returns."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

from jaxtyping import Array, ArrayLike, Float, Int

from ..distributions import Distribution
from ._dynamics import Dynamics


@dataclasses.dataclass(frozen=True, eq=False)
class Observation:
    """A data set of an assessment, with the distribution that the model gives it.

    Args:
        years: The year of each row.
        value: The data, with one row for each of `years`. NaN marks a gap.
        distribution: One of `sceam.distributions`, whose arguments hold the model's predictions.

    Example:
        predicted = jnp.array([110.0, 95.0])
        sceam.Observation([2022, 2024], np.array([120.0, 90.0]), sceam.distributions.LogNormal(predicted, 0.2))
    """

    years: Int[ArrayLike, " row"]
    value: Float[ArrayLike, "row ..."]
    distribution: Distribution


@dataclasses.dataclass(frozen=True, eq=False)
class Prior:
    """A density on some function of the parameters: a prior, a penalty or a random walk.

    Args:
        value: The quantity, computed from the parameters.
        distribution: One of `sceam.distributions`.
        years: One for each row of `value`, where the terms belong to years. A peel then drops the later ones.

    Example:
        log_q = jnp.array([-1.0, -0.9, -0.95])
        sceam.Prior(jnp.diff(log_q), sceam.distributions.Normal(0, 0.05), years=[2023, 2024])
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

    Example:
        asked, biomass = np.array([40.0, 60.0]), jnp.array([300.0, 50.0])
        targets = {"catch": sceam.Target(asked, jnp.minimum(asked, 0.9 * biomass))}
    """

    asked: Float[ArrayLike, "..."]
    reached: Float[ArrayLike, "..."]
    years: Int[ArrayLike, " row"] | None = None
    _: dataclasses.KW_ONLY
    tolerance: float = 0.001


@dataclasses.dataclass(frozen=True, eq=False)
class Prediction:
    """All that an assessment says for one set of parameters and process series. Its `predict` returns this.

    Args:
        observations: An `Observation` under each name. Each is a component of the likelihood.
        priors: A `Prior` under each name. Each is a component too.
        derived: The quantities to report, by name. Each is a number, or an array with one row for each of the `years`
            given to `predict` (or for the years with data alone).
        targets: A `Target` under each name.
        caps: The most that some derived quantities can be, as a number or by year. Their intervals end there.
        expected: The mean of each `State` in each year, given the states of earlier years.
        notes: Sentences that every fit's message, summary and report repeat.
        dynamics: For catch advice and closed loops: a function from the row of a year with data, as a JAX integer, to
            the `Dynamics` after that year.

    Example:
        ssb = jnp.array([110.0, 95.0])
        survey = sceam.Observation([2023, 2024], np.array([120.0, 90.0]), sceam.distributions.LogNormal(ssb, 0.2))
        sceam.Prediction({"survey": survey}, derived={"ssb": ssb})
    """

    observations: Mapping[str, Observation]
    priors: Mapping[str, Prior] = dataclasses.field(default_factory=dict)
    derived: Mapping[str, Float[ArrayLike, "..."]] = dataclasses.field(default_factory=dict)
    targets: Mapping[str, Target] = dataclasses.field(default_factory=dict)
    caps: Mapping[str, Float[ArrayLike, "..."]] = dataclasses.field(default_factory=dict)
    expected: Mapping[str, Float[ArrayLike, "year ..."]] = dataclasses.field(default_factory=dict)
    notes: Sequence[str] = ()
    dynamics: Callable[[Int[Array, ""]], Dynamics] | None = None
