"""`python -m tests.oversized` gives each reader input past its limits under a cap of 4 GB, and times the refusal."""

import re
import resource
import tempfile
import time
import zipfile
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import sceam
from assessments import age_structured as age
from assessments import goa_pollock
from sceam import DSEM, equations_graph, read_series


def cases(folder):
    """The name of each case, a call, and the words of its refusal."""

    def file(read, text):
        (path := folder / "input").write_text(text)
        return lambda: read(path)

    def workbook(old, new):
        book = openpyxl.Workbook()
        for row in (["year", "x"], [1990, 1], [1991, "one"]):
            book.active.append(row)
        book.save(path := folder / "input.xlsx")
        with zipfile.ZipFile(path) as archive:
            parts = {name: archive.read(name) for name in archive.namelist()}
        with zipfile.ZipFile(path, "w") as archive:
            for name, part in parts.items():
                archive.writestr(name, part.replace(old.encode(), new.encode()))
        return lambda: read_series(path)

    def frame(times, graph=""):
        return lambda: DSEM(graph, pd.DataFrame({"x": range(len(times))}, index=times))

    end = "</sheetData>"
    corner = '<row r="1048576"><c r="{}1048576"><v>1</v></c></row>' + end
    merges = "".join(f'<mergeCell ref="{c}1:{c}1048576"/>' for c in "DEFGHIJKLMNOPQRSTUVWXYZ")
    formula = '<row r="4"><c r="B4"><f t="array" ref="B4:XFD1048576">1</f></c></row>'
    yield "sheet, far corner", workbook(end, corner.format("XFD")), "spans"
    yield "sheet, sparse", workbook(end, corner.format("S")), "row 1048576|column 19"
    yield "sheet, merges", workbook(end, f"{end}<mergeCells>{merges}</mergeCells>"), "merged"
    yield "sheet, link", workbook(end, f'{end}<hyperlinks><hyperlink ref="A1:XFD1048576"/></hyperlinks>'), "'one'"
    yield "sheet, formula", workbook(end, formula + end), "formula over"
    for name, mark in (("commas", ","), ("spaces", " ")):
        rows = "".join(f"\n{k}{mark}1" for k in range(1_000_000))
        yield f"rows, {name}", file(read_series, f"time{mark}x{rows}"), "200,000 times"
        wide = "year" + "".join(f"{mark}x{k}" for k in range(6000))
        wide += "".join(f"\n{k}" + f"{mark}1" * 6000 for k in range(2000))
        yield f"columns, {name}", file(read_series, wide), "5,000 variables"
        yield f"cells, {name}", file(read_series, f"time{mark}x\n" + f"1{mark}" * 21_000_000), "cells|variables"
    long = "year,variable,value" + "".join(f"\n{k},v{k},1" for k in range(20_000))
    yield "names", file(read_series, long), "5,000 variables"
    yield "span in a file", file(lambda path: DSEM("", read_series(path)), "time,x\n1,1\n2,2\n987654321012,3"), "steps"
    yield "span of years", frame([1990, 1991, 10**15]), "time steps"
    yield "span of days", frame(pd.PeriodIndex(["0001-01-01", "9999-01-01"], freq="D")), "time steps"
    yield "tiny steps", frame([0, 1e-300, 1e300]), "time steps|evenly"
    yield "lag", frame([1, 2, 3], "x -> x, 1000000000, r"), "limit"
    yield "lag in an equation", lambda: equations_graph("x = r*lag[x, 1e18]"), "limit"
    yield "arrows", frame([1, 2, 3], "x -> x, 1, r\n" * 200_000), "limit"
    yield "terms", lambda: equations_graph("x = 1*y" + " +\n1*y" * 200_000), "limit"
    yield "lags of a VAR", lambda: sceam.var_graph([f"x{k}" for k in range(5000)], 1000), "limit"
    yield "years of a .dat", file(goa_pollock.read_dat, "1970 1e12"), "last year"
    yield "bins of a .dat", file(goa_pollock.read_dat, "1970 2023 1 10 1e9 1e9 1e9"), "length bins"
    yield "years of ASAP3", file(age.read_asap3, "1e9 1970 10 1 1 1"), "number of years"
    yield "largest ASAP3", file(age.read_asap3, "500 1970 200 100 1000 500 0.2"), "file ends"
    yield "words of ASAP3", file(age.read_asap3, "1e9 " * 4_900_000), "number of years"
    yield "bytes of ASAP3", file(age.read_asap3, "1 " * 11_000_000), "larger than"


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))
    with tempfile.TemporaryDirectory() as scratch:
        for case, call, words in cases(Path(scratch)):
            start = time.process_time()
            with pytest.raises(sceam.InputError, match=re.compile(words)):
                call()
            print(f"{time.process_time() - start:5.2f} s  {case}", flush=True)
