import random

import numpy as np
import openpyxl
import pandas as pd
import pytest

from sceam import InputError
from sceam.io import read_series, read_text

CLEAN = "year,temp\u00e9rature,sea ice\n1990,1.5,\n1991,-0.25,2000\n1993,,0.003\n"
EXPECTED = pd.DataFrame(
    {"temp\u00e9rature": [1.5, -0.25, np.nan], "sea ice": [np.nan, 2000, 0.003]},
    index=pd.Index([1990, 1991, 1993], name="year"),
)
HEADER, *BODY = CLEAN.splitlines()
NUMBERED = [f'"{k}",{row.removesuffix(",") + ",NA" * row.endswith(",")}' for k, row in enumerate(BODY, 1)]


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture
def workbook(tmp_path):
    def save(merge=None, **sheets):
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
            if merge:
                sheet.merge_cells(merge)
        book.save(tmp_path / "table.xlsx")
        return tmp_path / "table.xlsx"

    return save


@pytest.mark.parametrize(
    "content",
    [
        *[CLEAN.encode(codec) for codec in ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]],
        *[CLEAN.replace("\n", end) for end in ["\r\n", "\r", ",\n", "\n\n,,\n"]],
        *[CLEAN.replace(",", separator) for separator in [";", "\t", " , "]],
        *[CLEAN.replace(",", separator).replace(".", ",") for separator in ";\t"],
        *[CLEAN.replace(",,", f",{gap},") for gap in ["NA", "-", "\u2014", "#N/A", "NaN", " "]],
        *[title + CLEAN for title in ["Indicators; 2023\n\n", "Year,2023\nSign,1,-1\n", "2023\n", "sep=,\n"]],
        CLEAN.replace("year", "YEAR").replace("-", "\u2212").replace("\u00e9", "e\u0301"),
        "\n".join([HEADER, BODY[1], BODY[2], BODY[0]]),
        "\n".join(['"",' + HEADER, *NUMBERED]),
        "\n".join([HEADER, *NUMBERED]),
    ],
)
def test_ways_of_saving_one_table(saved, content):
    pd.testing.assert_frame_equal(read_series(saved(content)), EXPECTED)


@pytest.mark.parametrize(
    ("content", "times"),
    [
        ("yrs,x\n2000,1\n2003,2", [2000, 2003]),
        ("Title\nyrs,x\n2000,1\n2003,2", [2000, 2003]),
        ('"",x\n"2000",1\n"2003",2', [2000, 2003]),
        ('"",yrs,x\n1,2000,1\n2,2003,2', [2000, 2003]),
        ("x,Time\n1,1962\n2,1962.25", [1962, 1962.25]),
    ],
)
def test_finding_the_time(saved, content, times):
    assert read_series(saved(content))["x"].to_dict() == dict(zip(times, [1.0, 2.0], strict=True))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no row has numbers"),
        ("year x\n1990 1", "separated by"),
        ("1990,1\n1991,2", "column names"),
        ("year,x\n1990,1\n1990,2", "rows 2 and 3, column 'year': 1990 appears twice"),
        ("year,x\n1990,1\n,2", "row 3, column 'year': the time is missing"),
        ("year,x,x\n1990,1,2", "columns 2 and 3 are both called 'x'"),
        ("year,,x\n1990,1,2", "column 2 has values but no name"),
        ("year,x,y\n1990,1,2\n1991,1", "row 3 has 2 cells"),
        ("year,x\n1990,1,5\n1991,2,5", "row 2 has 3 cells"),
        ("year,x,y\n1990,1,2\n1991,1,5,\n1992,1,2", "row 3 has 4 cells"),
        ("year,x\n1,1990,\n2,1991,", "row names or a separator"),
        *[(f"year,x\n\n1990,1\n1991,{x}", "row 4, column 'x'") for x in ["<0.1", "Inf", "1_0", "1e999", "5%"]],
        *[(f"year,x\n1990,1\n1991,{x}", "row 3, column 'x'.* code") for x in [-999, -9999.0, -99.9, 9999]],
        ("year,x\n1990,1\nyear,x\n1991,2", "row 3, column 'year'"),
        ("year,x\n1990,1\nTotal,1", "row 3, column 'year'"),
        ('year,x\n1990,"1,234"\n1991,17', "decimal or thousands"),
        ("year;x\n1990;1.234\n1991;17", "decimal or thousands"),
        ("year;x\n1990;1.5\n1991;1,5", "has a point but"),
        ('year,x\n1990,1\n1991,"2\n1992,3', "row 3 .* quotes"),
        ("year,time,x\n1990,1,2", "could be the time"),
        ("count,x\n5,1\n17,2\n9,3", "no column is called year or time"),
        ("yr,x\nAD,kg\n1990,1", "could be the header"),
        (b"year,h\xf8st\n1990,1", "line 1 depends on which code page"),
        (b"\xd0\xcf\x11\xe0\0\0", "CSV or xlsx"),
        (b"PK\x03\x04 cut short", "cannot be opened"),
    ],
)
def test_refusals_name_their_cause(saved, content, message):
    with pytest.raises(InputError, match=message):
        read_series(saved(content))


def test_options_settle_what_is_ambiguous(saved):
    path = saved(b"year,time,h\xf8st\n1990,1,-999\n1990,2,999\n1990,3,1200")
    frame = read_series(path, time="time", missing=[-999], encoding="cp1252")
    np.testing.assert_array_equal(frame["h\u00f8st"].loc[[1, 2, 3]], [np.nan, 999, 1200])


def test_workbooks(workbook):
    rows = [["Title"], [], HEADER.split(","), [1990, 1.5], [1991, "-0.25", 2000], [1993, "NA", 0.003]]
    pd.testing.assert_frame_equal(read_series(workbook(a=rows, notes=[["Made up"]])), EXPECTED)
    pd.testing.assert_frame_equal(read_series(workbook(a=rows[:4], b=rows), sheet="b"), EXPECTED)
    with pytest.raises(InputError, match="both hold time series"):
        read_series(workbook(a=rows, b=rows))
    with pytest.raises(InputError, match=r"row 7.*formula"):
        read_series(workbook(a=[*rows, [1994, "=1+1"]]))
    with pytest.raises(InputError, match=r"row 5.*merged"):
        read_series(workbook(a=rows, merge="B4:B5"))


def test_text_files(saved, tmp_path):
    assert read_text(saved("a -> \u00e9, 0, b\r\n#\r".encode("utf-16"))) == "a -> \u00e9, 0, b\n#\n"
    for path in [tmp_path / "absent.txt", tmp_path]:
        with pytest.raises(InputError, match="cannot be read"):
            read_text(path)


def test_damaged_files_are_read_or_refused(saved):
    rng = random.Random(4)
    read = 0
    for _ in range(1500):
        content = bytearray(CLEAN.encode())
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(content) + 1)
            content[at : at + rng.choice([0, 1, 9])] = rng.choices(b',;\t\n"-.09e \0\xff', k=rng.randint(0, 2))
        try:
            frame = read_series(saved(bytes(content)))
        except InputError:
            continue
        read += 1
        assert frame.index.is_unique and frame.index.is_monotonic_increasing and frame.columns.is_unique
    assert read > 50


def test_reference_tables_read_as_pandas_reads_them(reference):
    files = sorted((reference / "dsem").glob("*/data.csv"))
    assert files
    for file in files:
        expected = pd.read_csv(file, index_col=0).astype(float)
        pd.testing.assert_frame_equal(read_series(file), expected, rtol=1e-12, atol=0)
    book = reference / "pollock" / "data" / "goa_pollock_2023_dsem.xlsx"
    expected = pd.read_excel(book, header=3, index_col=0).astype(float).rename_axis("year")
    pd.testing.assert_frame_equal(read_series(book), expected)
