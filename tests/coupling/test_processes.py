"""Processes with several series, and their bias correction."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sceam
from sceam.compiler._tracing import trace

from .. import diagnostic_cases as cases


def exact_nll(seen, level, sds):
    """The data of `Walks` are one multivariate normal, but for the Jacobians of their logs."""
    walk = np.kron(np.tri(30), cases.LOADINGS)
    mean, spread = level + walk @ np.tile(-np.square(sds) / 2, 30), walk * np.tile(sds, 30)
    covariance, at = spread @ spread.T + np.diag(np.tile(cases.SDS**2, 30)), ~np.isnan(seen.ravel())
    shares = np.exp(np.pad(seen[:, 2:], [(0, 0), (0, 1)]))
    jacobian = np.nansum(seen[:, 1]) + np.nansum(np.log(shares / shares.sum(1, keepdims=True)))
    return jacobian - stats.multivariate_normal(mean[at], covariance[at][:, at]).logpdf(seen.ravel()[at])


def test_labelled_series_share_one_sd():
    fit = cases.walks_fit()
    assert list(fit.parameters.index) == ["level", "sd[steps]"]
    assert list(fit.states["variable"].unique()) == ["steps[a]", "steps[b]"]
    level, sd = fit.parameters["estimate"]
    assert fit.nll == pytest.approx(exact_nll(fit.model.assessment.seen, level, [sd, sd]), abs=1e-8)
    steps = fit.states["estimate"]
    assert fit.components["steps_process"] == pytest.approx(-stats.norm.logpdf(steps, 0, sd).sum())

    future = sceam.forecast(fit, 1, parameter_uncertainty=False).table.set_index("variable")
    assert_allclose(future.loc[["steps[b]", "last"], "estimate"], [0, -(sd**2) / 2], atol=1e-12)
    (draw,) = sceam.simulate(fit, seed=0)
    assert_allclose(draw.derived("last"), draw.states["steps[b]"] - sd**2 / 2)


def coupled(graph, **options):
    dsem = sceam.DSEM(graph, pd.DataFrame({"x": np.cos(cases.YEARS)}, cases.YEARS), latent="b", **options)
    return sceam.couple(cases.walks_fit().model.assessment, dsem, {"steps[b]": "b"})


@pytest.mark.parametrize(("graph", "sd"), [("b <-> b, 0, own, 0.7", 0.7), ("b <-> b, 0, NA, 0.6", 0.6)])
def test_a_linked_series_is_corrected_by_the_sd_of_its_column(graph, sd):
    model = coupled(graph)
    assert set(model.params) == {"level", "sd[steps]", "V[x]", "mu[x]"} | ({"own"} if sd == 0.7 else set())
    (draw,) = sceam.simulate(model, seed=0)
    assert_allclose(draw.derived("last"), draw.states["b"] - sd**2 / 2)

    effects = model.random_effects
    found = trace(lambda: model._components(model.params, effects)["autumn"]).plainly()
    means = np.cumsum(np.full(30, -0.5 * 0.3**2 / 2 - sd**2 / 2))
    logs = model.assessment.seen[:, 1]
    assert found == pytest.approx(np.nansum(logs - stats.norm.logpdf(logs, means, 0.4)))


def test_refusals():
    stock = cases.walks_fit().model.assessment
    with pytest.raises(sceam.InputError, match=r"Link any of: steps\[a\], steps\[b\]"):
        sceam.couple(stock, coupled("").dsem, {"steps": "b"})
    for graph in ("x <-> b, 0, together", "b <-> b, 0, x"):
        with pytest.raises(sceam.InputError, match="needs one sd for 'b'"):
            coupled(graph)
    with pytest.raises(sceam.InputError, match="each of its labels"):
        stock.nll({"level": 0.0}, {"steps": np.zeros(30)})
