"""Codes for a gap, such as -999, on each road by which a table comes in. The numbers are made up."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import sceam
from assessments import age_structured as age
from assessments import goa_pollock
from sceam.io import gap_codes

from ..assessments.goa_pollock.helpers import dat_fields, dat_text

CODES = [
    99.99,
    99.9,
    99,
    -9,
    -9.9,
    -9.99,
    -99.9,
    -999,
    9999,
    -8888,
    -32767,
    65535,
    1e20,
    -1e34,
    9.96921e36,
    -3.4028235e38,
]
TABLE = pd.DataFrame(
    np.random.default_rng(1).normal(size=(34, 2)).round(2), pd.Index(range(1990, 2024), name="year"), ["x", "y"]
)


def with_code(code, table=TABLE):
    table = table.copy()
    table.iloc[-2:, 0] = code
    return table


@pytest.mark.parametrize("code", CODES)
def test_refused_in_a_file_and_warned_of_in_a_frame(tmp_path, code):
    with_code(code).to_csv(path := tmp_path / "index.csv")
    with pytest.raises(sceam.InputError, match=r"row 34, column 'x'.*missing=\[(.*)\].*real=\[\1\]") as refusal:
        sceam.read_series(path)
    named = float(str(refusal.value).rpartition("[")[2][:-2])
    pd.testing.assert_frame_equal(sceam.read_series(path, missing=[named]), with_code(np.nan), check_index_type=False)
    assert sceam.DSEM("", sceam.read_series(path, real=[named])).data["x"][2023] == code
    for table in (with_code(code), with_code(code).astype(np.float32)):
        with pytest.warns(UserWarning, match=r"in 'x' \(2022, 2023\)") as caught:
            sceam.DSEM("", table)
        assert [warning.filename for warning in caught] == [__file__]
        sceam.DSEM("", table, real=[named])
        sceam.DSEM("", table, real=True)


def test_one_code_hides_no_other():
    assert sorted(gap_codes([*TABLE["x"], -99.9, -9999, 99.99])) == [-9999, -99.9, 99.99]
    assert gap_codes([*TABLE["x"], -99.9, -9999], real=-9999) == [-99.9]
    assert gap_codes([*(TABLE["x"] ** 2 * 1e5), -99]) == [-99]


def test_known_sds_new_data_and_future_values():
    with pytest.warns(UserWarning, match="99.99 in 'sd of x'"):
        sceam.DSEM("", TABLE, family={"x": sceam.Normal(sd=with_code(99.99, TABLE.abs() + 0.1)["x"])})
    fit = sceam.fit(sceam.DSEM("x -> y, 0, b", TABLE))
    with pytest.warns(UserWarning, match="In the new data, -999 in 'x'"):
        sceam.predict(fit, with_code(-999))
    given = pd.DataFrame({"x": [-9.9]}, index=[2024])
    with pytest.warns(UserWarning, match="In the future values, -9.9 in 'x'"):
        sceam.forecast(fit, 1, given=given, draws=0)
    given.attrs["real"] = [-9.9]
    sceam.forecast(fit, 1, given=given, draws=0)


def test_the_tables_and_the_file_of_an_age_structured_stock(tmp_path):
    data = age.synthetic()[0]
    name, index = next(iter(data.indices.items()))
    values = index.values / index.values.max()
    values.iloc[-1] = 9999
    indices = {name: dataclasses.replace(index, values=values)}
    with pytest.warns(UserWarning, match=f"values of {name!r}, 9999 \\({values.index[-1]}\\)"):
        dataclasses.replace(data, indices=indices)
    age.write_asap3(dataclasses.replace(data, indices=indices, real=[9999]), path := tmp_path / "stock.dat")
    with pytest.raises(sceam.InputError, match=r"line \d+, data of index 1: 9999 looks like a code"):
        age.read_asap3(path)
    assert age.read_asap3(path, real=[9999]).indices[name].values.iloc[-1] == 9999


def test_a_pollock_file(tmp_path):
    data = goa_pollock.synthetic()[0]
    index = data.shelikof.index
    index = dataclasses.replace(index, values=np.r_[index.values[:-1], 999])
    data = dataclasses.replace(data, shelikof=dataclasses.replace(data.shelikof, index=index))
    (path := tmp_path / "stock.dat").write_text(dat_text(dat_fields(data)), encoding="utf-8")
    with pytest.raises(sceam.InputError, match="Shelikof index values: 999 looks like a code"):
        goa_pollock.read_dat(path)
    assert goa_pollock.read_dat(path, real=999).shelikof.index.values[-1] == 999


def test_ordinary_data_seldom_raise_an_alarm():
    rng, alarms = np.random.default_rng(3), 0
    for _ in range(500):
        size, scale = rng.integers(8, 60), 10 ** rng.uniform(-1, 5)
        alarms += sum(
            bool(gap_codes(values))
            for values in (
                (scale * rng.lognormal(0, 1.5, size)).round(rng.integers(3)),
                rng.negative_binomial(0.3, 0.3 / (0.3 + scale), size) * (rng.random(size) < 0.6),
                rng.normal(0, scale, size).round(1),
                (100 * rng.beta(2, 0.5, size)).round(rng.integers(3)),
            )
        )
    assert alarms <= 2


def test_no_alarm_in_the_reference_data(reference):
    files = [
        *reference.glob("dsem/*/data.csv"),
        *reference.glob("yellowtail/*.csv"),
        *reference.glob("pollock/data/*.csv"),
    ]
    assert len(files) > 30
    for file in files:
        for name, column in pd.read_csv(file).select_dtypes("number").items():
            assert not gap_codes(column), (file, name)
    for file in reference.glob("asap3/*.dat"):
        try:
            age.read_asap3(file, strict=False)
        except sceam.InputError as error:
            assert "looks like a code" not in str(error)
