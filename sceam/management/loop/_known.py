"""What a rule is given: all that its procedure knows in some year."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._errors import InputError, suggest
from ...fitting._result import Fit
from .._points import Points
from .._programs import Quantities
from .._rules import Catch, Rule, followed
from .._stock import Ahead, Series, Stock


class Perceived(NamedTuple):
    """A stock as an assessment has it, in the last year with data."""

    stock: Stock
    points: Points
    ahead: Ahead  # the deviations that it expects
    errors: Mapping[str, Series]  # of its series
    in_full: Callable[[], Fit] | None = None

    def projected(self, catches: Sequence[float], rule: Rule) -> tuple[float, Quantities]:
        """The catch that a rule asks for after the years with these catches, and that year's quantities."""
        rules = [*map(Catch, catches), rule]
        *_, (_, order, values) = followed(self.stock, rules, self.ahead[: len(rules)], self.points)
        return values[self.stock.programs.shape.catch] if np.isnan(order.catch) else order.catch, values


class Known(Fit):
    """A fit to the data so far, as a rule gets it in a closed loop.

    Its yearly `derived` series, `catch`, `observations` and `reference_points` are at hand. Anything else first makes
    an ordinary fit of the same data, which is much slower.
    """

    _perceived: Perceived | None
    _since: Sequence[float]
    _catch: Callable[[], pd.Series]
    _observations: Callable[[], dict[str, pd.DataFrame]] | None
    _projections: dict[float, Quantities]

    def __init__(self, perceived: Perceived | None, since: Sequence[float], catch: Any, observations: Any) -> None:
        """`since` are the catches between the data and the advice year. The last two give tables when called."""
        vars(self).update(_perceived=perceived, _since=since, _catch=catch, _observations=observations, _projections={})

    @property
    def _assessed(self) -> Perceived:
        if self._perceived is None:
            raise InputError("Under knowledge='survey' a rule can read only `observations` and `catch`.")
        return self._perceived

    @functools.cached_property
    def _in_full(self) -> Fit:
        if not (in_full := self._assessed.in_full):
            raise InputError(
                "Without a refit, a rule can read only `catch`, `reference_points` and the derived series that the "
                "assessment's step gives. Use knowledge='refit'."
            )
        return in_full()

    model = property(lambda self: self._in_full.model)  # type: ignore[assignment]
    _estimate = property(lambda self: self._in_full._estimate)  # type: ignore[assignment]

    @property
    def converged(self) -> bool:
        return True  # a rule never gets one that has not

    @property
    def catch(self) -> pd.Series:
        """By year, up to the one before the advice. A year whose data are not in yet has its advice."""
        return self._catch()

    @functools.cached_property
    def observations(self) -> dict[str, pd.DataFrame]:
        """By name, a table with a row for each year. They are on the assessment's own scale, which may be the log."""
        if self._observations is None:
            raise InputError("There are no observations, unless the Procedure has knowledge='refit' or 'survey'.")
        return self._observations()

    @property
    def reference_points(self) -> pd.Series:
        """By name, under the procedure's `Basis`."""
        return pd.Series(self._assessed.points())

    def derived(self, name: str) -> pd.DataFrame:
        stock, errors, in_full = self._assessed.stock, self._assessed.errors, self._assessed.in_full
        if name in stock.series:
            columns = {"estimate": stock.series[name], "std_error": errors.get(name, np.nan)}
            return pd.DataFrame(columns, pd.Index(stock.years, name="year"))
        if in_full is None:
            raise InputError(f"Without a refit there is no derived quantity {name!r}. {suggest(name, stock.series)}")
        return self._in_full.derived(name)

    def _catch_under(self, rule: Rule) -> float:
        catch, self._projections[catch] = self._assessed.projected(self._since, rule)
        return catch

    def _expected(self, catch: float) -> Quantities:
        """The advice year's quantities under that catch."""
        return self._projections.get(catch) or self._assessed.projected(self._since, Catch(catch))[1]

    def __repr__(self) -> str:
        return f"<What a procedure knows when it sets the catch of {self.catch.index[-1] + 1}>"
