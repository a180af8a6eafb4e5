"""Families: how a column's data relate to its states."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Bool, Float

from .. import distributions
from .._errors import InputError, suggest

Values = Float[np.ndarray, " time"]


class Link(NamedTuple):
    to_state: Callable[..., Any]
    to_mean: Callable[..., Any]  # takes NumPy or jax.numpy as well
    slope: Callable[..., Any]  # of `to_mean`


LINKS = {
    "identity": Link(lambda mean: mean, lambda state, xp: state, np.ones_like),
    "log": Link(np.log, lambda state, xp: xp.exp(state), np.exp),
    "logit": Link(
        lambda mean: np.log(mean / (1 - mean)),
        lambda state, xp: xp.exp(-xp.logaddexp(0.0, -state)),
        lambda state: np.exp(-np.logaddexp(0, state) - np.logaddexp(0, -state)),
    ),
    "cloglog": Link(
        lambda mean: np.log(-np.log1p(-mean)),
        lambda state, xp: -xp.expm1(-xp.exp(state)),
        lambda state: np.exp(state - np.exp(state)),
    ),
}


class Dispersion(NamedTuple):
    """A parameter of a family. For column y it is called `name[y]`."""

    name: str
    start: float
    lower: float = -math.inf
    upper: float = math.inf


@dataclasses.dataclass(frozen=True)
class Family(abc.ABC):
    """The base of the families."""

    link: str = dataclasses.field(default="identity", kw_only=True)
    support: ClassVar[str] = "finite numbers"

    def __post_init__(self) -> None:
        if self.link not in LINKS:
            raise InputError(f"There is no link {self.link!r}. {suggest(self.link, LINKS)}")

    def mean(self, state: Float[ArrayLike, "..."], xp: Any = jnp) -> Any:
        """The inverse link."""
        return LINKS[self.link].to_mean(state, xp)

    def rough_states(self, values: Values) -> Values:
        """The data on the scale of the states, moved off the edges of the link, as starting values."""
        if self.link in ("logit", "cloglog"):
            values = np.clip(values, 0.2, 0.8)
        elif self.link == "log" or type(self).support != Family.support:
            positive = values[values > 0]
            values = np.maximum(values, positive.min() / 2 if positive.size else 0.5)
        return LINKS[self.link].to_state(values)

    @property
    def is_gaussian(self) -> bool:
        """Whether a datum, after the link, is its state plus normal noise."""
        return False

    def dispersions(self, spread: float) -> tuple[Dispersion, ...]:
        """The parameters to estimate. `spread` is a rough guess at the size of the noise."""
        return ()

    def allows(self, values: Values) -> Bool[np.ndarray, " time"]:
        """Which values lie in the support."""
        return np.isfinite(values)

    @abc.abstractmethod
    def distribution(self, mean: Any, first: Any, second: Any) -> distributions.Distribution:
        """The distribution of the data, given their mean and the family's parameters."""


@dataclasses.dataclass(frozen=True)
class Fixed(Family):
    """The default family of a DSEM column: the data are the states themselves, without error.

    Example:
        family = {"pdo": sceam.Fixed(), "larvae": sceam.Poisson()}
    """

    link: str = dataclasses.field(default="identity", init=False, repr=False)

    @property
    def is_gaussian(self) -> bool:
        return True

    def distribution(self, mean: Any, first: Any, second: Any) -> distributions.Distribution:
        return distributions.Normal(mean, 0.0)


@dataclasses.dataclass(frozen=True)
class Normal(Family):
    """The family of a DSEM column that is measured with normal errors.

    Args:
        sd: The standard deviation of the errors. None estimates it as `sd[y]`. A number fixes it, as does a series with
            one for each time.
        link: "identity", "log", "logit" or "cloglog": the scale on which the graph describes the column.

    Example:
        family = {"sst": sceam.Normal(sd=0.1), "prey": sceam.Normal()}
    """

    sd: float | pd.Series | Float[np.ndarray, " time"] | None = None

    @property
    def is_gaussian(self) -> bool:
        return self.link == "identity"

    def dispersions(self, spread: float) -> tuple[Dispersion, ...]:
        if self.sd is not None:
            return ()
        return (Dispersion("sd", spread) if self.is_gaussian else Dispersion("sd", spread, spread * 1e-4),)

    def distribution(self, mean: Any, first: Any, second: Any) -> distributions.Distribution:
        return distributions.Normal(mean, first)


@dataclasses.dataclass(frozen=True)
class Poisson(Family):
    """The family of a DSEM column of counts.

    Args:
        link: "identity", "log", "logit" or "cloglog": the scale on which the graph describes the column.

    Example:
        family = {"larvae": sceam.Poisson()}
    """

    link: str = dataclasses.field(default="log", kw_only=True)
    support: ClassVar[str] = "whole numbers from 0"

    def allows(self, values: Values) -> Bool[np.ndarray, " time"]:
        return (values >= 0) & (values == np.round(values))

    def distribution(self, mean: Any, first: Any, second: Any) -> distributions.Distribution:
        return distributions.Poisson(mean)


@dataclasses.dataclass(frozen=True)
class Bernoulli(Family):
    """The family of a DSEM column that records presence (1) or absence (0).

    Args:
        link: "identity", "log", "logit" or "cloglog": the scale on which the graph describes the column.

    Example:
        family = {"bloom": sceam.Bernoulli()}
    """

    link: str = dataclasses.field(default="logit", kw_only=True)
    support: ClassVar[str] = "0 or 1"

    def allows(self, values: Values) -> Bool[np.ndarray, " time"]:
        return (values == 0) | (values == 1)

    def rough_states(self, values: Values) -> Values:
        return super().rough_states(np.clip(values, 0.2, 0.8))

    def distribution(self, mean: Any, first: Any, second: Any) -> distributions.Distribution:
        return distributions.Bernoulli(mean)


@dataclasses.dataclass(frozen=True)
class _Positive(Family):
    link: str = dataclasses.field(default="log", kw_only=True)
    support: ClassVar[str] = "numbers above 0"

    def allows(self, values: Values) -> Bool[np.ndarray, " time"]:
        return values > 0


@dataclasses.dataclass(frozen=True)
class Gamma(_Positive):
    """The family of a DSEM column of positive data with a constant coefficient of variation, `cv[y]`.

    Args:
        link: "identity", "log", "logit" or "cloglog": the scale on which the graph describes the column.

    Example:
        family = {"prey": sceam.Gamma()}
    """

    def dispersions(self, spread: float) -> tuple[Dispersion, ...]:
        return (Dispersion("cv", 0.5, 1e-3),)

    def distribution(self, mean: Any, first: Any, second: Any) -> distributions.Distribution:
        return distributions.Gamma(mean, first)


@dataclasses.dataclass(frozen=True)
class LogNormal(_Positive):
    """The family of a DSEM column of positive data whose logs have the standard deviation `sd[y]`.

    Args:
        link: "identity", "log", "logit" or "cloglog". Its inverse turns the state into the median of the data.

    Example:
        family = {"prey": sceam.LogNormal()}
    """

    @property
    def is_gaussian(self) -> bool:
        return self.link == "log"

    def rough_states(self, values: Values) -> Values:
        return np.log(values) if self.is_gaussian else super().rough_states(values)

    def dispersions(self, spread: float) -> tuple[Dispersion, ...]:
        return (Dispersion("sd", spread) if self.is_gaussian else Dispersion("sd", 0.5, 1e-3),)

    def distribution(self, mean: Any, first: Any, second: Any) -> distributions.Distribution:
        return distributions.LogNormal(mean, first)


@dataclasses.dataclass(frozen=True)
class Tweedie(Family):
    """The family of a DSEM column of positive data with exact zeros.

    The variance is `dispersion[y]` times the mean to the `power[y]`.

    Args:
        link: "identity", "log", "logit" or "cloglog": the scale on which the graph describes the column.

    Example:
        family = {"bycatch": sceam.Tweedie()}
    """

    link: str = dataclasses.field(default="log", kw_only=True)
    support: ClassVar[str] = "numbers from 0"

    def allows(self, values: Values) -> Bool[np.ndarray, " time"]:
        return values >= 0

    def dispersions(self, spread: float) -> tuple[Dispersion, ...]:
        return Dispersion("dispersion", 1.0, 1e-6), Dispersion("power", 1.5, 1.001, 1.999)

    def distribution(self, mean: Any, first: Any, second: Any) -> distributions.Distribution:
        return distributions.Tweedie(mean, first, second)
