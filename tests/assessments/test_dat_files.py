"""Both .dat readers, on files whose bytes are damaged at random."""

import numpy as np
import pytest

import sceam
from assessments import age_structured as age
from assessments import goa_pollock

from .goa_pollock.helpers import dat_fields, dat_text


def asap3(path):
    age.write_asap3(age.synthetic()[0], path)
    return age.read_asap3


def pollock(path):
    path.write_text(dat_text(dat_fields(goa_pollock.synthetic()[0])), encoding="utf-8")
    return goa_pollock.read_dat


@pytest.mark.parametrize(
    ("write", "count"),
    [
        (asap3, 40),
        pytest.param(asap3, 1500, marks=pytest.mark.slow),
        pytest.param(pollock, 1500, marks=pytest.mark.slow),
    ],
)
def test_damaged_bytes_are_refused_or_leave_the_stock_whole(tmp_path, write, count):
    path, rng, refused = tmp_path / "stock.dat", np.random.default_rng(count), 0
    read = write(path)
    whole, years = path.read_bytes(), read(path).years
    for _ in range(count):
        at, length = rng.integers(len(whole)), rng.choice([0, 1, 3, 200])
        new = [b"", rng.bytes(rng.integers(1, 4)), b"#", b"\r", b"-", b"e9", b",", b"\xff\xfe", whole[at : at + 50]]
        path.write_bytes(whole[:at] + new[rng.integers(len(new))] + whole[at + length :])
        try:
            found = read(path)
        except sceam.InputError as error:
            assert "stock.dat" in str(error)
            refused += 1
        else:
            assert found.years.size == years.size
    assert refused > count / 2
