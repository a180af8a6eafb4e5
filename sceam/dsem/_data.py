"""A user's table as a DSEM needs it: one row for every time step, in order, and checked."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, listed, suggest
from .._limits import MOST_STEPS
from .._names import names_of as names_of
from .._time_steps import check_size, coded_periods, periods_of, refuse_coded
from ._families import Family, Fixed, Normal


def as_table(data: pd.DataFrame, latent: Iterable[str] = ()) -> pd.DataFrame:
    """Floats under text names, with the latent columns added. The rows stay as they are."""
    if isinstance(data, pd.Series) and data.name is not None:
        data = data.to_frame()
    if not isinstance(data, pd.DataFrame):
        raise InputError(
            f"The data must be a pandas DataFrame indexed by time, not a {type(data).__name__}. "
            "To read a file, use sceam.read_series(path)."
        )
    latent = list(latent)
    check_size(len(data), len({*data.columns, *latent}))
    data = data.rename(columns=str)
    if data.columns.has_duplicates:
        raise InputError(f"Two columns are called {listed(data.columns[data.columns.duplicated()])}. Rename one.")
    columns = {}
    for name, column in data.items():
        if column.dtype == float and not np.isinf(values := column.to_numpy(copy=True)).any():
            columns[name] = values
            continue
        numbers = pd.to_numeric(column, errors="coerce").astype(float)
        wrong = np.asarray((numbers.isna() & column.notna()) | np.isinf(numbers))
        if wrong.any() or column.dtype.kind in "mM":
            raise InputError(
                f"Column {name!r} holds {column.iloc[wrong.argmax()]!r} at {column.index[wrong.argmax()]}, which is "
                "not a finite number. Correct it, mark it as a gap with NaN, or drop the column."
            )
        columns[name] = numbers.to_numpy(copy=True)
    for name in latent:
        if name in columns and not np.isnan(columns[name]).all():
            raise InputError(f"{name!r} is listed as latent but has data. Take it out of `latent`, or drop the column.")
        columns[name] = np.full(len(data), np.nan)
    if not columns or not len(data):
        raise InputError("The table is empty. It needs a row for each time, and a column or `latent=[...]`.")
    return pd.DataFrame(columns, index=data.index)


def on_steps(table: pd.DataFrame) -> pd.DataFrame:
    """The table sorted by time, with a row of gaps for every step that it skips."""
    labels = table.index
    if isinstance(labels, pd.MultiIndex) or labels.hasnans:
        raise InputError("Every row needs one time label. Drop the rows without, and use data.set_index('year').")
    if isinstance(labels, pd.DatetimeIndex):
        labels = periods_of(labels)
    elif not isinstance(labels, pd.PeriodIndex) and (coded := coded_periods(_numbers_of(labels))) is not None:
        labels = coded
    if isinstance(labels, pd.PeriodIndex):
        steps = labels.asi8 - labels.asi8.min()
    else:
        refuse_coded(numbers := _numbers_of(labels))
        steps, width = _steps(numbers)
        labels = pd.Index(numbers if width != 1 or (numbers % 1).any() else numbers.astype(int))
    if (repeated := pd.Index(steps).duplicated()).any():
        raise InputError(f"The table has more than one row for {listed(labels[repeated].unique())}. Keep one of each.")
    if steps.max() >= MOST_STEPS:
        raise InputError(
            f"From {labels.min()} to {labels.max()} there are more than {MOST_STEPS:,} time steps. "
            "Look for a mistyped time, or number the steps 1, 2, 3, ..."
        )
    check_size(int(steps.max()) + 1, table.shape[1])
    every = np.arange(steps.max() + 1)
    if isinstance(labels, pd.PeriodIndex):
        times = pd.period_range(labels.min(), periods=every.size)
    else:
        times = (labels.min() + width * every).astype(labels.dtype)
        times[steps] = labels
    return table.set_axis(steps).reindex(every).set_axis(pd.Index(times, name="time"))


def _numbers_of(labels: pd.Index) -> np.ndarray:
    numbers = np.asarray(pd.to_numeric(labels, errors="coerce"), dtype=float)
    if not (valid := np.abs(numbers) < 1e305).all():
        wrong = labels[~valid][0]
        raise InputError(f"The index must hold times, not {wrong!r}. Use data.set_index('year'), or dates.")
    return numbers


def spelt_like(times: pd.Index, labels: pd.Index) -> pd.Index:
    """Dates, coded times and decimal years as a model's `times` have them."""
    if labels.dtype.kind in "if" and (coded := coded_periods(labels.to_numpy(float, na_value=np.nan))) is not None:
        return coded
    if isinstance(labels, pd.DatetimeIndex):
        return labels.tz_localize(None).to_period(times.freq) if isinstance(times, pd.PeriodIndex) else labels.year
    if times.dtype.kind == "f" and labels.dtype.kind in "if" and not labels.hasnans:
        # Decimal years are seldom rounded the same way twice.
        nearest = times.get_indexer(labels, method="nearest", tolerance=0.1 * (times[1] - times[0]))
        return pd.Index(np.where(nearest >= 0, times[nearest], labels))
    return labels


def _steps(times: np.ndarray) -> tuple[np.ndarray, float]:
    """Whole numbers are one step apart. Others, such as months in decimal years, set the step themselves."""
    since, width = times - times.min(), 1.0
    if (times % 1).any() and since.any():
        gaps = np.diff(np.unique(times))
        if gaps.min() < since.max() / 2**40:
            raise InputError(
                f"From {times.min():g} to {times.max():g} there are more than {MOST_STEPS:,} time steps of "
                f"{gaps.min():g}. Look for a mistyped time, or for two that differ only by rounding."
            )
        width = since.max() / np.round(since.max() / gaps[gaps < 1.5 * gaps.min()].mean())
    steps = np.round(since / width)
    if (uneven := np.abs(since / width - steps) > 0.1).any():
        raise InputError(
            f"The times are not evenly spaced (see {listed(times[uneven], 3)}). Round them to years or months, "
            "or number the steps."
        )
    return np.minimum(steps, MOST_STEPS).astype(int) if steps.max() > 2**40 else steps.astype(int), width


def families_of(family: Family | Mapping[str, Family] | None, table: pd.DataFrame) -> dict[str, Family]:
    """A family for each column of the table as the user gave it. A series of known sds ends up on its steps."""
    if isinstance(family, Mapping):
        for name in family:
            if name not in table:
                raise InputError(f"`family` names {name!r}, which is not a column. {suggest(name, table.columns)}")
        chosen = {name: family.get(name, Fixed()) for name in table}
    else:
        chosen = {name: family if family is not None and table[name].notna().any() else Fixed() for name in table}
    for name, one in chosen.items():
        if not isinstance(one, Family):
            raise InputError(
                f"The family of {name!r} must be one such as sceam.Normal(sd=0.1) or sceam.Poisson(), "
                f"with its brackets, not {one!r}."
            )
        if isinstance(one, Normal) and np.asarray(one.sd).ndim:
            chosen[name] = dataclasses.replace(one, sd=_sd_series(name, one.sd, table.index))
    return chosen


def _sd_series(name: str, sd: Any, rows: pd.Index) -> pd.Series:
    if not isinstance(sd, pd.Series):
        if np.shape(np.asarray(sd)) != rows.shape:
            raise InputError(f"The sd of {name!r} needs one value for each of the {len(rows)} rows of the data.")
        sd = pd.Series(np.asarray(sd), index=rows)
    return on_steps(as_table(sd.rename(f"sd of {name}"))).iloc[:, 0]


def known_sds(families: Mapping[str, Family], table: pd.DataFrame) -> pd.DataFrame:
    """The measurement sd of each cell, where the user gave one; else 0, or NaN where a series lacks it."""
    sds = {name: one.sd if isinstance(one, Normal) and one.sd is not None else 0.0 for name, one in families.items()}
    try:
        return pd.DataFrame(sds, index=table.index, dtype=float)
    except (TypeError, ValueError):
        raise InputError("The `sd` of sceam.Normal is a number, or a series with one for each time.") from None


def with_sds(table: pd.DataFrame, sds: pd.DataFrame) -> pd.DataFrame:
    """The data, and beside them the known sds that vary, where there is an observation."""
    varying = sds.columns[sds.max() > sds.min()]
    return pd.concat([table, sds[varying].where(table[varying].notna()).add_prefix("sd of ")], axis=1)


def check_values(families: Mapping[str, Family], table: pd.DataFrame, sds: pd.DataFrame) -> None:
    """Refuse data that their family cannot have produced."""
    for name, family in families.items():
        values = table[name].to_numpy()
        seen = ~np.isnan(values)
        if (wrong := seen & ~family.allows(values)).any():
            raise InputError(
                f"Column {name!r} holds {values[wrong][0]:g} at {table.index[wrong][0]}, but the "
                f"{type(family).__name__} family takes {family.support}. Correct it, mark it as a gap with NaN, "
                "or choose another family."
            )
        sd = sds[name].to_numpy()
        if (
            isinstance(family, Normal)
            and family.sd is not None
            and (wrong := seen & ~(np.isfinite(sd) & (sd > 0))).any()
        ):
            raise InputError(
                f"The sd of {name!r} is {sd[wrong][0]:g} at {table.index[wrong][0]}, where there is an observation. "
                "It must be above 0; for data without error use sceam.Fixed()."
            )
