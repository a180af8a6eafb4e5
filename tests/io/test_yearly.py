"""Monthly data as yearly covariates. All numbers are made up."""

import calendar

import numpy as np
import pandas as pd
import pytest

from sceam import InputError, yearly
from sceam.cli import main, project_model

# Each value spells its time: 3.12 is December 2003.
TIMES = pd.period_range("2000-01", "2004-12", freq="M")
TABLE = pd.DataFrame({"x": TIMES.year - 2000 + TIMES.month / 100}, index=TIMES)
WIDE = pd.DataFrame(TABLE.to_numpy().reshape(5, 12), range(2000, 2005), calendar.month_abbr[1:])
WINTERS = [np.nan, *((year - 1 + 0.12 + year + 0.01 + year + 0.02) / 3 for year in range(1, 5)), np.nan]


@pytest.mark.parametrize("months", [[12, 1, 2], "DJF", "Dec-Feb", ["December", "jan", 2], np.array([12, 1, 2])])
@pytest.mark.parametrize(
    "table",
    [
        TABLE,
        TABLE[::-1]["x"],
        TABLE.to_timestamp(how="end"),
        TABLE.set_axis(TIMES.year + TIMES.month / 100),
        WIDE,
        WIDE.assign(Annual=1.0),
    ],
)
def test_a_winter_belongs_to_the_year_of_its_end(table, months):
    with pytest.warns(UserWarning, match="gap for '.*' in 2000, 2005"):
        result = yearly(table, months)
    assert result.index.tolist() == list(range(2000, 2006))
    np.testing.assert_allclose(result.iloc[:, 0], WINTERS)


@pytest.mark.filterwarnings("ignore:Months are missing")
def test_any_months_against_a_loop():
    rng = np.random.default_rng(5)
    for _ in range(60):
        table = (
            pd.DataFrame({"x": rng.normal(size=60)}, TIMES)
            .mask(rng.random((60, 1)) < 0.05)
            .sample(57, random_state=rng)
        )
        start, count = rng.integers(2, 13), rng.integers(1, 13)
        statistic, year_of = rng.choice(["mean", "sum", "min", "max"]), rng.choice(["first", "last"])
        result = yearly(table, (start + np.arange(count) - 1) % 12 + 1, statistic=statistic, year_of=year_of)["x"]
        for year in range(1999, 2006):
            span = pd.period_range(f"{year}-{start}", periods=count, freq="M")
            expected = getattr(np, statistic)(table["x"].reindex(span).to_numpy())
            np.testing.assert_allclose(result.get(span[-(year_of == "last")].year, np.nan), expected)


def test_fewer_months_serve_only_when_asked():
    table = TABLE.drop(pd.Period("2002-07"))
    with pytest.warns(UserWarning, match="'x' in 2002.*min_months"):
        assert np.isnan(yearly(table, "JJA")["x"][2002])
    assert yearly(table, "Jun-Sep", min_months=3)["x"][2002] == pytest.approx((2.06 + 2.08 + 2.09) / 3)


def test_quarters():
    quarters = TABLE.groupby(TIMES.asfreq("Q")).mean()
    pd.testing.assert_frame_equal(yearly(quarters, "Apr-Sep"), yearly(TABLE, "Apr-Sep"))
    for months in ("DJF", [1, 2], [1, 3]):
        with pytest.raises(InputError, match="whole quarters"):
            yearly(quarters, months)


def test_a_code_is_seen_before_a_mean_hides_it():
    with pytest.warns(UserWarning, match="-999 in 'x'"):
        yearly(TABLE.mask(TABLE == 2.07, -999))


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE, {"months": [1, 2, 12]}, r"write \[12, 1, 2\]"),
        *[(TABLE, {"months": months}, "in the order") for months in ([], [1, 1], [3, 2, 1], {12, 1, 2})],
        *[(TABLE, {"months": months}, "up to 12") for months in (0, 13, 1.5, True, None, "winter", range(1, 10**12))],
        (TABLE, {"statistic": "average"}, "statistic"),
        (TABLE, {"year_of": "middle"}, "year_of"),
        (TABLE, {"min_months": 13}, "min_months"),
        (TABLE, {"min_months": 11, "statistic": "sum"}, "too small"),
        (TABLE.reset_index(drop=True), {}, "by month or quarter"),
        (pd.concat([TABLE, TABLE]), {}, "more than one row"),
        (TABLE.assign(note="a"), {}, "'note'"),
        ([1.0], {}, "DataFrame"),
    ],
)
def test_refusals(table, options, message):
    with pytest.raises(InputError, match=message):
        yearly(table, **options)


def test_in_a_project(tmp_path, capsys):
    (tmp_path / "wide.txt").write_text("Made up\n" + WIDE.rename_axis("Year").reset_index().to_string(index=False))
    TABLE.mask(TABLE == 2.07, 99.99).to_csv(tmp_path / "bare.csv", header=False)
    text = """
        graphs = { none = "" }
        [[data]]
        file = "wide.txt"
        stack = "winter"
        months = [12, 1, 2]
        [[data]]
        file = "bare.csv"
        names = ["time", "x"]
        real = 99.99
        months = "Jul"
        rename = { x = "july" }
    """
    (tmp_path / "sceam.toml").write_text(text)
    with pytest.warns(UserWarning, match="Months are missing"):
        data = project_model(tmp_path).data
    np.testing.assert_allclose(data[["winter", "july"]].T, [WINTERS, [0.07, 1.07, 99.99, 3.07, 4.07, np.nan]])
    text = text.replace("[12, 1, 2]", "1")
    for old, new, message in (
        ("real = 99.99", "", "real=[99.99]"),
        ('months = "Jul"', 'statistic = "sum"', "needs `months`"),
        ('months = "Jul"', "", "different time steps"),
        ("{ x =", "{ y =", "`rename` names 'y'"),
    ):
        (tmp_path / "sceam.toml").write_text(text.replace(old, new))
        assert main(["fit", str(tmp_path)]) == 2 and message in capsys.readouterr().err
