"""The reader of the ten ecosystem indicators."""

import csv
import io
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

import sceam

from .._text import parse_number, read_bytes, read_lines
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
_GAPS = {"", "na", "n/a", "#n/a", "nan"}
_GAP_CODES = {-99.0, -999.0, -9999.0}
_YEARS = range(1800, 2200)
_MAX_ROWS, _MAX_COLUMNS = 5000, 500

_Rows = Sequence[Sequence[str]]


def read_indicators(directory: str | os.PathLike[str]) -> pd.DataFrame:
    """The ten indicators of Champagnat et al. (2025), from the folder that `fetch` fills.

    Returns:
        A table indexed by `year`, with NaN for gaps, which ends with the workbook's last year. `larvae`,
        `offshore_yoy` and `nearshore_yoy` are logs; the others are standardised over their observed years.

    Raises:
        sceam.InputError: A file or a column is missing, or a cell cannot be used.
    """
    folder = Path(directory).expanduser()
    missing = [name for name in (WORKBOOK, WIND_FILE, CONDITION_FILE) if not (folder / name).is_file()]
    if missing:
        raise sceam.InputError(
            f"The folder {folder} lacks {', '.join(missing)}. Call goa_pollock.fetch(), which returns a "
            f"complete folder, or copy the files from {BASE_URL}."
        )
    workbook = _table(folder / WORKBOOK, "Year", _WORKBOOK_COLUMNS)
    wind = _table(folder / WIND_FILE, "YEAR", {"wind": "DATA_VALUE"})
    condition = _table(folder / CONDITION_FILE, "yrs", {"yoy_condition": "ymeans"})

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


def _table(path: Path, year_header: str, headers: Mapping[str, str]) -> pd.DataFrame:
    """The named columns of a file, below whatever title rows it has."""
    rows = _sheet_rows(path) if path.suffix == ".xlsx" else _csv_rows(path, year_header)
    start = next((place for place, row in enumerate(rows) if _positions(row, year_header)), None)
    if start is None:
        where = f"The first sheet of {path}" if path.suffix == ".xlsx" else path
        raise sceam.InputError(f"{where} has no column {year_header!r}. Restore its header row.")
    columns = {}
    for name, header in {"year": year_header, **headers}.items():
        positions = _positions(rows[start], header)
        if len(positions) != 1:
            raise sceam.InputError(
                f"{path}, row {start + 1}: there must be one column {header!r}, but there are "
                f"{len(positions)}. Correct the header."
            )
        columns[name] = positions[0]

    records: dict[int, dict[str, float]] = {}
    for number, row in enumerate(rows[start + 1 :], start=start + 2):
        if not any(row):
            continue
        if len(row) <= max(columns.values()) or any(row[len(rows[start]) :]):
            raise sceam.InputError(
                f"{path}, row {number}: it has {len(row)} cells, but the header has {len(rows[start])}. "
                "Look for a missing or extra separator, such as a decimal comma."
            )
        place = {name: f"{path}, row {number}, column {rows[start][at]!r}" for name, at in columns.items()}
        year = parse_number(row[columns["year"]])
        if year is None or year not in _YEARS:
            raise sceam.InputError(f"{place['year']}: {row[columns['year']]!r} is not a year such as 2023.")
        if year in records:
            raise sceam.InputError(f"{place['year']}: {year:.0f} appears twice. Keep one row for each year.")
        records[int(year)] = {name: _value(row[columns[name]], name, place[name]) for name in headers}
    if not records:
        raise sceam.InputError(f"{path} has no rows below its header. Restore the file.")
    return pd.DataFrame.from_dict(records, orient="index")


def _positions(row: Sequence[str], header: str) -> list[int]:
    return [place for place, cell in enumerate(row) if cell.lower() == header.lower()]


def _value(cell: str, name: str, place: str) -> float:
    if cell.lower() in _GAPS:
        return np.nan
    value = parse_number(cell)
    if value is None:
        raise sceam.InputError(f"{place}: {cell[:40]!r} is not a number. Correct it, or write NA for a gap.")
    if value in _GAP_CODES:
        raise sceam.InputError(f"{place}: {cell} looks like a code for a gap. Write NA instead.")
    if name in _LOGGED and value <= 0:
        raise sceam.InputError(f"{place}: {cell} has no logarithm. Give a positive value, or NA for a gap.")
    return value


def _csv_rows(path: Path, year_header: str) -> _Rows:
    lines = read_lines(path)
    for separator in ",;\t":
        try:
            parsed = csv.reader(lines, delimiter=separator, skipinitialspace=True)
            rows = [[cell.strip() for cell in row] for row in parsed]
        except csv.Error as error:
            raise sceam.InputError(f"{path} cannot be read as CSV: {error}. Check its quotes.") from None
        if any(len(row) > 1 and _positions(row, year_header) for row in rows):
            # Semicolons are what a spreadsheet writes where the comma is the decimal mark.
            return [[cell.replace(",", ".") for cell in row] for row in rows] if separator == ";" else rows
    return []


def _sheet_rows(path: Path) -> _Rows:
    # Importing openpyxl is slow, and only this function needs it.
    import openpyxl

    content = read_bytes(path)

    def cells(computed: bool) -> list[tuple[object, ...]]:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
        rows = book.worksheets[0].iter_rows(max_row=_MAX_ROWS + 1, max_col=_MAX_COLUMNS, values_only=True)
        return list(rows)

    try:
        with warnings.catch_warnings():
            # Its warnings are about styles and extensions, which hold no data.
            warnings.simplefilter("ignore", UserWarning)
            values, formulas = cells(computed=True), cells(computed=False)
    except Exception as error:  # A damaged workbook can fail in any of the zip and XML layers.
        raise sceam.InputError(f"{path} cannot be read as a workbook ({error}). Save it as .xlsx.") from None
    if len(values) > _MAX_ROWS and any(values[-1]):
        raise sceam.InputError(f"{path} has more than {_MAX_ROWS} rows. Its first sheet needs one a year.")
    # A formula without a stored result would pass for a gap. As text, it is refused where it matters.
    return [
        [str((formula or "") if value is None else value).strip() for value, formula in zip(*pair, strict=True)]
        for pair in zip(values, formulas, strict=True)
    ]
