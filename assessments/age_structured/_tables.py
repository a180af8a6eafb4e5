"""From a user's tables to arrays by year and age, by label and never by position."""

import dataclasses
import re
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

import sceam

from ._checks import is_number

# Such as 3, "3", "age 3", R's "X3" and the plus group's "10+".
_LABEL = re.compile(r"(?:age|year|a|x)?[ _.]?([0-9]{1,4})(?:\.0)?[+.]?", re.IGNORECASE)
_LARGEST = 1e30


def labels(what: str, index: pd.Index, kind: str) -> Int[np.ndarray, " label"]:
    """Years or ages as whole numbers."""
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        index = index.year
    found = [_LABEL.fullmatch(str(label).strip()) for label in index]
    if None in found:
        raise sceam.InputError(
            f"{what} has the label {index[found.index(None)]!r:.40} where {kind}s belong. Label rows by year, as "
            "with table.set_index('year'), and columns by age."
        )
    numbers = pd.Index([int(match[1]) for match in found if match], dtype=int)
    if numbers.has_duplicates:
        raise sceam.InputError(f"{what} has the {kind} {numbers[numbers.duplicated()][0]} twice. Keep one.")
    return numbers.to_numpy()


def _floats(what: str, table: pd.Series | pd.DataFrame) -> Float[np.ndarray, "..."]:
    try:
        return table.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise sceam.InputError(f"{what} must hold numbers, with NaN for gaps ({error}).") from None


@dataclasses.dataclass(frozen=True, eq=False)
class Grid:
    """The assessment's years and ages."""

    years: Int[np.ndarray, " year"]
    ages: Int[np.ndarray, " age"]

    def _on_years(self, what: str, table: Any, observed: bool) -> Float[np.ndarray, "year ..."]:
        years, values = labels(what, table.index, "year"), _floats(what, table)
        inside = np.isin(years, self.years)
        if observed and (lost := ~inside & ~np.isnan(values).all(axis=tuple(range(1, values.ndim)))).any():
            raise sceam.InputError(
                f"{what} has data for {years[lost][0]}, outside the years of the catch, {self.years[0]} to "
                f"{self.years[-1]}. Index it by year, and drop those rows or extend the catch."
            )
        result = np.full((self.years.size, *values.shape[1:]), np.nan)
        result[years[inside] - self.years[0]] = values[inside]
        return result

    def age_order(self, what: str, index: pd.Index) -> Int[np.ndarray, " age"]:
        ages = labels(what, index, "age")
        if not np.array_equal(np.sort(ages), self.ages):
            raise sceam.InputError(
                f"{what} has the ages {ages.tolist()!s:.80}, but needs each of {self.ages[0]} to {self.ages[-1]}, "
                "as `maturity` has. Add older fish to the plus group, and write 0 for an age without fish."
            )
        return np.argsort(ages)

    def by_year(self, what: str, given: object, observed: bool = False) -> Float[np.ndarray, " year"]:
        """NaN where a year is absent. What is `observed` may not lie outside the years, nor be one number."""
        if isinstance(given, pd.Series):
            return self._on_years(what, given, observed)
        if observed or not is_number(given):
            raise sceam.InputError(
                f"{what} must be a pandas Series indexed by year{'' if observed else ', or a number'}."
            )
        return np.full(self.years.size, given, dtype=float)

    def at_age(self, what: str, given: object, observed: bool = False) -> Float[np.ndarray, "year age"]:
        """The same for a quantity at age."""
        if isinstance(given, pd.DataFrame):
            return self._on_years(what, given, observed)[:, self.age_order(what, given.columns)]
        if isinstance(given, pd.Series) and not observed:
            given = _floats(what, given)[self.age_order(what, given.index)]
        elif observed or not is_number(given):
            others = "" if observed else ", a Series by age or a number"
            raise sceam.InputError(f"{what} must be a DataFrame with years for rows and ages for columns{others}.")
        return np.full((self.years.size, self.ages.size), given, dtype=float)

    def require(
        self, what: str, values: Float[np.ndarray, "year ..."], valid: Bool[np.ndarray, "year ..."], rule: str
    ) -> None:
        """Refuse the first value that is not `valid`, or absurdly large. `rule` says what would be."""
        for year, *age in np.argwhere(~valid | (values > _LARGEST))[:1]:
            value = values[(year, *age)]
            rule = "that is too large for any unit. Correct it" if value > _LARGEST else rule
            where = f"in {self.years[year]}" + (f" at age {self.ages[age[0]]}" if age else "")
            raise sceam.InputError(f"{what} is {'missing' if np.isnan(value) else f'{value:g}'} {where}, but {rule}.")

    def span(self, what: str, ends: Any) -> Bool[np.ndarray, " age"]:
        """Which ages lie from the first to the second of `ends`. None means all."""
        if ends is None:
            return np.ones(self.ages.size, dtype=bool)
        if np.shape(ends) != (2,) or not np.isin(ends, self.ages).all() or ends[0] > ends[1]:
            raise sceam.InputError(
                f"{what} must be a youngest and an oldest age within ({self.ages[0]}, {self.ages[-1]}), not {ends!r}."
            )
        return (self.ages >= ends[0]) & (self.ages <= ends[1])
