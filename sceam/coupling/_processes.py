"""What an assessment declares about its random series: deviations, and the states that they disturb."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike, Float

from .._arguments import check_choice, check_flags
from .._errors import InputError
from ..distributions import Distribution
from ..laplace.terms._declaration import Parameter

_FIRST_YEARS = ("flat", "fixed", "process", "stationary")


@dataclasses.dataclass(frozen=True, eq=False)
class Process:
    """A series of yearly deviations that a DSEM column may drive.

    Args:
        sd: What happens while no column is linked. The deviations are then normal random effects, whose standard
            deviation is estimated (a `Parameter`) or known (a number). The default, 0, keeps them at zero. With
            `labels` it may hold one for each, and with `over_years` it is that of one year's step.
        labels: Makes it several series, such as one for each age. `predict` gets a column for each label, and each is
            reported and linked as "name[label]".
        bias_correction: `predict` gets the deviations less half their variance, so that their exponential has mean 1.
            For a linked series that is the variance of its column's own innovations, or under
            `constant_variance="marginal"` of the column itself.
        over_years: "ar1", which starts stationary, or "walk", a random walk from 0. By default years are independent.
        over_labels: The correlation between the labels within a year: "ar1", "equal" or "unstructured".
        rho_years: The coefficient of "ar1": a `Parameter`, or a number to fix it. By default it is estimated.
        rho_labels: The same for `over_labels`. For "unstructured" it is what `unstructured_correlation` takes.
        beside: The name of another process that moves the same rate. While that one has an estimated sd, this one may
            be linked to a column without a variance of its own.
        recruits: It is added to log recruitment (with `labels`, its first series is). Long-run reference points then
            take the mean of its exponential. While it is linked, `params["recruitment_gain"]` has what the graph adds
            in the long run: the column's mean, and half the variance that its drivers give it.

    Example:
        processes = {"recruitment": sceam.Process(sd=sceam.Parameter(0.6), over_years="ar1")}
    """

    sd: Parameter | Float[ArrayLike, "*label"] = 0.0
    _: dataclasses.KW_ONLY
    labels: Sequence[int | str] | None = None
    bias_correction: bool = False
    over_years: str | None = None
    over_labels: str | None = None
    rho_years: Parameter | float | None = None
    rho_labels: Parameter | Float[ArrayLike, "*pair"] | None = None
    beside: str | None = None
    recruits: bool = False

    def __post_init__(self) -> None:
        check_flags(bias_correction=self.bias_correction, recruits=self.recruits)
        if self.over_years is not None:
            check_choice("over_years", self.over_years, ("ar1", "walk"))
        if self.over_labels is not None:
            check_choice("over_labels", self.over_labels, ("ar1", "equal", "unstructured"))
            if self.labels is None:
                raise InputError("A correlation `over_labels` needs `labels`, such as the ages.")
        if self.rho_years is not None and self.over_years != "ar1":
            raise InputError("`rho_years` is the coefficient of over_years='ar1'. Add that, or leave it out.")
        if self.rho_labels is not None and self.over_labels is None:
            raise InputError("`rho_labels` needs its kind: over_labels='ar1', 'equal' or 'unstructured'.")

    @property
    def _varies(self) -> bool:
        """Whether it has deviations of its own."""
        return isinstance(self.sd, Parameter) or bool(np.any(np.asarray(self.sd) != 0))

    @property
    def _plain(self) -> bool:
        """Whether those are independent, with one sd."""
        each = self.labels is not None and np.ndim(self.sd.start if isinstance(self.sd, Parameter) else self.sd)
        return not (self.over_years or self.over_labels or each)

    def _shape(self, n_years: int) -> tuple[int, ...]:
        return (n_years,) if self.labels is None else (n_years, len(self.labels))


@dataclasses.dataclass(frozen=True, eq=False)
class State:
    """A yearly quantity, such as log numbers at age, that is its expected value plus a deviation.

    Declare it in `processes()`. `predict` gets the state in place of its deviations, and gives the expected value of
    each year's in `Prediction(expected=...)`, from the states of earlier years.

    Args:
        deviations: The name of a `Process`, or a list of names. The state has a column for each of their series.
        start: Where the search for the states starts: a number, one for each column, or a row for each year.
        first: The first year. "flat" gives it no density. "fixed" makes it its expected value, and "process" adds a
            deviation to that. "stationary" gives it the mean and variance of the long run. Or give a distribution.
        labels: Of the columns. By default they are those of the deviations.
        reported: False keeps it out of the tables of states, which still have its deviations.

    Example:
        processes = {"growth": sceam.Process(sceam.Parameter(0.1)), "log_biomass": sceam.State("growth", start=7.0)}
    """

    deviations: str | Sequence[str]
    start: Float[ArrayLike, "..."] = 0.0
    _: dataclasses.KW_ONLY
    first: str | Distribution = "flat"
    labels: Sequence[int | str] | None = None
    reported: bool = True

    def __post_init__(self) -> None:
        check_flags(reported=self.reported)
        if not isinstance(self.first, Distribution):
            check_choice("first", self.first, _FIRST_YEARS)
        if not (
            isinstance(self.deviations, str | list | tuple) and self._names and all(type(n) is str for n in self._names)
        ):
            raise InputError("A State takes the names of its processes first: State(['recruitment', 'survival']).")

    @property
    def _names(self) -> list[str]:
        return [self.deviations] if isinstance(self.deviations, str) else list(self.deviations)
