"""The command line."""

import pytest
from scipy import stats

from sceam.cli import main

from ..dsem.test_dsem import series


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    series(gaps=0.0).to_csv("data.csv", index_label="Year")
    (tmp_path / "graph.txt").write_text("# a regression\nx -> y, 0, slope\n")
    return ["dsem", "--graph", "graph.txt", "--data", "data.csv"]


def test_demo_is_labelled_synthetic_and_prefers_the_true_graph(capsys):
    assert main(["demo", "--no-report"]) == 0
    out = capsys.readouterr().out
    rows = {line.split()[0]: line.split()[1:] for line in out.splitlines() if line}
    assert out.startswith("SYNTHETIC") and "offshore_yoy -> recdev" in out
    assert float(rows["iid"][3]) > 10 and float(rows["moderate"][3]) == 0
    median, low, high = map(float, rows["2028"][3:])
    assert 0 < low < median < high


@pytest.mark.slow
def test_demo_writes_its_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == 0
    page = (tmp_path / "demo-report.html").read_text()
    assert "SYNTHETIC data." in page and page.count("<img") > 10


def test_a_report_never_replaces_another_file(tmp_path, capsys):
    (tmp_path / "mine.html").write_text("mine")
    assert main(["demo", "--report", str(tmp_path / "mine.html")]) == 2
    assert "left as it is" in capsys.readouterr().err and (tmp_path / "mine.html").read_text() == "mine"


def test_dsem_prints_the_path_table(files, capsys):
    assert main(files) == 0
    out, data = capsys.readouterr().out, series(gaps=0.0)
    assert out.startswith("Converged")
    row = next(line for line in out.splitlines() if "slope" in line).split()
    assert float(row[5]) == pytest.approx(stats.linregress(data["x"], data["y"]).slope, rel=1e-3)


def test_a_fit_that_has_not_converged_says_so_first_and_in_its_status(files, capsys):
    assert main([*files, "--family", "normal:0.1", "--family", "y=normal"]) == 3
    assert capsys.readouterr().out.startswith("NOT CONVERGED")


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (["--data", "absent.csv"], "absent.csv"),
        (["--graph", "data.csv"], "ine 1"),
        (["--family", "poison"], "Did you mean 'poisson'"),
        (["--family", "x=gamma:lg"], "Did you mean 'log'"),
        (["--latent", "x"], "has data"),
    ],
)
def test_errors_are_a_message_and_a_status(files, capsys, extra, message):
    assert main([*files, *extra]) == 2
    printed = capsys.readouterr()
    assert message in printed.err and "Traceback" not in printed.err and not printed.out


def test_pollock_names_the_missing_file(tmp_path, capsys):
    assert main(["pollock", "--data", str(tmp_path)]) == 2
    assert "pk23_10.txt" in capsys.readouterr().err


def test_a_new_flag_takes_no_short_form_from_an_older_one(monkeypatch):
    seen = []
    monkeypatch.setattr("sceam.cli._dsem._run", seen.append)
    main(["dsem", "--graph", "graph.txt", "--data", "data.csv", "--re", "--de", "--sta", "--rea", "5"])
    assert (seen[0].reml, seen[0].delta0, seen[0].stationary, seen[0].real) == (True, True, True, [5])
