"""The data with further years, in which the biology and the sampling are those of the recent ones."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

import sceam

from ._arrays import Arrays, grid_of, stack
from ._data import Data

_BY_YEAR = ("totals", "cv", "sample_sizes")
_OF_STOCK = ("natural", "maturity", "spawning_weight")
_BY_AGE = ("landed", "discarded", "killed", "discard_weight", "proportions", "weight")


def with_years(data: Data, count: int, recent: int) -> Data:
    """Each new observation holds a stand-in. A fleet that took no catch in the `recent` years stays closed."""
    grid, arrays = grid_of(data), stack(data)
    years = grid.years[0] + np.arange(grid.years.size + count)

    def longer(values: np.ndarray, new: Any) -> Any:
        values = np.concatenate([values, np.broadcast_to(new, (count, *values.shape[1:]))])
        return pd.Series(values, years) if values.ndim == 1 else pd.DataFrame(values, years, grid.ages)

    def at_age(given: Any, skip_empty: bool = False) -> Any:
        if not isinstance(given, pd.DataFrame):
            return given
        table = grid.at_age("A table", given)
        return longer(table, (table[table.any(1)] if skip_empty and table.any() else table)[-recent:].mean(0))

    def sampled(series: Any, name: str, field: str, closed: bool, **others: Any) -> Any:
        """With the cv and the sample size that it last had."""
        if name not in arrays.names:
            return dataclasses.replace(series, **others)
        row, given = arrays.names.index(name), getattr(series, field)
        totals, sizes = arrays.totals[row], arrays.sample_sizes[row]
        if (seen := ~np.isnan(totals)).any():
            new = 0.0 if closed else totals[seen][-recent:].mean()
            others[field] = longer(grid.by_year(name, given), new)
            others["cv"] = longer(arrays.cv[row], arrays.cv[row, seen][-1])
        elif field == "catch":
            others[field] = longer(grid.by_year(name, given), 0.0)
        if (aged := sizes > 0).any():
            usual = arrays.proportions[row, aged][-recent:].mean(0) * (arrays.counted[row, -recent:].any(0))
            others["ages"] = longer(arrays.proportions[row], np.nan if closed else usual)
            others["sample_size"] = longer(sizes, sizes[aged][-1])
        return dataclasses.replace(series, **others)

    fleets = {}
    for row, (name, fleet) in enumerate(data.fleets.items()):
        fished = arrays.fished[row, -recent:].any()
        if discards := fleet.discards:
            tables = {"released": at_age(discards.released), "weight": at_age(discards.weight)}
            dying = arrays.discarded[arrays.names.index(name), -recent:].any()
            discards = sampled(discards, f"{name}_discards", "values", not (fished and dying), **tables)
        fleets[name] = sampled(fleet, name, "catch", not fished, weight=at_age(fleet.weight), discards=discards)
    return dataclasses.replace(
        data,
        fleets=fleets,
        indices={
            name: sampled(index, name, "values", False, weight=at_age(index.weight, skip_empty=True))
            for name, index in data.indices.items()
        },
        natural_mortality=at_age(data.natural_mortality),
        maturity=at_age(data.maturity),
        weight=at_age(data.weight),
        real=True,
    )


def last_year_of(arrays: Arrays) -> Arrays:
    changes: dict[str, Any] = {name: getattr(arrays, name)[-1:] for name in ("years", *_OF_STOCK)}
    return dataclasses.replace(
        arrays, **changes, **{name: getattr(arrays, name)[:, -1:] for name in _BY_YEAR + _BY_AGE}
    )


def padded(given: float | sceam.Parameter, count: int) -> sceam.Parameter:
    """A user's setting of a yearly parameter, with new years that are estimated."""
    one = given if isinstance(given, sceam.Parameter) else sceam.Parameter(given, fixed=True)

    def pad(values: Any, new: Any) -> np.ndarray:
        return np.append(np.broadcast_to(values, np.shape(one.start)), np.full(count, new))

    changes: dict[str, Any] = {"fixed": pad(one.fixed, False), "shared": pad(one.shared, None)}
    for name in ("start", "lower", "upper"):
        changes[name] = pad(getattr(one, name), np.ravel(getattr(one, name))[-1])
    return dataclasses.replace(one, **changes)
