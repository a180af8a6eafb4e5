"""Tables as agencies publish them. The numbers are made up, but for those of the reference."""

import calendar
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.worksheet.formula import ArrayFormula

from sceam import InputError, read_series

from ..conftest import ROOT
from ..test_layout import LAYERS, imports

NAN = np.nan
MONTHS = calendar.month_abbr[1:]
RUNNING = [("DJFMAMJJASONDJ")[k : k + 3] for k in range(12)]
SMALL = {"x": {1990: 1.5, 1991: -2.0}, "y": {1990: 3.0, 1991: 4.25}}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "table.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_series(tmp_path / "table.txt", **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        "year x y\n1990 1.5 3\n1991 -2 4.25",
        " Made up, 1990\n\n  Year     x      y\n  ====   ===   ====\n  1990   1.5    3.0\n  1991  -2.0   4.25\n",
        "3 month means for each year of the survey\nyear x y\n1990 1.5 3\n1991 -2 4.25",
        "Index by year\nyear x y\n1990 1.5 3\n1991 -2 4.25",
        "# Made up\n# year x y\n1.990e+03 1.5e0 3\n1.991e+03 -2 4.25",
        "#YR x y\n1990 1,5 3\n1991 -2 4,25",
        '"year" "x" "y"\n"1" 1990 1.5 3\n"2" 1991 -2 4.25',
        "year x y\n1990\t1.5\t3\n1991\t-2\t4.25",
        "#YY x y\n#yr m/s m\n1990 1.5 3\n1991 -2 4.25",
        "x yr y\n1.5 1990 3\n-2 1991 4.25",
        "year x y\n degC mm\n1990 1.5 3\n1991 -2 4.25",
        "year x y\nyear degC mm\n1990 1.5 3\n1991 -2 4.25",
        "year,x,y\n,degC,1000 t\n1990,1.5,3\n1991,-2,4.25",
        "yr,x,y\nAD,degC,mm\n1990,1.5,3\n1991,-2,4.25",
        "time,x,y\nUTC,degree_C,1\n1990-07-01T00:00:00Z,1.5,3\n1991-07-01T00:00:00Z,-2,4.25",
        "Time,Var,Value\n1990,x,1.5\n1991,x,-2\n1990,y,3\n1991,y,4.25",
        "year area value\n1990 x 1.5\n1991 x -2\n1990 y 3\n1991 y 4.25",
        "year,month,area,value\n1990,5,x,1.5\n1991,6,x,-2\n1990,5,y,3\n1991,7,y,4.25",
        "H\u00f8st p\u00e5 M\u00f8re\r\nyear;x;y\r\n1990;1,5;3\r\n1991;-2;4,25".encode("cp1252"),
    ],
)
def test_layouts_of_one_table(read, content):
    assert read(content).to_dict() == SMALL


@pytest.mark.parametrize(
    ("content", "aside"),
    [
        ("year,x,Status,y,ages\n1990,1.5,final,3,3-6\n1991,-2,,4.25,3-6", ["Status", "ages"]),
        ("year,x,y,notes\n1990,1.5,3,2019\n1991,-2,4.25,revised", ["notes"]),
        ("year x y\n1990 1.5 3\n1991 -2 4.25\nMade up for 12 stations", ["row 4"]),
        ("year x y remarks\n1990 1.5 3\n1991 -2 4.25 one ship only", ["remarks"]),
        ("year,x,y\n1990,1.5,3\n# new gear\n1991,-2,4.25\nSource: made up", ["row 3", "row 5"]),
        ("year,x,y,note\n1990,1.5,3,h\u00f8st\n1991,-2,4.25,".encode("cp1252"), ["note"]),
    ],
)
def test_remarks_are_set_aside_and_listed(read, content, aside):
    with pytest.warns(UserWarning, match=f"set aside: {', '.join(aside)}\\.") as caught:
        table = read(content)
    assert table.to_dict() == SMALL and table.attrs["set_aside"] == aside and caught[0].filename == __file__


def test_units_are_kept(read):
    assert read("year,x,y\n,degC,\n1990,1,2\n1991,1,2").attrs == {"units": {"x": "degC"}}


@pytest.mark.parametrize("separator", [" ", ",", "\t"])
@pytest.mark.parametrize(
    "names", [MONTHS, RUNNING, [(MONTHS[k - 1] + MONTHS[k]).upper() for k in range(12)], range(1, 13)]
)
def test_year_by_month_with_a_part_filled_last_year(read, names, separator):
    rows = [["Year", *names], [2000, *range(12)], [2001, *range(12, 24)], [2002, 24, 25]]
    text = "\n".join(separator.join(map(str, row)) for row in rows)
    np.testing.assert_array_equal(read(text), np.r_[:26, [NAN] * 10].reshape(3, 12))
    series = read(text, stack="pdo")["pdo"]
    assert series.index.equals(pd.period_range("2000-01", "2002-02", freq="M")) and series.tolist() == [*range(26)]


def test_blanks_and_full_columns_in_an_aligned_table(read):
    text = "Year   Jan   Feb   Mar\n2000   1.0   2.0   3.0\n2001  -4.0-999.9   6.0\n2002               9.0"
    np.testing.assert_array_equal(read(text, missing=[-999.9]), [[1, 2, 3], [-4, NAN, 6], [NAN, NAN, 9]])


def test_years_without_a_heading(read):
    table = read("Made-up monthly index\n     Jan Feb Mar\n1950 1 2 3\n1951 4")
    np.testing.assert_array_equal(table.loc[[1950, 1951], ["Jan", "Mar"]], [[1, 3], [4, NAN]])


def test_a_table_that_declares_its_years_and_its_code(read):
    text = " 2000 2001\n2000" + " 1.5" * 12 + "\n2001 2.5" + " -99.99" * 11 + "\n -99.99\n Made up, from 1950"
    assert read(text, stack="x")["x"].tolist() == [1.5] * 12 + [2.5]


@pytest.mark.parametrize(
    ("parts", "first", "unit"),
    [
        (RUNNING, "2000-01", "M"),
        (MONTHS, "2000-01", "M"),
        (["JFM", "AMJ", "JAS", "OND"], "2000-01", "Q"),
        (["Q1", "Q2", "Q3", "Q4"], "2000-01", "Q"),
        (["DJF", "MAM", "JJA", "SON"], "1999-12", "Q-NOV"),
    ],
)
def test_a_row_for_each_season(read, parts, first, unit):
    rows = [f"{part} {year} {k + len(parts) * (year - 2000)}" for year in (2000, 2001) for k, part in enumerate(parts)]
    series = read("\n".join(["SEAS YR x", *rows[::-1]]))["x"]
    assert series.index.equals(pd.period_range(first, periods=len(rows), freq=unit))
    assert series.tolist() == [*range(len(rows))]


@pytest.mark.parametrize(
    ("content", "times"),
    [
        ("year,month,x,date\n2000,1,1,2000-01-01\n2000,2,2,2000-02-01", ["2000-01", "2000-02"]),
        ("year,x,date\n2000,1,2000-01-01\n2000,2,2000-02-01", ["2000-01", "2000-02"]),
        ("time,Year,x\n2000-01-31,2000,1\n2000-04-30,2000,2", ["2000Q1", "2000Q2"]),
        ("year,quarter,x\n2000,1,1\n2000,4,2", ["2000Q1", "2000Q4"]),
        ("year,month,day,x\n2000,2,28,1\n2000,2,29,2", ["2000-02-28", "2000-02-29"]),
        ("time,x\n1993.09,1\n1993.1,2", ["1993-09", "1993-10"]),
        ("time,x\n1993.9,1\n1993.10,2\n1993.11,3\n1994.1,4", ["1993-09", "1993-10", "1993-11", "1994-01"]),
        ("year,x\n1998.35,1\n1998.7,2", ["1998.35", "1998.7"]),
    ],
)
def test_times_within_a_year(read, content, times):
    table = read(content)
    assert list(table) == ["x"] and table.index.astype(str).tolist() == times and table["x"].is_monotonic_increasing


def test_a_column_of_millimetres_is_no_month(read):
    assert read("year,month,mm\n2000,1,3\n2000,2,4")["mm"].tolist() == [3, 4]


def test_several_keys(read):
    rows = [
        f"{y},{v},{a},{y + 10 * (v == 'low') + 100 * (a == 'B')}" for y in (0, 1) for v in ("top", "low") for a in "AB"
    ]
    expected = {"top_A": [0, 1], "top_B": [100, 101], "low_A": [10, 11], "low_B": [110, 111]}
    for options in ({}, {"names_from": "Var"}, {"names_from": ["Var", "EPU"]}):
        assert read("\n".join(["Time,Var,EPU,Value", *rows]), **options).to_dict("list") == expected
    text = "\n".join(["Time,depth,EPU,sst", *rows])
    with pytest.raises(InputError, match=re.escape("names_from=['depth', 'EPU']")):
        read(text)
    assert read(text, names_from=["depth", "EPU"], columns="sst_low_B")["sst_low_B"].tolist() == [110, 111]
    seasons = read("year,season,a,b\n1990,winter,1,2\n1990,summer,3,4\n1991,winter,5,6\n1991,summer,7,8")
    assert seasons.loc[1991].to_dict() == {"a_winter": 5, "a_summer": 7, "b_winter": 6, "b_summer": 8}


def test_a_file_without_a_header(read):
    for text in ("1990,1.5,3\n1991,-2,4.25", "1990 1.5 3\n1991 -2 4.25", "Made up\n1990 1.5 3\n1991 -2 4.25"):
        with pytest.raises(InputError, match="names"):
            read(text)
        assert read(text, names=["year", "x", "y"]).to_dict() == SMALL


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ('year,x\n1990,"1,200.75"\n1991,"3,000"', [1200.75, 3000]),
        ('year,x\n1990,"1,200,000"\n1991,"-3,000"', [1200000, -3000]),
        ('year,x,y\n1990,"1,200",0.5\n1991,17,1', [1200, 17]),
        ("year;x\n1990;1.200,75\n1991;3.000", [1200.75, 3000]),
        ("year;x;y\n1990;1.200;0,5\n1991;17;1", [1200, 17]),
        ("year;x\n1990;1\u00a0200,75\n1991;3 000", [1200.75, 3000]),
        ("year\tx\n1990\t1'200.75\n1991\t1.200", [1200.75, 1.2]),
        ("year x\n1990 1,200.75\n1991 3,000.00", [1200.75, 3000]),
    ],
)
def test_thousands(read, content, values):
    assert read(content)["x"].tolist() == values


def test_the_decimal_mark_can_be_given(read):
    text = 'year,x\n1990,"1,200"\n1991,17'
    assert [read(text, decimal=mark)["x"][1990] for mark in ".,"] == [1200, 1.2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('year,x\n1990,"1,200"\n1991,17', "decimal='.'"),
        ('year,x\n1990,"1,234"\n1991,0.875', "has a point but"),
        ('year,x\n1990,"1,234"\n1991,1.875', "has a point but"),
        ("year;x;y\n1990;1,234;0.5", "decimal or thousands"),
        ('year,x\n1990,"12,34.5"\n1991,1', "row 2, column 'x'"),
        *[(f"year,x,y\n1990,{cell},1\n1991,{cell},2", "row 2, column 'x'") for cell in ("5%", "<0.1", "2 kg", "#REF!")],
        ("year,x,y\n1990,1,1\n1991,l.5,2", "row 3, column 'x'"),
        ("x,yr\n0.5,98\n0.5,99\n0.5,0\n0.5,1", "two digits"),
        ("1950 1 0.9\n1950 2 0.4", r"names=\['year', 'month', 'x1'\]"),
        ("year x y\n1990 1 2\n1991 3", "row 3 has 2 cells"),
        ("year,Jan,Feb,Mar\n1990,1,2\n1991,1,2,3", "row 2 has 3 cells"),
        ("Year Jan  Feb  Mar\n2000 1    2    3\n2001      2.5", "blanks whose columns are unclear"),
        ("year,x,kind\n1990,1,a\n1991,1,a\n1992,1,a\n1993,1,b\n1993,2,a", "1993 appears twice"),
        ("year,age,x\n1990,1,5.5\n1990,2,6.5\n1991,1,7.5\n1991,2,8.5", r"names_from=\['age'\]"),
        ("year,month,day,x\n2001,2,28,1\n2001,2,29,2", "row 3, column 'day'"),
        ("time,x\n1993.51,1\n1993.52,2\n1994.01,3", "a year and a part of it"),
        ("time,Year,x\n2000-12-15,2001,1", "could be the time"),
        (
            "H\u00f8st\nyear,area,value\n1990,M\u00f8re,1\n1990,b,1\n1991,M\u00f8re,1\n1991,b,1".encode("cp1252"),
            "code page",
        ),
        ("H\u00f8st\nyear,x\n1990,1\n1991,-999".encode("cp1252"), "missing="),
    ],
)
def test_what_stays_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def workbook(path, cell, calculation=b"<calcPr/>", value="=B2*2"):
    """A table whose cell C2 and whose settings for calculation are written as given."""
    book = openpyxl.Workbook()
    for row in (["year", "x", "y"], [1990, 2, value], [1991, 3, 0]):
        book.active.append(row)
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            part = re.sub(rb'<c r="C2".*?</c>', cell, part) if cell else part
            archive.writestr(name, re.sub(rb"<calcPr[^>]*>", calculation, part))
    return path


@pytest.mark.parametrize(
    ("cell", "calculation"),
    [
        (b'<c r="C2"><f>B2*2</f><v>0</v></c>', b'<calcPr fullCalcOnLoad="1"/>'),
        (b'<c r="C2"><f>B2*2</f><v>0</v></c>', b'<calcPr calcMode="manual" calcOnSave="0"/>'),
        (b'<c r="C2"><f>B2*2</f><v>0</v></c>', b'<calcPr calcCompleted="false"/>'),
        (b'<c r="C2" t="str"><f>B2*2</f><v></v></c>', b'<calcPr fullCalcOnLoad="1"/>'),
        (b'<c r="C2" t="str"><f>B2*2</f></c>', b"<calcPr/>"),
        (b'<c r="C2" t="str"><f t="shared" si="0" ref="C2">B2*2</f></c>', b"<calcPr/>"),
    ],
)
def test_formulas_that_were_never_calculated(tmp_path, cell, calculation):
    path = workbook(tmp_path / "table.xlsx", cell, calculation)
    with pytest.raises(InputError, match="row 2, column 'y': it is a formula with no saved"):
        read_series(path)
    assert read_series(path, columns="x")["x"].tolist() == [2, 3]


def test_formulas_with_results(tmp_path):
    path = tmp_path / "table.xlsx"
    for cell, value in ((b'<c r="C2"><f>B2-2</f><v>0</v></c>', 0), (b'<c r="C2" t="str"><f>""</f><v></v></c>', NAN)):
        np.testing.assert_array_equal(read_series(workbook(path, cell))["y"], [value, 0])
    given = workbook(path, b'<c r="C2"><f>B2*2</f><v>4</v></c>', b'<calcPr fullCalcOnLoad="1"/>')
    assert read_series(given)["y"].tolist() == [4, 0]


def test_the_other_cells_of_an_array_formula(tmp_path):
    cell = b'<c r="C2"><f t="array" ref="C2:C3">B2:B3*2</f><v>4</v></c>'
    with pytest.raises(InputError, match="row 3, column 'y': it is a formula"):
        read_series(workbook(tmp_path / "table.xlsx", cell, b'<calcPr fullCalcOnLoad="1"/>', ArrayFormula("C2", "=1")))


@pytest.mark.filterwarnings("ignore:.*set aside")
def test_reference_tables(reference):
    def both(name, own=None, **options):
        return read_series(reference / "tables" / name, **own or {}), pd.read_csv(
            reference / "tables" / name, **options
        )

    def check(table, times, values):
        assert table.index.astype(str).tolist() == [str(time) for time in times]
        np.testing.assert_allclose(table.to_numpy(), np.asarray(values, float).reshape(table.shape), rtol=1e-12)

    def months(first, count):
        return pd.period_range(first, periods=count, freq="M")

    table, raw = both("ecsa_bottom.csv")
    wide = raw.pivot(index="Time", columns="Var", values="Value")
    check(table[wide.columns], wide.index, wide)
    table, raw = both("enso_ahnold.csv")
    check(table, months("1870-01", 1776), raw.sort_values("date")["enso"])
    table, raw = both("esp_SewardLine_ZoopBiomass.csv", index_col=0)
    check(table, raw.index.sort_values(), raw.sort_index().drop(columns="Status"))
    table, raw = both("ices_herdata.csv", index_col="Year")
    check(table, raw.index, raw.iloc[:, 1:].select_dtypes("number"))
    table, raw = both("mei_ua.csv", index_col=0)
    check(table, raw.index, raw)
    table, raw = both("moci.csv")
    check(table, pd.period_range("1991Q1", "2020Q4", freq="Q"), raw.iloc[:, 3:])
    table, raw = both("oni_cpc.txt", sep=r"\s+")
    check(table, months("1950-01", len(raw)), raw[["TOTAL", "ANOM"]])
    table, raw = both("roni.csv")
    check(table, raw["date"].str[:7], raw["roni"])

    keys = ["StockKeyLabel", "METRIC"]
    needed = {"pdo_ncei.dat": "missing=[99.99]", "pdo_tsaw.csv": "names=['year', 'x1']"}
    for name, option in (needed | {"ices_BoB_EOtrends2018.csv": f"names_from={keys}"}).items():
        with pytest.raises(InputError, match=re.escape(option)):
            read_series(reference / "tables" / name)
    table, raw = both("pdo_ncei.dat", {"missing": [99.99]}, sep=r"\s+", skiprows=1, index_col=0, na_values=[99.99])
    check(table, raw.index, raw)
    table, raw = both("pdo_tsaw.csv", {"names": ["year", "x1"]}, header=None, index_col=0)
    check(table, raw.index, raw)
    table, raw = both("ices_BoB_EOtrends2018.csv", {"names_from": keys})
    wide = raw.pivot(index="Year", columns=keys, values="stockValue")
    assert table.shape == wide.shape
    check(table[wide.columns.map("_".join)], wide.index, wide)


def test_the_readers_need_no_model():
    for path in (ROOT / "sceam" / "io").glob("*.py"):
        if path.stem != "_loading":
            assert not [
                parts for parts in imports(path) if parts[0] == "sceam" and parts[1] in LAYERS and parts[1] != "io"
            ]
