"""Harvest rules. Each says what it asks of a year, given the stock's reference points."""

import abc
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._arguments import check_choice, check_count, check_flags, check_number
from .._errors import InputError, suggest
from ..fitting._fit_arguments import check_fit
from ._points import Points
from ._programs import Order, Quantities
from ._stock import Ahead, Stock
from ._uncertainty import Uncertain


class Rule(abc.ABC):
    """Called with a fit, a rule gives the next year's catch, under the default `Basis` or that of its procedure."""

    @abc.abstractmethod
    def _order(self, points: Points, stock: Stock) -> Order:
        """`stock` is that of the last year with data."""

    def __call__(self, fit: Any) -> float:
        if hasattr(fit, "_catch_under"):
            return float(fit._catch_under(self))
        check_fit(fit, "catch_options")
        uncertain = Uncertain(fit, "A rule", None, parameters=False)
        stock = uncertain.under()(np.zeros(uncertain.sources.size))
        _, order, values = next(followed(stock, [self], stock.ahead(stock.drawn), uncertain.reference.points(stock)))
        return values[uncertain.shape.catch] if np.isnan(order.catch) else order.catch


def followed(
    stock: Stock, rules: Sequence[Rule], deviations: Ahead, points: Points
) -> Iterator[tuple[Stock, Order, Quantities]]:
    """The stock year by year, under a rule for each. The last rule carries on."""
    assessed = stock
    for step, row in enumerate(deviations):
        order = rules[min(step, len(rules) - 1)]._order(points, assessed)
        stock, values = stock.after(row, order)
        yield stock, order, values


def _point(points: Quantities, name: str) -> float:
    if name not in points:
        raise InputError(f"The rule needs {name!r}, which this model and Basis lack. {suggest(name, points)}")
    return points[name]


@dataclasses.dataclass(frozen=True)
class F(Rule):
    """A fishing mortality, or a multiple of one. `F(0)` is no fishing.

    Args:
        value: The F, or the multiple.
        of: "last" for the F of the last year with data, or a reference point: "f_spr", "f_msy" or "f_target".

    Example:
        sceam.rules.F(0.25)
        sceam.rules.F(1.2, of="last")
        sceam.rules.F(0.75, of="f_spr")
    """

    value: float = 1.0
    of: str | None = None

    def __post_init__(self) -> None:
        check_number("F", self.value, 0.0)
        if self.of is not None:
            check_choice("of", self.of, ("last", "f_spr", "f_msy", "f_target"))

    def _order(self, points: Points, stock: Stock) -> Order:
        if self.of == "last":
            return Order(self.value * stock.last(stock.programs.shape.f))
        return Order(self.value * (_point(points(), self.of) if self.of else 1.0))


@dataclasses.dataclass(frozen=True)
class Catch(Rule):
    """A fixed catch.

    Args:
        value: In the units of the assessment's own catch.

    Example:
        sceam.rules.Catch(150_000)
    """

    value: float

    def __post_init__(self) -> None:
        check_number("Catch", self.value, 0.0)

    def _order(self, points: Points, stock: Stock) -> Order:
        return Order(catch=self.value)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Tier3(Rule):
    """The North Pacific's Tier 3: F40% at or above B40%, and below that a line that reaches 0 at 5% of B40%.

    The biomass is that of the same year, which this F leaves.

    Args:
        closure: The share of the unfished biomass below which there is no fishing. It is 0.2 for pollock.
        spr: Of the highest F. 0.4 gives the maximum ABC, and 0.35 the OFL. The line bends at B40% for both.

    Example:
        sceam.rules.Tier3(closure=0.2)
    """

    closure: float = 0.0
    spr: float = 0.4

    def __post_init__(self) -> None:
        check_number("closure", self.closure, 0.0, 0.4)
        check_number("spr", self.spr, 0.01, 0.99)

    def _order(self, points: Points, stock: Stock) -> Order:
        f, at_40 = _point(points(self.spr), "f_spr"), points(0.4)
        return Order(
            f, trigger=at_40[f"{stock.programs.shape.biomass}_spr"], cut_off=0.05, closure=self.closure * at_40["b0"]
        )


@dataclasses.dataclass(frozen=True)
class ICES(Rule):
    """The ICES MSY rule: F_MSY at or above MSY Btrigger, and below that a line through the origin.

    Args:
        f_msy: By default the `Basis`'s target F.
        b_trigger: By default its target biomass.
        b_lim: Below this there is no fishing. By default the line goes on.

    Example:
        sceam.rules.ICES(f_msy=0.31, b_trigger=150_000, b_lim=107_000)
    """

    f_msy: float | None = None
    b_trigger: float | None = None
    b_lim: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                check_number(name, value, 1e-300)

    def _order(self, points: Points, stock: Stock) -> Order:
        f, trigger = self.f_msy or points()["f_target"], self.b_trigger or points()["biomass_target"]
        return Order(f, trigger=trigger, closure=self.b_lim or 0.0)


@dataclasses.dataclass(frozen=True)
class Survey:
    """For a closed loop: the last catch times the trend in an index, as in ICES's "two over three" rule.

    Args:
        name: Of the observation. One that is by age is summed.
        recent: The trend is the mean of so many latest values, over that of the `earlier` ones before them.
        logged: Whether the assessment observes the log of the index, as the built-in ones do.

    Example:
        sceam.Procedure(sceam.rules.Survey("survey_index"), max_change=0.2)
    """

    name: str
    _: dataclasses.KW_ONLY
    recent: int = 2
    earlier: int = 3
    logged: bool = True

    def __post_init__(self) -> None:
        check_count("recent", self.recent, 1)
        check_count("earlier", self.earlier, 1)
        check_flags(logged=self.logged)

    def __call__(self, known: Any) -> float:
        if not hasattr(known, "observations"):
            raise InputError("A Survey rule reads the data of a closed loop. Give it to a sceam.Procedure.")
        if self.name not in known.observations:
            raise InputError(f"There is no observation {self.name!r}. {suggest(self.name, known.observations)}")
        table = known.observations[self.name].dropna(axis="columns", how="all").dropna().to_numpy()
        index = (np.exp(table) if self.logged else table).sum(1)[-self.recent - self.earlier :]
        if index.size <= self.recent:
            raise InputError(f"{self.name!r} has {index.size} values, too few for a trend. Lower `recent`.")
        return float(known.catch.iloc[-1] * index[-self.recent :].mean() / index[: -self.recent].mean())
