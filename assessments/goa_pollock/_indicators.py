"""The reader of the ten ecosystem indicators."""

import functools
import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import sceam

from .._text import Real
from ._fetch import BASE_URL, CONDITION_FILE, WIND_FILE, WORKBOOK
from ._graphs import INDICATORS

_WORKBOOK_COLUMNS = {
    "sst": "Spring_Temperature_Surface_WCGOA_Satellite",
    "copepods": "Summer_Large_Copepod_Abundance_Shelikof_Survey",
    "euphausiids": "Summer_Euphausiid_Abundance_Kodiak_Survey",
    "larvae": "Spring_Pollock_CPUE_Larvae_Shelikof_Survey",
    "offshore_yoy": "Summer_Pollock_CPUE_YOY_Shelikof_Survey",
    "nearshore_yoy": "Summer_Pollock_CPUE_YOY_Nearshore_Kodiak_Survey",
    "euphausiid_diet": "Summer_Pollock_Euphausiid_Diet_Juvenile_GOA_Survey",
    "adult_condition": "Fall_Pollock_Condition_Adult_GOA_Fishery",
}
_LOGGED = ("larvae", "offshore_yoy", "nearshore_yoy")
_YEARS = range(1800, 2200)


def read_indicators(
    directory: str | os.PathLike[str], *, missing: Collection[float] = (), real: Real = ()
) -> pd.DataFrame:
    """The ten indicators of Champagnat et al. (2025), from the folder that `fetch` fills.

    Args:
        directory: The folder with the three indicator files.
        missing: Numbers that stand for a gap, such as -999.
        real: Numbers that are data though they look like such a code, or True for all.

    Returns:
        A table indexed by `year`, with NaN for gaps, which ends with the workbook's last year. `larvae`,
        `offshore_yoy` and `nearshore_yoy` are logs; the others are standardised over their observed years.

    Raises:
        sceam.InputError: A file or a column is missing, or a cell cannot be used.

    Example:
        indicators = goa_pollock.read_indicators(goa_pollock.fetch())
    """
    folder = Path(directory).expanduser()
    absent = [name for name in (WORKBOOK, WIND_FILE, CONDITION_FILE) if not (folder / name).is_file()]
    if absent:
        raise sceam.InputError(
            f"The folder {folder} lacks {', '.join(absent)}. Call goa_pollock.fetch(), which returns a "
            f"complete folder, or copy the files from {BASE_URL}."
        )
    read = functools.partial(_table, missing=missing, real=real)
    workbook = read(folder / WORKBOOK, list(_WORKBOOK_COLUMNS), "Year", columns=_WORKBOOK_COLUMNS.values())
    wind = read(folder / WIND_FILE, ["wind"], "YEAR")
    condition = read(folder / CONDITION_FILE, ["yoy_condition"], "yrs", columns="ymeans")

    joined = pd.concat([workbook, wind, condition], axis=1)
    # The wind file runs a year past the assessment, and that year must not enter its mean and sd.
    years = pd.Index(np.arange(joined.index.min(), workbook.index.max() + 1), name="year")
    table = joined.reindex(index=years, columns=list(INDICATORS))
    for name, series in table.items():
        if series.nunique() < 2:
            raise sceam.InputError(
                f"The indicator {name} in {folder} needs at least two different values up to {years[-1]}."
            )
        table[name] = np.log(series) if name in _LOGGED else (series - series.mean()) / series.std()
    return table


def _table(path: Path, names: list[str], time: str, **options: Any) -> pd.DataFrame:
    """The series of a file, under our names."""
    table = sceam.read_series(path, time=time, **options)
    if table.shape[1] != len(names):
        raise sceam.InputError(f"{path} holds {table.shape[1]} indicators. Keep that of {names[0]} alone.")
    table.columns = names
    if table.index.dtype.kind != "i" or not table.index.isin(_YEARS).all():
        raise sceam.InputError(f"{path}: the column {time!r} holds something that is not a year such as 2023.")
    for name in table.columns.intersection(_LOGGED):
        if len(years := table.index[table[name] <= 0]):
            raise sceam.InputError(
                f"{path}: {name} has no logarithm in {years[0]}. Give a positive value, or NA for a gap."
            )
    return table
