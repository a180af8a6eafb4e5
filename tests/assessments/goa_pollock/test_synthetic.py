import numpy as np
import pandas as pd
import pytest

import sceam
from assessments import goa_pollock
from assessments.goa_pollock import _synthetic_ecosystem as ecosystem

from .helpers import assert_same_data


def test_it_is_labelled_and_has_the_real_shape(simulated):
    data, indicators = simulated
    assert data.synthetic
    assert "Synthetic" in repr(data)
    assert indicators.attrs["synthetic"]
    assert data.fishery.weight.shape == indicators.shape == (54, 10)
    assert indicators.index.name == "year"
    assert indicators.count().between(10, 40).all()


def test_the_seed_decides_the_draw(simulated):
    again, other = goa_pollock.synthetic(1), goa_pollock.synthetic(2)
    assert_same_data(again[0], simulated[0])
    pd.testing.assert_frame_equal(again[1], simulated[1])
    assert (other[0].fishery.catch.values != simulated[0].fishery.catch.values).all()
    with pytest.raises(sceam.InputError, match="seed"):
        goa_pollock.synthetic(-1)


def test_the_states_follow_the_moderate_graph():
    states = ecosystem.simulate(np.arange(5000), np.random.default_rng(0))
    arrows = [line.replace(" ->", ",").split(", ") for line in goa_pollock.GRAPHS["moderate"].splitlines()]
    for name, variable in ecosystem.VARIABLES.items():
        causes = [(arrow[0], int(arrow[2])) for arrow in arrows if arrow[1] == name]
        design = np.c_[np.ones(5000), *(states[cause].shift(lag) for cause, lag in causes)]
        slopes = np.linalg.lstsq(design[1:], states[name][1:])[0][1:]
        expected = [
            variable.persistence if cause == name else ecosystem.EFFECTS[cause, name, lag] for cause, lag in causes
        ]
        np.testing.assert_allclose(slopes, expected, atol=0.05)
