import numpy as np
import openpyxl
import pandas as pd
import pytest

import sceam
from assessments import goa_pollock
from assessments.goa_pollock._fetch import CONDITION_FILE, WIND_FILE, WORKBOOK
from assessments.goa_pollock._indicators import _WORKBOOK_COLUMNS

WIND = "YEAR,INDICATOR_NAME,DATA_VALUE\n2001,vent,-0.5\n2002,vent,0.5\n2003,vent,1.5\n2004,vent,50\n"


def write_workbook(folder, **cells):
    book = openpyxl.Workbook()
    rows = [["Sign"], ["Lag"], [], ["Year", *_WORKBOOK_COLUMNS.values()]]
    for row in [*rows, [2000, *["NA"] * 8], [2001, *[1] * 8], [2002, *[2] * 8], [2003, *[3] * 8]]:
        book.active.append(row)
    for cell, value in cells.items():
        book.active[cell] = value
    book.save(folder / WORKBOOK)


@pytest.fixture
def folder(tmp_path):
    write_workbook(tmp_path)
    (tmp_path / WIND_FILE).write_text(WIND)
    (tmp_path / CONDITION_FILE).write_text('"yrs","ymeans"\n2003,0.2\n2000,0.1\n')
    return tmp_path


def test_transforms_and_years(folder):
    table = goa_pollock.read_indicators(folder)
    pd.testing.assert_index_equal(table.index, pd.Index([2000, 2001, 2002, 2003], name="year"))
    assert table.shape == (4, 10)
    np.testing.assert_allclose(table["sst"], [np.nan, -1, 0, 1])
    np.testing.assert_allclose(table["wind"], [np.nan, -1, 0, 1])
    np.testing.assert_allclose(table["larvae"], [np.nan, *np.log([1, 2, 3])])
    np.testing.assert_allclose(table["yoy_condition"], [-(0.5**0.5), np.nan, np.nan, 0.5**0.5])


@pytest.mark.parametrize(
    "content",
    [
        WIND.encode("utf-8-sig"),
        WIND.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        WIND.replace(",", ";").replace(".", ",").replace("vent", "été").encode("cp1252"),
        ("Wind\n\n" + WIND.lower().replace(",", ", ") + ",,\n").encode(),
    ],
)
def test_a_resaved_file_reads_the_same(folder, content):
    expected = goa_pollock.read_indicators(folder)
    (folder / WIND_FILE).write_bytes(content)
    pd.testing.assert_frame_equal(goa_pollock.read_indicators(folder), expected)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("YEAR", "when", "no column is called 'YEAR'"),
        ("INDICATOR_NAME", "DATA_VALUE", "both called 'DATA_VALUE'"),
        ("1.5", "calm", "row 4, column 'DATA_VALUE': 'calm' is not a finite number"),
        ("1.5", "1,5", "row 4 has 4 cells"),
        ("1.5", "-999", "code for a missing value"),
        ("2003", "2002", "rows 3 and 4.*2002 appears twice"),
        ("2003", "2003.5", "not a year"),
        ("2003,vent", "2003,gust", "holds 2 indicators"),
        ("200", "201", "two different values"),
    ],
)
def test_a_bad_csv_is_refused(folder, old, new, message):
    (folder / WIND_FILE).write_text(WIND.replace(old, new))
    with pytest.raises(sceam.InputError, match=message):
        goa_pollock.read_indicators(folder)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"B4": "other"}, "Spring_Temperature"),
        ({"B6": "warm"}, "row 6.*'warm' is not a finite number"),
        ({"B6": "=B7+1"}, "row 6.*formula with no saved result"),
        ({"E6": 0}, "no logarithm"),
        ({"A6": 2000}, "appears twice"),
    ],
)
def test_a_bad_workbook_is_refused(folder, cells, message):
    write_workbook(folder, **cells)
    with pytest.raises(sceam.InputError, match=message):
        goa_pollock.read_indicators(folder)


def test_values_under_another_heading(folder):
    expected = goa_pollock.read_indicators(folder)
    (folder / WIND_FILE).write_text(WIND.replace("DATA_VALUE", "reading"))
    with pytest.warns(UserWarning, match="set aside: INDICATOR_NAME"):
        pd.testing.assert_frame_equal(goa_pollock.read_indicators(folder), expected)


def test_a_code_can_be_declared_missing_or_real(folder):
    write_workbook(folder, E6=9999)
    with pytest.raises(sceam.InputError, match="9999 looks like a code"):
        goa_pollock.read_indicators(folder)
    assert np.isnan(goa_pollock.read_indicators(folder, missing=[9999])["larvae"][2001])
    assert goa_pollock.read_indicators(folder, real=[9999])["larvae"][2001] == np.log(9999)


def test_damaged_and_missing_files(folder):
    (folder / WORKBOOK).write_text("Year,sst")
    with pytest.raises(sceam.InputError, match="no row has numbers"):
        goa_pollock.read_indicators(folder)
    (folder / WIND_FILE).unlink()
    with pytest.raises(sceam.InputError, match=f"lacks {WIND_FILE}"):
        goa_pollock.read_indicators(folder)
