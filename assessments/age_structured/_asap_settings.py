"""The lambdas and phases of an ASAP3 file: which become priors or weights, and which are set aside."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Float, Int

from sceam.distributions import Distribution, LogNormal, Normal

from .._text import Field

_NO_CV, _WIDEST_CV = 100.0, 1e5  # the first is what ASAP3 puts for a CV of 0

_PENALTIES = ("first-year F", "F deviations", "first-year numbers", "stock-recruit scale")
_ESTIMATED = ("first-year F", "F deviations", "recruitment deviations", "first-year numbers")


def _cv_of(cv: Field, used: Bool[np.ndarray, "..."] | bool = True) -> Float[np.ndarray, "..."]:
    return np.where(used & (cv.values <= 0), _NO_CV, cv.values)


class Settings:
    """Unless it is `strict`, every lambda and phase is set aside, as WHAM does.

    Attributes:
        set_aside: For each that would change ASAP's fit and is not used: the field, and what this model does instead.
        without_cv: The first datum of each series whose CV is 0, for which ASAP takes 100.
    """

    def __init__(self, fields: Mapping[str, Field], strict: bool) -> None:
        self._fields, self._strict = fields, strict
        self.set_aside: list[tuple[Field, str]] = []
        self.without_cv: list[Field] = []

    def note(self, field: Field, wrong: Bool[np.ndarray, "..."] | np.bool_, instead: str) -> None:
        if np.any(wrong):
            self.set_aside.append((field[np.unravel_index(np.argmax(wrong), field.values.shape)], instead))

    def note_penalties(self, fleets: Int[np.ndarray, " fleet"], any_index: bool) -> None:
        """Those that stand in for random effects, and the phases that would hold what this model estimates."""
        for name in _PENALTIES:
            field = self._fields[f"lambda of {name}"]
            field = field[fleets] if field.values.ndim else field
            self.note(field, field.values != 0, "has no such penalty")
        for name in _ESTIMATED:
            phase = self._fields[f"phase of {name}"]
            self.note(phase, phase.values <= 0, "estimates that, unless `overrides` fixes it")
        phase = self._fields["phase of catchability deviations"]
        self.note(phase, (phase.values > 0) & any_index, "varies catchability through `deviations` or a link")
        flag = self._fields["ignore-guesses flag"]
        self.note(flag, flag.values == 1, "takes fixed values and priors from the file's guesses all the same")

    def weighted(self, cv: Field, weight: Field, used: Bool[np.ndarray, " year"]) -> Float[np.ndarray, " year"]:
        """The CVs that give the data the weight of their lambda."""
        if (lacking := used & (cv.values <= 0)).any():
            self.without_cv.append(cv[int(lacking.argmax())])
        if weight.values == 1 or not self._strict:
            self.note(weight, weight.values != 1, "weights its data by their CV alone")
            return _cv_of(cv, used)
        self.note(weight.between(0), weight.values == 0, f"keeps those data, with a CV of {_WIDEST_CV:g}")
        with np.errstate(all="ignore"):
            return np.minimum(np.expm1(np.log1p(_cv_of(cv, used) ** 2) / weight.values) ** 0.5, _WIDEST_CV)

    def _log_sd(self, guess: Field, weight: Field, cv: Field) -> float | None:
        """Of the lognormal penalty about the guess, if there is one."""
        if weight.values == 0 or not self._strict:
            self.note(weight, weight.values != 0, "has no such penalty")
            return None
        guess.require((guess.values > 1e-30) & (guess.values < 1e30), "a value with a prior must be above 0")
        weight.between(1e-12, 1e12)
        return float(np.sqrt(np.log1p(_cv_of(cv.between(-np.inf, 1e6)) ** 2) / weight.values))

    def prior(self, guess: Field, weight: Field, cv: Field) -> Distribution | None:
        """ASAP's penalty has no Jacobian, so it is this density, whose mode is the guess."""
        sd = self._log_sd(guess, weight, cv)
        return None if sd is None else LogNormal(float(guess.values) * float(np.exp(min(sd**2, 600.0))), sd)

    def of_log_q(self, row: int) -> Distribution | float | None:
        guess, weight, cv = (self._fields[f"{part} of catchability"][row] for part in ("guess", "lambda", "CV"))
        if (phase := self._fields["phase of catchability"]).values <= 0:
            if self._strict:
                return float(np.log(guess.require(guess.values > 0, "a fixed catchability must be above 0").values))
            self.note(phase, np.True_, "estimates that, unless `overrides` fixes it")
        sd = self._log_sd(guess, weight, cv)
        return None if sd is None else Normal(float(np.log(guess.values)), sd)

    def of_steepness(self) -> Distribution | None:
        return self.prior(*(self._fields[f"{part} of steepness"] for part in ("guess", "lambda", "CV")))
