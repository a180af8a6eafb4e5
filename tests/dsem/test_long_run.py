"""The long-run variance of a column, against the sum of its squared responses to all past innovations."""

import numpy as np
import pandas as pd
import pytest

import sceam
from sceam.dsem._coefficients import coefficients_at
from sceam.dsem._long_run import LongRun

GRAPH = "x -> x, 1, a\nx -> y, 0, b\ny -> z, 2, c\nz -> x, 1, d\nx <-> x, 0, sx\ny <-> y, 0, sy\nz <-> z, 0, sz"
VALUES = {"a": 0.5, "b": 2.0, "c": -0.04, "d": 3.0, "sx": 1.2, "sy": 0.7, "sz": 0.1}


def variance_of_sum(a, b, c, d, sx, sy, sz):
    x, y, z = np.zeros((3, 400, 3))
    x[2, 0], y[2, 1], z[2, 2] = sx, sy, sz
    for t in range(2, len(x)):
        x[t] += a * x[t - 1] + d * z[t - 1]
        y[t] += b * x[t]
        z[t] += c * y[t - 2]
    return ((y + z) ** 2).sum()


@pytest.mark.parametrize("name", VALUES)
def test_the_variance_and_its_slope_equal_those_of_the_responses(name):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 3)) * [1, 3, 0.2], columns=[*"xyz"])
    dsem = sceam.DSEM(GRAPH, data, estimate_mu=[])
    long_run, here = LongRun(dsem, ["y", "z"]), coefficients_at(dsem, VALUES)
    assert long_run.covariance(here).sum() == pytest.approx(variance_of_sum(**VALUES))
    near, (above, below) = long_run.variance_near(here), (VALUES | {name: VALUES[name] + h} for h in (1e-6, -1e-6))
    change = near(coefficients_at(dsem, above)) - near(coefficients_at(dsem, below))
    assert change == pytest.approx(variance_of_sum(**above) - variance_of_sum(**below), rel=1e-6)
