"""A stock's data, as pandas tables. All are joined by their labels of year and age."""

import dataclasses
import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Int

import sceam
from sceam.distributions import Distribution
from sceam.io import gap_codes

from ._arrays import grid_of, stack
from ._checks import by_name, is_number
from ._fields import Fields, Fleet, Index


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Data(Fields):
    """All that the assessment knows of a stock. `dataclasses.replace` makes a changed copy.

    The years are those of the catch. The ages are those of `maturity`, and the last is a plus group. A quantity at
    age is a DataFrame by year and age, a Series by age, or a number.

    Args:
        fleets: A `Fleet` under each name.
        indices: An `Index` under each name.
        natural_mortality: At age, per year.
        maturity: The share that is mature at age.
        weight: At age, at the time of spawning.
        spawning_time: The share of the year that has passed by then.
        mean_f_ages: The youngest and oldest age over which `mean_f` is reported, if it is.
        synthetic: True for made-up data.
        report: What a reader used of its file, and what it ignored.
        real: Numbers such as 9999 that are data, though they look like codes for a gap, or True for all.
        priors: By parameter name, a distribution, or a number that fixes it. An assessment's `overrides` go first.
        set_aside: What the file asks of a fit that this model does not do. Every fit's message lists it.

    Example:
        years, ages = range(2020, 2025), range(1, 5)
        fleets = {"trawl": age.Fleet(pd.Series([900, 850, 700, 720, 640], years), cv=0.05)}
        indices = {"survey": age.Index(pd.Series([31, 26, 28, 22, 25], years), cv=0.2, timing=0.5, units="biomass")}
        maturity, weight = pd.Series([0, 0.5, 1, 1], ages), pd.Series([0.2, 0.6, 1.1, 1.8], ages)
        age.Data(fleets=fleets, indices=indices, natural_mortality=0.2, maturity=maturity, weight=weight)
    """

    def __post_init__(self) -> None:
        for what, given, kind in (("fleets", self.fleets, Fleet), ("indices", self.indices, Index)):
            if not isinstance(given, Mapping) or not all(
                isinstance(name, str) and isinstance(one, kind) for name, one in given.items()
            ):
                raise sceam.InputError(f"`{what}` is a dict by name, such as {{'north': {kind.__name__}(...)}}.")
        if not self.fleets:
            raise sceam.InputError("The stock needs a fleet, whose catch sets the years and the scale.")
        if both := sorted(self.fleets.keys() & self.indices.keys()):
            raise sceam.InputError(f"{both[0]!r} names both a fleet and an index. Rename one.")
        for name, prior in by_name("priors", self.priors).items():
            if not isinstance(prior, Distribution) and not is_number(prior):
                raise sceam.InputError(
                    f"The prior of {name!r} must be a distribution, such as Normal(0, 1), or a number."
                )
        stack(self)
        self._warn_of_codes()

    def _warn_of_codes(self) -> None:
        """A negative code has been refused already, or goes unused. A huge cv all but makes the gap that it means."""
        discards = {f"{name}_discards": fleet.discards for name, fleet in self.fleets.items()}
        tables = {"weight": self.weight} | {
            f"the {field} of {name!r}": getattr(series, field, None)
            for name, series in (self._series | discards).items()
            for field in ("catch", "values", "ages", "sample_size", "weight")
        }
        for what, table in tables.items():
            if isinstance(table, pd.Series | pd.DataFrame):
                numbers = table.astype(float)
                for code in gap_codes(numbers.where(numbers > 0), self.real):
                    label = table.index[np.argwhere(numbers.to_numpy() == code)[0, 0]]
                    warnings.warn(
                        f"In {what}, {code:.15g} ({label}) looks like a code for a missing value, but is taken as "
                        f"data. Correct it, or if it is real give Data real=[{code:.15g}].",
                        stacklevel=4,
                    )

    @property
    def years(self) -> Int[np.ndarray, " year"]:
        return grid_of(self).years

    @property
    def ages(self) -> Int[np.ndarray, " age"]:
        return grid_of(self).ages

    def __repr__(self) -> str:
        years, ages = self.years, self.ages
        return (
            f"<{'SYNTHETIC data' if self.synthetic else 'Data'}, {years[0]}-{years[-1]}, ages {ages[0]}-{ages[-1]}+; "
            f"fleets: {', '.join(self.fleets)}; indices: {', '.join(self.indices) or 'none'}>"
        )
