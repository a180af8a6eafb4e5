"""A year and its month, quarter or day in one number."""

import numpy as np
import pandas as pd
import pytest

from sceam import DSEM, InputError

YEARS = (1993, 1994, 1995)


def model(times):
    return DSEM("x -> x, 1, r", pd.DataFrame({"x": np.sin(np.arange(len(times)))}, index=times))


def coded(form, parts):
    return [float(form.format(year, part)) for year in YEARS for part in parts]


@pytest.mark.parametrize(
    ("times", "unit"),
    [
        (coded("{}.{:02d}", range(1, 13)), "M"),
        (np.float32(coded("{}.{:02d}", range(1, 13))), "M"),
        ([f"{time:.2f}" for time in coded("{}.{:02d}", range(1, 13))], "M"),
        (np.int64(coded("{}{:02d}", range(1, 13))), "M"),
        (np.int64(coded("{}{:02d}15", range(1, 13))), "M"),
        (coded("{}.{:02d}", (1, 4, 7, 10)), "Q"),
        (coded("{}.{}", range(1, 5)), "Q"),
        (coded("{}{}", range(1, 5)), "Q"),
    ],
)
def test_coded_times_become_periods(times, unit):
    dsem = model(times)
    assert dsem.times.equals(pd.period_range("1993-01", "1995-12", freq=unit))
    np.testing.assert_array_equal(dsem.data["x"], np.sin(np.arange(len(times))))


@pytest.mark.parametrize(
    "times",
    [
        coded("{}.{:02d}", range(1, 53)),
        coded("{}{:02d}", range(1, 53)),
        coded("{}.{:03d}", range(1, 366)),
        coded("{}{:03d}", range(1, 366)),
        coded("{}.{}", (1, 2)),
        coded("{}.{}", (*range(1, 10), 11, 12)),
        [199394, 199495, 199596],
        [19931994, 19941995, 19951996],
    ],
)
def test_other_codes_are_refused(times):
    with pytest.raises(InputError, match="a year and a part of it in one number"):
        model(times)


@pytest.mark.parametrize("per_year", [1, 2, 4, 10, 12, 52, 100])
@pytest.mark.parametrize("start", [0, 0.04, 0.1, 0.35])
def test_decimal_years_stay_as_they_are(per_year, start):
    times = (1993 + start + np.arange(4 * per_year) / per_year).round(3)
    np.testing.assert_allclose(model(times).times, times)


def test_counted_days_stay_as_they_are():
    assert model(np.arange(19925, 19945)).times.tolist() == list(range(19925, 19945))
