"""The Gulf of Alaska pollock assessment."""

import functools
import math
import numbers
from collections.abc import Mapping
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

import sceam

from ..population import numbers_at_age, per_recruit
from . import _going_on, _observations, _parameters
from ._data import NATURAL_MORTALITY, Data, check_rows, levelled_after
from ._new_years import with_years
from ._projection import project, quantities


class Assessment(sceam.Assessment):
    """The assessment of Monnahan et al. (2023), as Champagnat et al. (2025) coupled it to a DSEM.

    The process "recruitment" is the deviation of log recruitment from its mean. "mortality" is added to the log
    of natural mortality at every age, and "<index>_catchability" to the log of an index's catchability; without a
    link they are zero. It derives `recruitment` (billions), `ssb` and `biomass_3plus` (million tonnes), `f`, and
    `catch` (tonnes).

    Args:
        data: From `read_dat` or `synthetic`.
        age12_sd_multiplier: Multiplies the log sd of the Shelikof age-1 and age-2 indices. The default reproduces the
            paper's tables. `None` removes both indices.

    Example:
        data, indicators = goa_pollock.synthetic()
        dsem = sceam.DSEM(goa_pollock.GRAPHS["moderate"], indicators, family=sceam.Normal(sd=0.1), latent=["recdev"])
        model = sceam.couple(goa_pollock.Assessment(data), dsem, links={"recruitment": "recdev"})
    """

    data: Data
    age12_sd_multiplier: float | None

    forecast_years: ClassVar[int] = 5
    units: ClassVar[Mapping[str, str]] = {
        "recruitment": "billions",
        "ssb": "million t",
        "biomass_3plus": "million t",
        "f": "per year",
        "catch": "t",
        "observation[catch]": "log t",
        **{f"{name}_index": "log million t" for name in ("shelikof", "bottom_trawl", "adfg", "summer_acoustic")},
        **{f"{name}_index": "log billions" for name in ("age1", "age2")},
    }

    def __init__(self, data: Data, age12_sd_multiplier: float | None = 5.0) -> None:
        self.data = data
        self.age12_sd_multiplier = age12_sd_multiplier

    def __check_init__(self) -> None:
        if not isinstance(self.data, Data):
            raise sceam.InputError(
                f"The pollock assessment needs its data, not a {type(self.data).__name__}. Write "
                "Assessment(read_dat(path)), or `data, indicators = synthetic()` and Assessment(data)."
            )
        check_rows(self.data)
        target, b40 = np.asarray(self.data.target_f), self.data.b40
        rates = target.dtype.kind in "iuf" and ((target >= 0) & (target < math.inf)).all()
        if not rates or target.ndim != 1 or not target.size:
            raise sceam.InputError("data.target_f must be an array of F from 0, such as np.full(5, 0.25).")
        if not (isinstance(b40, numbers.Real) and 0 < float(b40) < math.inf):
            raise sceam.InputError(f"data.b40 must be a spawning biomass above 0, not {b40!r:.60}.")
        multiplier = self.age12_sd_multiplier
        is_number = isinstance(multiplier, numbers.Real) and not isinstance(multiplier, bool)
        if multiplier is not None and not (is_number and 0 < multiplier < math.inf):
            raise sceam.InputError(
                f"age12_sd_multiplier must be a positive number, not {multiplier!r}. "
                "To remove the age-1 and age-2 indices, write age12_sd_multiplier=None."
            )

    @property  # type: ignore[misc]
    def years(self) -> Int[np.ndarray, " year"]:  # type: ignore[override]
        """The years with data."""
        return self.data.years

    @property
    def synthetic(self) -> bool:
        """Whether the data are made up."""
        return self.data.synthetic

    def as_of(self, year: int) -> "Assessment":
        """For a peel: with no starting value that comes from after that year."""
        earlier = Assessment(levelled_after(self.data, year), self.age12_sd_multiplier)
        starts = ([one.start for one in stock.parameters().values()] for stock in (self, earlier))
        if all(map(np.array_equal, *starts)):
            return self
        return eqx.tree_at(lambda stock: stock.data, self, earlier.data)

    def extended(self, catch: Float[np.ndarray, " new"]) -> "Assessment":
        """For a closed loop: with a further year for each catch, which is an observation like the others."""
        return eqx.tree_at(lambda stock: stock.data, self, with_years(self.data, len(catch)))

    def parameters(self) -> dict[str, sceam.Parameter]:
        return _parameters.declare(self.data, _observations.indices(self.data, self.age12_sd_multiplier))

    def processes(self) -> dict[str, sceam.Process]:
        indices = [name for name in _observations.indices(self.data, self.age12_sd_multiplier) if name != "fishery"]
        still = ["mortality", *(f"{name}_catchability" for name in indices)]
        recruitment = sceam.Process(sd=sceam.Parameter(1.0), recruits=True)
        return {"recruitment": recruitment} | dict.fromkeys(still, sceam.Process())

    def predict(
        self,
        params: Mapping[str, Float[Array, "..."]],
        processes: Mapping[str, Float[Array, " year"]],
        years: Int[np.ndarray, " year"],
    ) -> sceam.Prediction:
        data, n_years = self.data, self.years.size
        _check_years(self.years, np.asarray(years), processes)
        still = np.zeros(len(years))
        natural = NATURAL_MORTALITY * jnp.exp(processes.get("mortality", still))[:, None]

        selectivity = _parameters.selectivity(params)
        f = _parameters.fishing_mortality(params)
        fishing = f[:, None] * selectivity["fishery"]
        total = fishing + natural[:n_years]

        recruitment = jnp.exp(params["log_mean_recruitment"] + processes["recruitment"])
        at_age = numbers_at_age(recruitment[:n_years], total, _first_year())
        log_q = {
            name: value + processes.get(f"{name}_catchability", still)[:n_years]
            for name, value in _parameters.log_catchability(params).items()
        }
        observations = _observations.observe(data, self.age12_sd_multiplier, selectivity, fishing, total, log_q, at_age)

        derived = quantities(data, at_age, f, selectivity["fishery"], natural[:n_years])
        if len(years) > n_years:
            future = project(
                data, at_age[-1], total[-1], selectivity["fishery"], recruitment[n_years:], natural[n_years:]
            )
            derived = {name: jnp.concatenate([history, future[name]]) for name, history in derived.items()}
        dynamics = functools.partial(_going_on.dynamics, data, self.age12_sd_multiplier, params, at_age, total)
        return sceam.Prediction(observations, _parameters.priors(data, params), derived, dynamics=dynamics)


def _first_year() -> Float[Array, " age"]:
    """Unfished numbers per recruit, under the natural mortality that no link has moved.

    From age 3 the published model applies the mortality of the age reached, not of the age left.
    """
    return per_recruit(np.r_[NATURAL_MORTALITY[0], NATURAL_MORTALITY[2:], NATURAL_MORTALITY[-1]])


def _check_years(own: Int[np.ndarray, " year"], given: np.ndarray, processes: Mapping[str, Array]) -> None:
    if given.size < own.size or not np.array_equal(given, own[0] + np.arange(given.size)):
        raise sceam.InputError(
            f"predict needs the years {own[0]} to {own[-1]}, followed without a gap by any forecast years."
        )
    for name, series in processes.items():
        if jnp.shape(series) != given.shape:
            raise sceam.InputError(
                f"The {name} process needs a value for each of {given.size} years, but has shape {jnp.shape(series)}."
            )
