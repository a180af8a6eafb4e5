"""Expected recruitment, and its equilibrium."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

import sceam

from ._checks import check_choice, is_number

FORMS = ("mean", "beverton_holt", "ricker")
STEEPNESS, LOG_R0 = "stock_recruit_steepness", "stock_recruit_log_r0"

# At 0.2 the stock only just replaces itself without fishing. At 1 Beverton and Holt's curve is level.
_STEEPNESS_BOUNDS = {"beverton_holt": (0.201, 0.999), "ricker": (0.201, 20.0)}


@dataclasses.dataclass(frozen=True)
class StockRecruit:
    """A stock-recruit curve whose parameters are steepness and the unfished recruitment, R0.

    Args:
        form: "beverton_holt" or "ricker".
        steepness: None estimates it, a number fixes it, and a `sceam.Parameter` gives it a start, bounds or a prior.
        years: The first and last year of the biology that gives the unfished spawners per recruit. By default they are
            the assessment's `recent_years`, as for the reference points.
        lag: The years from spawning to recruitment. The default is the first age.

    Example:
        age.Assessment(data, recruitment=age.StockRecruit("beverton_holt", steepness=0.8))
    """

    form: str = "beverton_holt"
    steepness: float | sceam.Parameter | None = None
    _: dataclasses.KW_ONLY
    years: tuple[int, int] | None = None
    lag: int | None = None

    def __post_init__(self) -> None:
        check_choice("The form of a StockRecruit", self.form, FORMS[1:])
        value = self.steepness.start if isinstance(self.steepness, sceam.Parameter) else self.steepness
        if value is not None:
            check_steepness(self.form, value)
        if self.lag is not None and not (is_number(self.lag, 0, 200) and self.lag % 1 == 0):
            raise sceam.InputError(f"The lag of a StockRecruit is a whole number of years, not {self.lag!r:.60}.")
        if self.years is not None and not (np.shape(self.years) == (2,) and all(map(is_number, self.years))):
            raise sceam.InputError("The years of a StockRecruit are a first and a last, such as (2015, 2019).")

    def _steepness(self) -> sceam.Parameter:
        given, (lower, upper) = self.steepness, _STEEPNESS_BOUNDS[self.form]
        if not isinstance(given, sceam.Parameter):
            given = sceam.Parameter(0.7) if given is None else sceam.Parameter(float(given), fixed=True)
        return dataclasses.replace(given, lower=np.maximum(given.lower, lower), upper=np.minimum(given.upper, upper))


def check_steepness(form: str, value: Any) -> None:
    lower, upper = _STEEPNESS_BOUNDS[form]
    if not is_number(value, lower, upper):
        raise sceam.InputError(
            f"The steepness of {form!r} must be from {lower:g} to {upper:g}, not {value!r:.60}. For recruits that do "
            "not depend on spawners, use recruitment='mean'."
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Recruitment:
    """R = a for "mean", a S / (1 + b S) for "beverton_holt", and a S exp(-b S) for "ricker".

    S is the spawning biomass `lag` years earlier, or that of the first year if there is none so early.
    """

    form: str
    a: Float[Array, ""]
    b: Float[Array, ""] | float = 0.0
    lag: int = 1

    @classmethod
    def of(cls, form: str, params: Mapping[str, Array], lag: int, unfished: Float[Array, ""]) -> "Recruitment":
        """`unfished` is the spawners per recruit at which steepness is defined."""
        if form == "mean":
            return cls(form, jnp.exp(params["log_mean_recruitment"]))
        if STEEPNESS not in params:
            return cls(form, jnp.exp(params["stock_recruit_log_a"]), jnp.exp(params["stock_recruit_log_b"]), lag)
        h, b0 = params[STEEPNESS], jnp.exp(params[LOG_R0]) * unfished
        if form == "ricker":
            return cls(form, (5 * h) ** 1.25 / unfished, 1.25 * jnp.log(5 * h) / b0, lag)
        return cls(form, 4 * h / (1 - h) / unfished, (5 * h - 1) / (1 - h) / b0, lag)

    def __call__(self, ssb: Float[Array, "..."]) -> Float[Array, "..."]:
        if self.form == "mean":
            return self.a
        return self.a * ssb * (jnp.exp(-self.b * ssb) if self.form == "ricker" else 1 / (1 + self.b * ssb))

    def times(self, factor: Float[Array, ""]) -> "Recruitment":
        return dataclasses.replace(self, a=self.a * factor)

    def equilibrium(self, per_recruit: Float[Array, "..."], factor: Float[ArrayLike, ""] = 1.0) -> Float[Array, "..."]:
        """The recruits that replace themselves at so many spawners per recruit. Negative where none do."""
        if self.form == "mean":
            return self.a * factor
        slope = self.a * factor * per_recruit
        return (jnp.log(slope) if self.form == "ricker" else slope - 1) / (self.b * per_recruit)


def starting_values(form: str, recruits: float, ssb: float) -> dict[str, float]:
    """A curve through this point, on which density dependence has already set in."""
    if form == "mean":
        return {"log_mean_recruitment": np.log(recruits)}
    crowding, loss = (1.0, np.e) if form == "ricker" else (3.0, 4.0)
    return {"stock_recruit_log_a": np.log(loss * recruits / ssb), "stock_recruit_log_b": np.log(crowding / ssb)}
