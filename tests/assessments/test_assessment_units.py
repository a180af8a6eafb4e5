"""The built-in assessments give the same fit in any units. All data are synthetic."""

from dataclasses import replace

import numpy as np
import pytest

import sceam
from assessments import age_structured as age
from assessments import goa_pollock


def assert_same_in_other_units(fit, other, factor):
    assert other.converged and other.nll == pytest.approx(fit.nll, abs=1e-5)
    for name, unit in (("ssb", factor), ("recruitment", factor), ("f", 1.0)):
        np.testing.assert_allclose(other.derived(name) / unit, fit.derived(name), rtol=1e-3)


@pytest.mark.parametrize("recruitment", ["beverton_holt", pytest.param("ricker", marks=pytest.mark.slow)])
def test_the_age_structured_assessment(recruitment):
    data = age.synthetic(seed=1)[0]
    fit = sceam.fit(age.Assessment(data, recruitment=recruitment))
    # Without the temperature these recruits show no curve, and Beverton and Holt's becomes level.
    assert fit.converged and ("On a bound: stock_recruit_log_b" in fit.message) == (recruitment == "beverton_holt")
    for catch, index in ((1e12, 1e-12), (1e-12, 1e5)):
        fleets = {name: replace(one, catch=catch * one.catch) for name, one in data.fleets.items()}
        indices = {name: replace(one, values=index * one.values) for name, one in data.indices.items()}
        other = sceam.fit(age.Assessment(replace(data, fleets=fleets, indices=indices), recruitment=recruitment))
        assert_same_in_other_units(fit, other, catch)
        np.testing.assert_allclose(other.derived("msy") / catch, fit.derived("msy"), rtol=1e-3)


@pytest.mark.slow
def test_pollock():
    """The bottom trawl's catchability has a prior, so that index must stay in the units of the catch."""
    data = goa_pollock.synthetic()[0]
    fit = sceam.fit(goa_pollock.Assessment(data))

    def scaled(index, factor):
        return replace(index, values=factor * index.values)

    for catch, index in ((1e12, 1e-12), (1e-12, 1e5), (1.0, 1e12)):
        parts = {
            name: replace(one, index=scaled(one.index, catch if name == "bottom_trawl" else index))
            for name, one in data.surveys.items()
        }
        parts |= {"fishery": replace(data.fishery, catch=scaled(data.fishery.catch, catch)), "b40": catch * data.b40}
        other = replace(data, age1=scaled(data.age1, index), age2=scaled(data.age2, catch), **parts)
        assert_same_in_other_units(fit, sceam.fit(goa_pollock.Assessment(other)), catch)
