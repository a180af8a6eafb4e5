"""A stock's data, as tables with a row for each year and a column for each age."""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

import sceam

WHOLE_STOCK = -1
PROPORTIONS = ("mo", "pf", "pm", "lf")
MEANINGS = {
    "cn": "catch numbers",
    "nm": "natural mortality",
    "sw": "stock weights",
    "mo": "maturity",
    "pf": "share of F before spawning",
    "pm": "share of M before spawning",
    "cw": "catch weights",
    "lw": "landed weights",
    "dw": "discard weights",
    "lf": "landed fraction",
}


def _checked(table: Any, what: str) -> pd.DataFrame:
    """A copy as floats, in order of year and age, with NaN for any year that it skips."""
    if not isinstance(table, pd.DataFrame) or not table.size:
        raise sceam.InputError(f"Give {what} as a DataFrame, with a row for each year and a column for each age.")
    try:
        years, ages = (np.asarray(pd.to_numeric(axis), dtype=float) for axis in table.axes)
        values = table.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        raise sceam.InputError(f"The years, ages and values of {what} must all be numbers.") from None
    for labels, kind in ((years, "years"), (ages, "ages")):
        if (labels % 1 != 0).any() or np.unique(labels).size < labels.size or np.ptp(labels) > 10_000:
            raise sceam.InputError(f"The {kind} of {what} must be whole numbers, each once.")
    if np.ptp(ages) >= ages.size or np.isinf(values).any():
        raise sceam.InputError(f"The table of {what} needs consecutive ages, and NaN in place of any infinite value.")
    table = pd.DataFrame(values, pd.Index(years.astype(int)), pd.Index(ages.astype(int), name="age")).sort_index(axis=1)
    return table.reindex(pd.RangeIndex(int(years.min()), int(years.max()) + 1, name="year"))


@dataclasses.dataclass(frozen=True, eq=False)
class Survey:
    """An index of abundance.

    Args:
        name: What the fit's tables and plots call it.
        index: By year and age, or a Series by year for an index of the whole stock. Zero, negative and NaN are missing.
        time: The middle of the survey, as a share of the year.

    Example:
        sam.Survey("autumn", pd.DataFrame({1: [310.0, 280.0], 2: [150.0, 170.0]}, index=[2023, 2024]), time=0.8)
    """

    name: str
    index: pd.DataFrame
    time: float = 0.0

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and isinstance(self.time, numbers.Real) and 0 <= self.time <= 1):
            raise sceam.InputError(f"A Survey takes a name, its index and a time from 0 to 1, not {self.time!r:.40}.")
        index = self.index.to_frame(WHOLE_STOCK) if isinstance(self.index, pd.Series) else self.index
        index = _checked(index, f"the survey {self.name!r}")
        if index.columns[0] < 0 and list(index.columns) != [WHOLE_STOCK]:
            raise sceam.InputError(f"The ages of the survey {self.name!r} must not be negative.")
        object.__setattr__(self, "index", index.where(index > 0))

    @property
    def by_age(self) -> bool:
        return self.index.columns[0] != WHOLE_STOCK


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Stock:
    """The data of a stock, in tables with the names of SAM's files. Change one with `dataclasses.replace`.

    Args:
        cn: Catch numbers. Zero, negative and NaN are missing.
        surveys: A list of `Survey`.
        nm: Natural mortality.
        sw: Weight in the stock.
        mo: The share that is mature.
        pf: The share of fishing mortality before spawning. By default 0.
        pm: The share of natural mortality before spawning. By default 0.
        cw: Weight in the catch.
        lw: Weight in the landings.
        dw: Weight in the discards.
        lf: The share of the catch numbers that is landed.
        synthetic: True for made-up data.

    Example:
        made_up = sam.synthetic()  # its tables stand in for your own
        sam.Stock(made_up.cn, made_up.surveys, nm=made_up.nm, sw=made_up.sw, mo=made_up.mo, synthetic=True)
    """

    cn: pd.DataFrame
    surveys: Sequence[Survey]
    nm: pd.DataFrame
    sw: pd.DataFrame
    mo: pd.DataFrame
    pf: pd.DataFrame | None = None
    pm: pd.DataFrame | None = None
    cw: pd.DataFrame | None = None
    lw: pd.DataFrame | None = None
    dw: pd.DataFrame | None = None
    lf: pd.DataFrame | None = None
    synthetic: bool = False

    def __post_init__(self) -> None:
        for name, meaning in MEANINGS.items():
            if (table := getattr(self, name)) is not None or name in ("cn", "nm", "sw", "mo"):
                table = _checked(table, f"{meaning} ({name})")
                object.__setattr__(self, name, table.where(table > 0) if name == "cn" else table)
        if not (isinstance(self.surveys, list | tuple) and all(isinstance(one, Survey) for one in self.surveys)):
            raise sceam.InputError("`surveys` is a list of sam.Survey(name, index, time).")
        object.__setattr__(self, "surveys", tuple(self.surveys))
        if self.cn.columns[0] < 0 or self.cn.isna().all(axis=None):
            raise sceam.InputError("The catch numbers (cn) need ages from 0, and at least one value above 0.")

    @property
    def fleets(self) -> list[pd.DataFrame]:
        return [self.cn, *(survey.index for survey in self.surveys)]

    @property
    def years(self) -> Int[np.ndarray, " year"]:
        """From the first to the last of any fleet."""
        return np.arange(min(one.index[0] for one in self.fleets), max(one.index[-1] for one in self.fleets) + 1)

    @property
    def ages(self) -> Int[np.ndarray, " age"]:
        seen = [age for fleet in self.fleets for age in fleet.columns if age != WHOLE_STOCK]
        return np.arange(min(seen), max(seen) + 1)

    def __repr__(self) -> str:
        years, ages, kind = self.years, self.ages, "SYNTHETIC stock" if self.synthetic else "Stock"
        return f"<{kind}, {years[0]}-{years[-1]}, ages {ages[0]}-{ages[-1]}; {len(self.surveys)} surveys>"


def cells(
    table: pd.DataFrame, years: Int[np.ndarray, " year"], ages: Int[np.ndarray, " age"]
) -> Float[np.ndarray, "year age"]:
    """With NaN where the table has none."""
    rows, columns = years[:, None] - table.index[0], ages - table.columns[0]
    inside = (rows >= 0) & (rows < len(table)) & (columns >= 0) & (columns < table.shape[1])
    return np.where(inside, table.to_numpy()[rows * inside, columns * inside], np.nan)


def check_table(stock: Stock, name: str, years: Int[np.ndarray, " year"], ages: Int[np.ndarray, " age"]) -> None:
    if (table := getattr(stock, name)) is None:
        return
    values, most = cells(table, years, ages), 1.0 + 1e-6 if name in PROPORTIONS else math.inf
    for row, column in np.argwhere(~((values >= 0) & (values <= most)))[:1]:
        found = "no value" if np.isnan(values[row, column]) else f"{values[row, column]:g}"
        raise sceam.InputError(
            f"The table of {MEANINGS[name]} ({name}) has {found} for age {ages[column]} in {years[row]}. It needs a "
            f"number from 0{' to 1' * (name in PROPORTIONS)} for ages {ages[0]} to {ages[-1]} "
            f"in {years[0]} to {years[-1]}."
        )
