"""A made-up stock with the shape of the pollock data, for demonstrations and tests."""

import dataclasses
import numbers

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int
from scipy import special

import sceam

from ._data import AGES, Compositions, Data, Fishery, Index, Survey
from ._model import Assessment
from ._synthetic_ecosystem import observe, simulate

YEARS = np.arange(1970, 2024)


def synthetic(seed: int = 1) -> tuple[Data, pd.DataFrame]:
    """Simulate assessment data and indicators. They say nothing about the real stock.

    Indicators and recruitment follow the "moderate" graph, and the data are drawn from `Assessment` itself.

    Args:
        seed: A whole number from 0, which makes the random draws repeatable.

    Returns:
        Data as from `read_dat`, with `synthetic` true, and a table as from `read_indicators`, with
        `attrs["synthetic"]` true.

    Example:
        data, indicators = goa_pollock.synthetic(seed=1)
    """
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise sceam.InputError(f"The seed must be a whole number from 0, not {seed!r}: synthetic(seed=1).")
    rng = np.random.default_rng(seed)
    states = simulate(YEARS, rng)
    indicators = observe(states, rng)
    data = _design()
    return _draw(data, _true_parameters(data, rng), states["recdev"].to_numpy(), rng), indicators


def _true_parameters(data: Data, rng: np.random.Generator) -> dict[str, Float[np.ndarray, "..."]]:
    """Round values, and random walks with the steps that the model expects."""

    def walk(sd: Float[np.ndarray, " year-1"] | None) -> Float[np.ndarray, " year"]:
        return np.r_[0.0, np.cumsum(rng.normal(0.0, np.asarray(sd)))]

    # A fishery that grows, overshoots and settles gives the contrast that identifies the stock's scale.
    history = np.interp(YEARS, [1970, 1985, 1995, 2005, 2023], [-1.5, 1.0, 0.0, 0.5, 0.0])
    values = {
        "log_mean_recruitment": 1.5,
        "fishery_descending_log_slope": 0.5,
        "fishery_descending_midpoint": 10.0,
        "fishery_ascending_log_slope_dev": walk(data.fishery.selectivity_walk_sd),
        "fishery_ascending_midpoint_dev": walk(4 * data.fishery.selectivity_walk_sd),
        "shelikof_descending_log_slope": 0.0,
        "shelikof_descending_midpoint": 9.0,
        "bottom_trawl_ascending_log_slope": 0.0,
        "bottom_trawl_ascending_midpoint": 3.0,
        "adfg_ascending_log_slope": 0.5,
        "adfg_ascending_midpoint": 4.0,
        "summer_acoustic_descending_log_slope": 0.0,
        "summer_acoustic_descending_midpoint": 7.0,
        "log_f_dev": history + rng.normal(0.0, 0.1, YEARS.size),
        "shelikof_log_q_dev": walk(data.shelikof.q_walk_sd),
        "bottom_trawl_log_q": -0.2,
        "adfg_log_q_dev": walk(data.adfg.q_walk_sd),
        "age1_log_q": -1.0,
        "age2_log_q": -1.0,
        "summer_acoustic_log_q": -0.3,
    }
    return {name: np.asarray(value) for name, value in values.items()}


def _design() -> Data:
    """Biology and sampling effort, with placeholders where the observations will go."""
    # Lengths of a von Bertalanffy fish in cm, cut into seven bins.
    length = 65 * (1 - np.exp(-0.25 * AGES))
    edges = np.array([-np.inf, 20, 30, 35, 40, 45, 55, np.inf])
    age_to_length = np.diff(special.ndtr((edges - length[:, None]) / (0.1 * length[:, None])))
    weight = np.tile(np.round(7e-6 * length**3, 3), (YEARS.size, 1))
    misread = 0.05 * (np.eye(AGES.size, k=1) + np.eye(AGES.size, k=-1))

    def since(first: int, step: int = 1) -> Int[np.ndarray, " row"]:
        return np.arange(first, YEARS[-1] + 1, step)

    def index(years: Int[np.ndarray, " row"], log_sd: float) -> Index:
        return Index(years, np.ones(years.size), np.full(years.size, log_sd))

    def bins(years: Int[np.ndarray, " row"], size: float, count: int = 10, first: int = 1) -> Compositions:
        even = np.full((years.size, count), 1 / count)
        return Compositions(years, np.full(years.size, size), even, np.full(years.size, first))

    def steps(sd: float) -> Float[np.ndarray, " year-1"]:
        return np.full(YEARS.size - 1, sd)

    def survey(
        biomass: Index, ages: Compositions, timing: float, walk_sd: float | None, measured: bool = False
    ) -> Survey:
        # The last survey's fish are measured, but not yet aged.
        lengths = bins(biomass.years[-1:], 20.0, count=7) if measured else None
        walk = None if walk_sd is None else steps(walk_sd)
        return Survey(biomass, ages, lengths, weight.copy(), np.full(YEARS.size, timing), walk)

    return Data(
        years=YEARS.copy(),
        fishery=Fishery(index(since(1970), 0.05), bins(since(1975)[:-1], 100.0, first=2), weight, steps(0.02)),
        shelikof=survey(index(since(1994), 0.2), bins(since(1994), 50.0, first=3), 0.2, 0.02),
        bottom_trawl=survey(index(since(1991, 2), 0.2), bins(since(1991, 2)[:-1], 50.0), 0.5, 0.001, True),
        adfg=survey(index(since(1990), 0.25), bins(since(2000, 2), 30.0), 0.6, 0.02),
        summer_acoustic=survey(index(since(2011, 2), 0.25), bins(since(2011, 2)[:-1], 50.0), 0.5, None, True),
        # The assessment multiplies these by 5.
        age1=index(since(2010), 0.1),
        age2=index(since(2010), 0.1),
        ageing_error=misread + np.diag(1 - misread.sum(1)),
        age_to_length=age_to_length,
        maturity=np.round(special.expit(1.5 * (AGES - 4.5)), 2),
        target_f=np.full(5, 0.25),
        b40=0.3,
        synthetic=True,
    )


def _draw(
    data: Data, params: dict[str, np.ndarray], recdev: Float[np.ndarray, " year"], rng: np.random.Generator
) -> Data:
    """The design with a draw in place of each placeholder."""

    def distributions(params: dict[str, Array], recdev: Array) -> dict[str, sceam.distributions.Distribution]:
        prediction = Assessment(data).predict(params, {"recruitment": recdev}, data.years)
        return {name: observation.distribution for name, observation in prediction.observations.items()}

    # One program, where eager JAX would compile each operation apart.
    draws = {name: each.sample(rng) for name, each in sorted(jax.jit(distributions)(params, recdev).items())}

    def index(table: Index, name: str) -> Index:
        return dataclasses.replace(table, values=np.exp(draws[name]))

    def bins(table: Compositions, name: str) -> Compositions:
        return dataclasses.replace(table, proportions=draws[name])

    def surveyed(name: str) -> Survey:
        survey = data.surveys[name]
        return dataclasses.replace(
            survey,
            index=index(survey.index, f"{name}_index"),
            ages=bins(survey.ages, f"{name}_ages"),
            lengths=None if survey.lengths is None else bins(survey.lengths, f"{name}_lengths"),
        )

    catch, ages = index(data.fishery.catch, "catch"), bins(data.fishery.ages, "fishery_ages")
    return dataclasses.replace(
        data,
        fishery=dataclasses.replace(data.fishery, catch=catch, ages=ages),
        shelikof=surveyed("shelikof"),
        bottom_trawl=surveyed("bottom_trawl"),
        adfg=surveyed("adfg"),
        summer_acoustic=surveyed("summer_acoustic"),
        age1=index(data.age1, "age1_index"),
        age2=index(data.age2, "age2_index"),
    )
