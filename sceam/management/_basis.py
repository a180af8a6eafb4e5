"""What reference points rest on, and which of them the stock is judged against."""

import dataclasses
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._arguments import check_choice, check_count, check_number
from .._errors import InputError

RECRUITMENTS = ("estimates", "long_run", "environment")


@dataclasses.dataclass(frozen=True, eq=False)
class Basis:
    """The choices behind reference points. Status, catch options and closed loops all take one.

    Args:
        recruitment: "estimates" is the mean of the estimates over `years`. "long_run" is the mean that the model
            settles at, with the mean and the variance that a graph gives it. "environment" is the same while the
            graph's covariates repeat their `years`, or hold the values `given`. The default is "long_run" for a model
            with a stock-recruit curve or without recruits, and "estimates" for any other.
        years: The first and the last, of which either may be None; or a number of latest years. By default all.
        given: Values of some columns of the graph, in the units of the data: a number for each, or a table whose rows
            repeat for ever.
        spr: The share of unfished spawners per recruit that defines `f_spr`.
        target: "spr" or "msy": the reference points that status refers to. The default is "spr" where there is one.
        f_target: A number to use in place of the target's F, as ICES sets F_MSY outside the assessment.
        biomass_target: The same for its biomass, such as MSY Btrigger.
        biomass_limit: Below this the stock is overfished, as with Blim. By default it is a share of the target.
        limit_share: That share.

    Example:
        sceam.Basis("estimates", years=(1978, 2022), spr=0.4)
        sceam.Basis("environment", given={"sst": 1.5})
        sceam.Basis(f_target=0.31, biomass_target=150_000, biomass_limit=107_000)
    """

    recruitment: str | None = None
    _: dataclasses.KW_ONLY
    years: tuple[int | None, int | None] | int | None = None
    given: Mapping[str, float] | pd.DataFrame | None = None
    spr: float = 0.4
    target: str | None = None
    f_target: float | None = None
    biomass_target: float | None = None
    biomass_limit: float | None = None
    limit_share: float = 0.5

    def __post_init__(self) -> None:
        if self.recruitment is not None:
            check_choice("recruitment", self.recruitment, RECRUITMENTS)
        if self.target is not None:
            check_choice("target", self.target, ("spr", "msy"))
        check_number("spr", self.spr, 0.01, 0.99)
        check_number("limit_share", self.limit_share, 0.0, 1.0)
        for name in ("f_target", "biomass_target", "biomass_limit"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), 1e-300)
        if self.given is not None:
            object.__setattr__(self, "given", _as_table(self.given))
        if self.years is not None:
            object.__setattr__(self, "years", _as_years(self.years))
        if self.recruitment == "environment" and (self.years is None) == (self.given is None):
            raise InputError("An environment is that of some years, or is given. Set one of `years` and `given`.")
        if self.given is not None and self.recruitment != "environment":
            raise InputError("`given` describes an environment. Write Basis('environment', given=...).")
        if self.years is not None and self.recruitment not in ("estimates", "environment"):
            raise InputError("Say what the years are for: Basis('estimates', years=...) or Basis('environment', ...).")

    def _rows(self, known: np.ndarray) -> slice:
        """Of the `known` years."""
        if self.years is None or isinstance(self.years, int):
            return slice(max(known.size - (self.years or known.size), 0), known.size)
        first, last = (end if given is None else given for given, end in zip(self.years, known[[0, -1]], strict=True))
        if not known[0] <= first <= last <= known[-1]:
            raise InputError(
                f"The years of the Basis, {first} to {last}, must lie within the assessment's, {known[0]} to "
                f"{known[-1]}. None stands for either end."
            )
        return slice(first - known[0], last - known[0] + 1)


def _as_years(given: Any) -> tuple[int | None, int | None] | int:
    if isinstance(given, numbers.Integral):
        if check_count("years", given, 1) > 500:
            raise InputError(
                f"years={given} would be the latest {given} years. From that year on, write ({given}, None)."
            )
        return int(given)
    if isinstance(given, range) and given.step == 1 and len(given):
        return given[0], given[-1]
    if not (isinstance(given, list | tuple) and len(given) == 2):
        raise InputError(
            f"`years` is a first and a last, such as (1978, 2022), or a number of years, not {given!r:.60}."
        )
    first, last = (None if year is None else check_count("years", year, -10_000) for year in given)
    return first, last


def _as_table(given: Any) -> pd.DataFrame:
    try:
        table = (given if isinstance(given, pd.DataFrame) else pd.DataFrame([dict(given)])).astype(float)
    except (TypeError, ValueError):
        table = pd.DataFrame()
    if not table.size or not np.isfinite(table).all(axis=None) or table.columns.has_duplicates:
        raise InputError("`given` needs a number for each of its columns, without gaps, such as given={'sst': 1.5}.")
    return table.sort_index()


def checked_basis(basis: object) -> Basis:
    if not isinstance(basis, Basis | None):
        raise InputError(f"`basis` takes a sceam.Basis, such as Basis('long_run'), not {basis!r:.60}.")
    return basis or Basis()
