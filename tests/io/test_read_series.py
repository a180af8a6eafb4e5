import random
import zipfile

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
        ("year|x\n1990|1", "separated by"),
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
        ("when,x\nAD,kg\n1990,1", "could be the header"),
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


@pytest.mark.filterwarnings("ignore:.*set aside")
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


MONTHS = pd.PeriodIndex(["2020-11", "2020-12", "2021-02"], freq="M", name="time")


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d",
        "%Y-%m",
        "%Y/%m/%d",
        "%m/%Y",
        "%d.%m.%Y",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d %b %Y",
        "%B %Y",
        "%Y%m",
        "%Y%m%d",
    ],
)
@pytest.mark.parametrize("header", ["Date,x", "time,x", "when,x", "Date,2024-03-01\n\ndate,x"])
def test_monthly_dates(saved, form, header):
    rows = [f"{(month.to_timestamp() + pd.Timedelta(days=14)):{form}},{k}" for k, month in enumerate(MONTHS)]
    expected = pd.DataFrame({"x": [0.0, 1.0, 2.0]}, index=MONTHS)
    pd.testing.assert_frame_equal(read_series(saved("\n".join([header, *rows[::-1]]))), expected)


def test_other_ways_to_give_dates(saved, workbook):
    expected = pd.DataFrame({"x": [0.0, 1.0, 2.0]}, index=MONTHS)
    for path, options in (
        (workbook(a=[["x", "Date"], *([k, month.to_timestamp()] for k, month in enumerate(MONTHS))]), {}),
        (saved("Year,Month,x\n2020,11,0\n2020,Dec,1\n2021,2,2"), {}),
    ):
        pd.testing.assert_frame_equal(read_series(path, **options), expected)
    unclear = saved("date,x\n01/11/2020,0\n01/12/2020,1\n01/02/2021,2")
    pd.testing.assert_frame_equal(read_series(unclear, day_first=True), expected)
    assert read_series(saved("date,x\n1990-07-01,1\n1991-06-20,2")).index.tolist() == [1990, 1991]
    assert read_series(saved("time,x\n1990 Q4,1\n1991 Q1,2")).index.astype(str).tolist() == ["1990Q4", "1991Q1"]
    assert list(read_series(saved("year,month,x\n1990,3,1\n1991,4,2"))) == ["month", "x"]


def test_any_table_reads_the_same_in_long_format_and_in_any_order(saved):
    rng = np.random.default_rng(2)
    for _ in range(20):
        years = pd.Index(np.sort(rng.choice(np.arange(1960, 2020), 8, replace=False)), name="year")
        wide = pd.DataFrame(rng.normal(size=(8, 3)), years, ["a b", "\u00e9", "=1+1"]).mask(rng.random((8, 3)) < 0.3)
        long = wide.reset_index().melt("year", var_name="INDICATOR_NAME", value_name="DATA_VALUE").assign(note="a, b")
        long = long.sample(frac=1, random_state=rng)[list(rng.permutation(long.columns))]
        separator, mark = [(",", "."), (";", ","), ("\t", ".")][rng.integers(3)]
        path = saved(long.to_csv(sep=separator, decimal=mark, index=False, na_rep="NA"))
        pd.testing.assert_frame_equal(read_series(path)[list(wide)], wide, check_exact=True)


def test_choosing_columns(saved):
    assert read_series(saved("year,note,X\n1990,cold,1"), columns="x").to_dict() == {"x": {1990: 1}}
    path = saved("fish,year,cpue\ncod,1990,1\nling,1990,low\nhake,1991,2")
    frame = read_series(path, names_from="fish", values_from="cpue", columns=["hake", "cod"])
    np.testing.assert_array_equal(frame.loc[[1990, 1991]], [[np.nan, 1], [2, np.nan]])
    with pytest.raises(InputError, match="Did you mean 'cod'"):
        read_series(path, names_from="fish", values_from="cpue", columns=["codd"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("date,x\n01/11/2020,0\n01/12/2020,1", "row 2, column 'date'.* the day or the month first"),
        ("date,x\n13/01/2020,0\n01/14/2020,1", "row 3, column 'date'.* not a date"),
        ("date,x\n2020-01-01,0\n2020-02-30,1", "row 3, column 'date'.* not a date"),
        ("date,x\n2020-01-01,0\n2020-01-01,1\n2020-02-01,1", "rows 2 and 3, column 'date': 2020-01 appears twice"),
        ("date,x\n2020-01-01,0\n2020-01-11,1", "10 days apart"),
        ("date,x\n43831,0\n43862,1", "spreadsheet's number for a date"),
        ("year,month,x\n2020,1,0\n2020,13,1", "row 3, column 'month'"),
        ("year,x\n98,1\n99,2\n0,3\n1,4", "two digits"),
        ("year,x\n1990,1\n19991,2\n1992,3", "row 3, column 'year': 19991 lies"),
        (
            "year,variable,value\n1990,a,1\n1990,b,1\n1990,a,2",
            "rows 2 and 4, column 'year': 1990 appears twice for 'a'",
        ),
        ("year,variable,value\n1990,a,1\n1991,,1", "row 3, column 'variable'.* missing"),
        ("year,variable,value\n1990,sst,1\n1991,SST,1", "row 3, column 'variable': 'SST' is 'sst' in row 2"),
        ("year,variable,value\n1990,a,1\n1991,a,-999", "row 3, column 'value'.* code"),
        ("year,variable,name,value\n1990,a,b,1", "names_from"),
    ],
)
def test_refusals_of_times_and_long_tables(saved, content, message):
    with pytest.raises(InputError, match=message):
        read_series(saved(content))


def test_limits(saved, tmp_path, workbook):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2**28)
    with zipfile.ZipFile(workbook(a=[["year", "x"], [1990, 1]], merge="D1:E1")) as book:
        parts = {name: book.read(name).replace(b"D1:E1", b"D1:XFD1048576") for name in book.namelist()}
    with zipfile.ZipFile(tmp_path / "merged.xlsx", "w") as book:
        for name, part in parts.items():
            book.writestr(name, part)
    for path, message in ((tmp_path / "huge.csv", "200 MB"), (tmp_path / "merged.xlsx", "are merged")):
        with pytest.raises(InputError, match=message):
            read_series(path)
    for content, message in (("year" + ",x" * 5001 + "\n1" + ",1" * 5001, "5,000 variables"), ("," * 2**25, "cells")):
        with pytest.raises(InputError, match=message):
            read_series(saved(content))


def test_the_long_sheet_of_the_pollock_workbook(reference):
    book = reference / "pollock" / "data" / "goa_pollock_2023_dsem.xlsx"
    expected = pd.read_excel(book, sheet_name=2).pivot(index="YEAR", columns="INDICATOR_NAME", values="DATA_VALUE")
    frame = read_series(book, sheet="goa_pollock_2023_raw")
    assert frame.index.tolist() == expected.index.tolist() and sorted(frame) == list(expected)
    np.testing.assert_allclose(frame[list(expected)], expected.astype(float), rtol=1e-12)


@pytest.mark.parametrize("read", [read_series, read_text])
def test_what_is_no_path_is_refused(read):
    with pytest.raises(InputError, match="Expected the name of a file"):
        read(None)
