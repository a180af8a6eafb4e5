"""The readers of the ICES files and of the configuration, on a synthetic stock."""

import numpy as np
import pandas as pd
import pytest

import sceam
from assessments import sam
from assessments.sam._stock import MEANINGS
from sceam.cli import main, project_model

from .files import write_stock

STOCK = sam.synthetic(14)


@pytest.fixture
def folder(tmp_path):
    return write_stock(STOCK, tmp_path / "stock")


def edit(path, line, new):
    lines = path.read_text().split("\n")
    lines[line - 1 : line] = [] if new is None else [new]
    path.write_text("\n".join(lines))


def assert_same(stock, expected=STOCK):
    for name in (name for name in MEANINGS if getattr(expected, name) is not None):
        pd.testing.assert_frame_equal(getattr(stock, name), getattr(expected, name), rtol=1e-9)
    for one, other in zip(stock.surveys, expected.surveys, strict=True):
        assert (one.name, one.time) == (other.name, other.time)
        pd.testing.assert_frame_equal(one.index, other.index, rtol=1e-9)


SAVED = {
    "as it is": lambda text: text.encode(),
    "Windows": lambda text: (text.replace("\n", "\r\n") + "\x1a").encode("utf-8-sig"),
    "old Mac": lambda text: text.replace("\n", "\r").encode(),
    "spreadsheet": lambda text: text.replace(" ", "\t").replace("\n", "\t\t\r\n").encode("utf-16"),
    "code page": lambda text: text.replace("SYNTHETIC", '"Tors\xf8k, SYNTHETIC"').rstrip().encode("cp1252"),
    "spread out": lambda text: ("\n" + text.replace("\n", "  \n\n ")).encode(),
}


@pytest.mark.parametrize("way", SAVED)
def test_the_way_of_saving_does_not_matter(folder, way):
    config = sam.read_config(folder / "model.cfg")
    for path in folder.iterdir():
        path.write_bytes(SAVED[way](path.read_text()))
    assert_same(sam.read_stock(folder))
    assert sam.read_config(folder / "model.cfg") == config


def test_blank_headings_comments_and_surplus_columns(folder):
    edit(folder / "cn.dat", 1, "")
    edit(folder / "sw.dat", 2, "")
    edit(folder / "nm.dat", 6, "# no row\n0.5 0.3 0.2 0.2 0.2 0.2 7 8 # two too many")
    edit(folder / "survey.dat", 3, "# from a made-up report\nspring")
    assert_same(sam.read_stock(folder))


def test_older_names_and_landed_numbers(folder):
    older = {"cn": "CANUM-reported", "nm": "NATMOR", "sw": "WEST", "mo": "MATPROP", "survey": "index", "lf": "LANUM"}
    write_stock(sam.Stock(**vars(STOCK) | {"dw": STOCK.lf * STOCK.cn}), folder)
    (folder / "dw.dat").replace(folder / "lf.dat")
    for name, new in older.items():
        (folder / f"{name}.dat").rename(folder / f"cod-{new}.txt")
    assert_same(sam.read_stock(folder), sam.Stock(**vars(STOCK) | {"dw": None}))
    (folder / "CANUM2.txt").write_text("")
    with pytest.raises(sceam.InputError, match="could each be cn"):
        sam.read_stock(folder)
    assert sam.read_stock(folder, cn="cod-CANUM-reported.txt").cn.shape == (13, 6)


@pytest.mark.parametrize(
    ("code", "body", "expected"),
    [(2, "1 2 3 4 5 6", np.arange(1, 7)), (3, "0.2", 0.2), (5, "\n".join(map(str, range(14))), np.arange(14)[:, None])],
)
def test_the_format_codes(folder, code, body, expected):
    (folder / "nm.dat").write_text(f"M\n1 5\n2011 2024\n1 6\n{code}\n{body}")
    assert (sam.read_stock(folder).nm.to_numpy() == np.broadcast_to(expected, (14, 6))).all()


def test_gaps_and_effort(folder):
    edit(folder / "survey.dat", 7, "4 8 0 -1 NA 4e+01")
    edit(folder / "survey.dat", 8, "-1 -1 -1 -1 -1 -1")
    np.testing.assert_array_equal(sam.read_stock(folder).surveys[0].index[:2], [[2, *[np.nan] * 3, 10], [np.nan] * 5])


@pytest.mark.parametrize(
    ("file", "line", "new", "message"),
    [
        ("cn.dat", 7, "1 2 3 4,5 5 6", "line 7: '4,5' is no number.*2012.*decimal point"),
        ("cn.dat", 7, "1 2 3", "line 7: found 3 of the 6"),
        ("cn.dat", 7, None, "line 17: the file ends before the catch numbers of 2023"),
        ("cn.dat", 3, "2011 2022", "line 18: this row follows"),
        ("cn.dat", 3, "2023 2011", "line 3: 2023 and 2011 are no first and last year"),
        ("cn.dat", 5, "4", "line 5: the format code is 4"),
        ("mo.dat", 8, "0 20 60 90 100 100", "line 8: found 20, but the maturity is a share"),
        ("sw.dat", 8, "0.3 1 2 9999 4 5", r"line 8: 9999 .* real=\[9999\]"),
        ("survey.dat", 5, "1 1 3 4", "line 5: the survey 'spring' runs from 3 to 4"),
        ("survey.dat", 9, None, "line 17: 'autumn' is no number, in the survey 'spring' in 2024"),
        ("survey.dat", 3, None, "line 3: a survey must start with"),
        ("model.cfg", 10, "0 1 1", "line 11: this row has 6 values, but the one above has 3"),
        ("model.cfg", 14, "1,0", "line 14: '1,0' is no value"),
        ("model.cfg", 14, "3", "line 13: corFlag is 3, a model that is not supported"),
        ("model.cfg", 13, "$corflag", "line 13: corflag is not supported.*Did you mean corFlag"),
        ("model.cfg", 13, "$minAge", "line 13: minAge is set a second time"),
        ("model.cfg", 12, None, "line 8: keyVarF has 2 by 6 values, but needs 3 by 6"),
        ("model.cfg", 19, "0 0 NA 1 -1", "line 17: keyCorObs needs a key for each step"),
        ("nm.dat", 8, "0.5 NA 0.2 0.2 0.2 0.2", r"\(nm\) has no value for age 2 in 2013"),
    ],
)
def test_a_bad_file_names_its_line(folder, file, line, new, message):
    edit(folder / file, line, new)
    with pytest.raises(sceam.InputError, match=message):
        sam.Assessment(sam.read_stock(folder), sam.read_config(folder / "model.cfg"))


UNSUPPORTED = {
    "corFlag": 4,
    "stockRecruitmentModelCode": 50,
    "keyBiomassTreat": [-1, 3, -1],
    "obsLikelihoodFlag": ["LN", "ALN", "LN"],
    "keyXtraSd": [[1, 2015, 2, 0]],
    "keyVarLogP": [0],
    "logNMeanAssumption": [0, 1],
    "keyLogFmu": [0],
    **dict.fromkeys(("fracMixF", "fracMixN", "fracMixObs"), 0.1),
    **dict.fromkeys(("stockWeightModel", "catchWeightModel", "matureModel", "mortalityModel", "initState"), 1),
}


@pytest.mark.parametrize("key", UNSUPPORTED)
def test_a_key_that_is_not_supported_is_refused_by_name(key):
    with pytest.raises(sceam.InputError, match=f"^{key} .*not supported"):
        sam.Assessment(STOCK, {key: UNSUPPORTED[key]})


def test_a_project_fits_forecasts_and_peels(tmp_path, monkeypatch, capsys):
    write_stock(sam.synthetic(), tmp_path / "stock")
    monkeypatch.chdir(tmp_path)
    project = 'synthetic = true\n[assessment]\nmodel = "sam"\ndata = "stock"\n'
    (tmp_path / "sceam.toml").write_text(project)
    assert main(["fit"]) != 0 and 'Set config = "model.cfg"' in capsys.readouterr().err
    project += 'options = {config = "model.cfg", keys = {corFlag = 2}}\n[retrospective]\nby_fleet = true\npeels = 1\n'
    (tmp_path / "sceam.toml").write_text(project + "[forecast.options]\nharvest = {fval = 0.25}\n")
    for command in (["fit"], ["forecast", "--draws", "0", "--variable", "fbar"], ["retrospective"], ["report"]):
        assert main(command) == 0
    assert (
        "cut from its own last year" in capsys.readouterr().out and project_model(".").assessment.config["corFlag"] == 2
    )
    table = pd.read_csv(next(tmp_path.rglob("forecast.csv")), comment="#")
    np.testing.assert_allclose(table.query("variable == 'fbar'")["estimate"], 0.25)
    assert main(["forecast", "--output", "stock/cn.dat"]) != 0
