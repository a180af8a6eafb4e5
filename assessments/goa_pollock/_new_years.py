"""The years after the data, in which weights and sampling are as they last were."""

import dataclasses
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float

from ._data import Compositions, Data, Fishery, Index, Survey

_Table = TypeVar("_Table", Index, Compositions)
_WEIGHED = {"bottom_trawl": 3}  # the surveys over which a weight is averaged, if not five


def recent_weight(data: Data, name: str) -> Float[np.ndarray, " age"]:
    """Mean weight over the last years in which fish were aged, since those of other years are filled in."""
    survey = data.surveys[name]
    years = np.unique(survey.ages.years) if survey.ages.years.size else data.years
    return survey.weight[years[-_WEIGHED.get(name, 5) :] - data.years[0]].mean(0)


def with_years(data: Data, count: int, past: bool = True) -> Data:
    """With `count` further years, or with those alone. Each new observation repeats the last as a stand-in."""
    new = data.years[-1] + 1 + np.arange(count)

    def longer(values: Any, row: Any = None) -> Any:
        if values is None:
            return None
        more = np.repeat(values[-1:] if row is None else row[None], count, axis=0)
        return np.concatenate([values, more]) if past else more

    def sampled(table: _Table) -> _Table:
        used = np.flatnonzero((table.log_sd if isinstance(table, Index) else table.sample_sizes) > 0)
        rows = np.repeat(used[np.argsort(table.years[used])][-1:], count)
        kept = np.arange(table.years.size * past)
        columns = {one.name: getattr(table, one.name)[np.append(kept, rows)] for one in dataclasses.fields(table)}
        return type(table)(**columns | {"years": np.append(table.years[kept], new[: rows.size])})

    fishery, changes = data.fishery, dict[str, Any](age1=sampled(data.age1), age2=sampled(data.age2))
    for name, survey in data.surveys.items():
        changes[name] = Survey(
            sampled(survey.index),
            sampled(survey.ages),
            survey.lengths and sampled(survey.lengths),
            longer(survey.weight, recent_weight(data, name)),
            longer(survey.timing, survey.timing[np.max(survey.index.years, initial=data.years[0]) - data.years[0]]),
            longer(survey.q_walk_sd),
        )
    walk = longer(fishery.selectivity_walk_sd, np.max(fishery.selectivity_walk_sd[-5:]))
    fishery = Fishery(sampled(fishery.catch), sampled(fishery.ages), longer(fishery.weight), walk)
    return dataclasses.replace(
        data, years=np.append(data.years[: data.years.size * past], new), fishery=fishery, **changes
    )
