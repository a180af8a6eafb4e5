"""A management procedure: a rule, how it learns about the stock, and the limits on its advice."""

import dataclasses
import inspect
import math
from collections.abc import Callable
from typing import Any

from ..._arguments import check_choice, check_count, check_flags, check_number
from ..._errors import InputError, listed
from ...coupling._contract import Assessment
from ...coupling._coupled import Coupled
from ...fitting._result import Fit
from .._basis import Basis, checked_basis
from .._rules import Survey

# The settings that mean something under one kind of knowledge only.
_OWN = {
    "refit": ("model", "std_errors"),
    "perfect": (),
    "shortcut": ("error_sd", "error_rho", "error_bias"),
    "survey": (),
}
FALLBACKS = {
    "last_catch": "the last advice carries on",
    "last_fit": "the rule is applied to the last good assessment, projected through the catches since",
    "close": "the fishery closes",
}


@dataclasses.dataclass(frozen=True, eq=False)
class Procedure:
    """How the catch is set in a closed loop. Give some to `sceam.mse`, by name.

    Args:
        rule: One from `sceam.rules`, or a function from a fit of the data so far to next year's catch. That fit also
            has `catch`, `observations` and `reference_points`.
        model: What is refitted: an assessment, a coupled model or a fit of one, on the same real data as the operating
            model or on less. The default is the operating model itself.
        knowledge: "refit" fits `model` to the simulated data. "perfect" gives the rule the true stock, with the advice
            year's recruits. "shortcut" does the same with an error in the biomass. "survey" gives it only the
            observations and catches. The default is "survey" for a `Survey` rule and "refit" for any other.
        basis: Of the rule's reference points, which it works out anew each time. The default is the study's.
        interval: The years from one assessment to the next. The advice stays the same in between.
        lag: The whole years between the last data and the advice year. They are projected under their advice.
        min_catch: The least advice, even where the rule would close the fishery. `max_catch` is the most.
        max_change: The largest change from the last advice, as a share of it. It lapses after a closure.
        fallback: What happens when a refit or the rule fails: "last_catch", "last_fit" or "close".
        std_errors: Whether each refit has standard errors, for a rule that reads them. That is much slower.
        error_sd: Of the shortcut's error in the log of the biomass. `error_rho` is its correlation from year to year,
            and `error_bias` its mean, as a share of the biomass.

    Example:
        sceam.Procedure(sceam.rules.Tier3(), interval=2, max_change=0.2)
        sceam.Procedure(lambda fit: 0.2 * fit.derived("ssb")["estimate"].iloc[-1], knowledge="perfect")
    """

    rule: Callable[[Any], float]
    model: Assessment | Coupled | Fit | None = None
    _: dataclasses.KW_ONLY
    knowledge: str | None = None
    basis: Basis | None = None
    interval: int = 1
    lag: int = 0
    min_catch: float = 0.0
    max_catch: float | None = None
    max_change: float | None = None
    fallback: str = "last_catch"
    std_errors: bool = False
    error_sd: float = 0.2
    error_rho: float = 0.0
    error_bias: float = 0.0

    def __post_init__(self) -> None:
        if not callable(self.rule) or isinstance(self.rule, type):
            raise InputError(
                "A Procedure takes a rule first, such as sceam.rules.Tier3() or a function from a fit to a catch, not "
                f"{self.rule!r:.60}."
            )
        if self.knowledge is None:
            object.__setattr__(self, "knowledge", "survey" if isinstance(self.rule, Survey) else "refit")
        check_choice("knowledge", self.knowledge, tuple(_OWN))
        check_choice("fallback", self.fallback, tuple(FALLBACKS))
        if not isinstance(self.model.model if isinstance(self.model, Fit) else self.model, Assessment | Coupled | None):
            raise InputError("A Procedure's `model` is an assessment, the result of sceam.couple, or a fit of either.")
        checked_basis(self.basis)
        check_count("interval", self.interval, 1)
        check_count("lag", self.lag, 0)
        check_flags(std_errors=self.std_errors)
        least = {"min_catch": 0.0, "max_catch": self.min_catch, "max_change": 0.0, "error_sd": 0.0, "error_bias": -0.99}
        for name, lowest in least.items():
            if getattr(self, name) is not None or not name.startswith("max"):
                check_number(name, getattr(self, name), lowest)
        check_number("error_rho", self.error_rho, -1.0, 1.0)
        for kind, names in _OWN.items():
            idle = [name for name in names if _is_set(getattr(self, name), getattr(Procedure, name))]
            if idle and kind != self.knowledge:
                raise InputError(f"{listed(idle)} would go unused, unless you set knowledge={kind!r}.")

    def _limited(self, catch: float, before: float) -> float:
        if self.max_change is not None and before > 0:
            catch = min(max(catch, (1 - self.max_change) * before), (1 + self.max_change) * before)
        return min(max(catch, self.min_catch), math.inf if self.max_catch is None else self.max_catch)

    def _in_words(self) -> str:
        """Its rule, and each setting that is not the default."""
        rule = repr(self.rule) if dataclasses.is_dataclass(self.rule) else getattr(self.rule, "__name__", "a function")
        model = self.model.model if isinstance(self.model, Fit) else self.model
        parts = [rule, f"knowledge={self.knowledge!r}"]
        parts += [f"model={model if isinstance(model, Coupled) else type(model).__name__}"] * (model is not None)
        for field in dataclasses.fields(self)[4:]:
            parts += [f"{field.name}={getattr(self, field.name)!r}"] * _is_set(getattr(self, field.name), field.default)
        return ", ".join(parts + ["its own Basis"] * (self.basis is not None))

    def _identity(self) -> list[Any]:
        """For a store. A function is known by its code and by the plain values that it reads."""
        rule: Any = self.rule
        if inspect.isfunction(rule):
            read = inspect.getclosurevars(rule)
            rule = [_code(rule.__code__), rule.__defaults__, rule.__kwdefaults__, read.nonlocals, read.globals]
        return [rule, *(getattr(self, field.name) for field in dataclasses.fields(self)[2:])]


def _is_set(value: object, default: object) -> bool:
    return value is not None if default is None else value != default


def _code(code: Any) -> list[Any]:
    return [code.co_code, code.co_names, [_code(one) if inspect.iscode(one) else one for one in code.co_consts]]
