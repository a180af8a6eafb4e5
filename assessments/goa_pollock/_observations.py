"""What the fishery and the surveys see of the stock.

A fit differentiates this three times, so the observed rows of all fleets go through each step together.
"""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

import sceam
from sceam.distributions import Multinomial, Normal

from ..population import caught_fraction
from ._data import AGES, TONNES, Compositions, Data, Index

_OFFSET = 1e-5
_Table = TypeVar("_Table", Index, Compositions)


def indices(data: Data, age12_sd_multiplier: float | None) -> dict[str, Index]:
    """The switched-on rows of the catch and of each index, by fleet. Fleets without any are left out."""
    series = {"fishery": data.fishery.catch} | {name: survey.index for name, survey in data.surveys.items()}
    if age12_sd_multiplier is not None:
        for name, index in (("age1", data.age1), ("age2", data.age2)):
            series[name] = dataclasses.replace(index, log_sd=index.log_sd * age12_sd_multiplier)
    return {name: _rows(index, index.log_sd > 0) for name, index in series.items() if index.log_sd.any()}


def observe(
    data: Data,
    age12_sd_multiplier: float | None,
    selectivity: Mapping[str, Float[Array, "*year age"]],
    fishing: Float[Array, "year age"],
    total: Float[Array, "year age"],
    log_q: Mapping[str, Float[Array, "*year"]],
    numbers: Float[Array, "year age"],
) -> dict[str, sceam.Observation]:
    """All of the data, from the surveys' selectivity, and fishing and total mortality."""
    seen = {"fishery": caught_fraction(fishing, total), "age1": _single_age(data, 1), "age2": _single_age(data, 2)}
    for name, survey in data.surveys.items():
        seen[name] = selectivity[name] * jnp.exp(-survey.timing[:, None] * total)
    totals = _observe_totals(data, indices(data, age12_sd_multiplier), seen, log_q, numbers)
    return totals | _observe_compositions(data, seen, numbers)


def _observe_totals(
    data: Data,
    series: Mapping[str, Index],
    seen: Mapping[str, Float[Array, "year age"]],
    log_q: Mapping[str, Float[Array, "*year"]],
    numbers: Float[Array, "year age"],
) -> dict[str, sceam.Observation]:
    """The logs of the catch and the indices.

    Args:
        seen: For each fleet, the share of the fish alive on 1 January that it catches or could count.
        numbers: Numbers at age on 1 January.
    """
    if not series:
        return {}
    weight = {name: survey.weight for name, survey in data.surveys.items()}
    weight["fishery"] = TONNES * data.fishery.weight
    scaled = jnp.stack(
        [seen[name] * weight.get(name, 1.0) * jnp.exp(log_q.get(name, 0.0))[..., None] for name in series]
    )
    totals = jnp.einsum("fya,ya->fy", scaled, numbers).ravel()[_stacked_rows(data, series.values())]
    # An index is unbiased in its mean, the catch in its median.
    bias = np.concatenate([(name != "fishery") * index.log_sd**2 / 2 for name, index in series.items()])

    means = _split(jnp.log(totals) - bias, series.values())
    return {
        "catch" if name == "fishery" else f"{name}_index": sceam.Observation(
            index.years, np.log(index.values), Normal(mean, index.log_sd)
        )
        for (name, index), mean in zip(series.items(), means, strict=True)
    }


def _observe_compositions(
    data: Data,
    seen: Mapping[str, Float[Array, "year age"]],
    numbers: Float[Array, "year age"],
) -> dict[str, sceam.Observation]:
    """Proportions at age and at length. The arguments are those of `_observe_totals`."""
    listed: dict[tuple[str, str], Compositions | None] = {("fishery", "ages"): data.fishery.ages}
    for name, survey in data.surveys.items():
        listed |= {(name, "ages"): survey.ages, (name, "lengths"): survey.lengths}
    tables = {
        key: _rows(table, table.sample_sizes > 0)
        for key, table in listed.items()
        if table is not None and table.sample_sizes.any()
    }
    if not tables:
        return {}
    from_age = {"ages": data.ageing_error, "lengths": data.ageing_error @ data.age_to_length}
    width = max(table.proportions.shape[1] for table in tables.values())
    to_bins = np.concatenate([from_age[kind] @ _pooling(table, width) for (_, kind), table in tables.items()])
    rows = _stacked_rows(data, tables.values())
    at_age = jnp.concatenate([seen[fleet] for fleet, _ in tables])[rows] * numbers[rows % data.years.size]
    # One more column gives each row's total from the same product.
    in_bins = jnp.einsum("ra,rab->rb", at_age, np.pad(to_bins, [(0, 0), (0, 0), (0, 1)], constant_values=1.0))
    in_bins = in_bins[:, :-1] * (1 / in_bins[:, -1:])
    predicted = _split(in_bins, tables.values())
    observations = {}
    for ((fleet, kind), table), proportions in zip(tables.items(), predicted, strict=True):
        n_bins = table.proportions.shape[1]
        observations[f"{fleet}_{kind}"] = sceam.Observation(
            table.years,
            np.einsum("rb,rbc->rc", table.proportions, _pooling(table, n_bins)),
            Multinomial(
                proportions[:, :n_bins],
                table.sample_sizes,
                offset=_OFFSET,
                bins=np.arange(1, n_bins + 1) >= table.first_bin[:, None],
            ),
        )
    return observations


def _single_age(data: Data, age: int) -> Float[Array, "year age"]:
    """What an index of one age on 1 January sees."""
    return jnp.broadcast_to(jnp.asarray(age == AGES, dtype=float), (data.years.size, AGES.size))


def _rows(table: _Table, keep: np.ndarray) -> _Table:
    return type(table)(*(getattr(table, field.name)[keep] for field in dataclasses.fields(table)))


def _stacked_rows(data: Data, tables: Iterable[Index | Compositions]) -> Int[np.ndarray, " row"]:
    """Where the rows lie in a stack that holds every year for each table."""
    rows = [table.years - data.years[0] + data.years.size * place for place, table in enumerate(tables)]
    return np.concatenate(rows)


def _split(stacked: Float[Array, "row ..."], tables: Iterable[Index | Compositions]) -> list[Array]:
    # Unlike slices, a split has one concatenation for its derivative.
    return list(jax.lax.split(stacked, [table.years.size for table in tables]))


def _pooling(table: Compositions, width: int) -> Float[np.ndarray, "row bin width"]:
    """For each row, the matrix that adds its lowest bins into the first one kept."""
    target = np.maximum(np.arange(table.proportions.shape[1]), table.first_bin[:, None] - 1)
    return np.eye(width)[target]
