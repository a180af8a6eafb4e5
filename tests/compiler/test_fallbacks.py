"""Each hand-written piece has a plain way to the same numbers. All data are synthetic."""

import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax._src import compiler
from jax._src.lib import xla_client

import sceam
from sceam.compiler import _device, _interpreter, _jaxprs, _options, _pieces
from sceam.compiler._forward_laplacian import jacobians, laplacians
from sceam.compiler._programs import Program
from sceam.compiler._tracing import trace

from ..conftest import ROOT

COUNTS = np.random.default_rng(0).poisson(4.0, 8)
POINT = np.linspace(0.2, 1.0, 5)


def counts_fit():
    """A loop, a matrix product and data, with a Hessian that depends on the random effects."""

    def joint_nll(params, deviations):
        _, walk = jax.lax.scan(lambda last, new: (0.5 * last + new,) * 2, 0.0, deviations)
        rates = params["level"] + jnp.exp(params["log_sd"]) * jnp.einsum("ij,j->i", np.eye(8) + 0.1, walk)
        prior = (params["log_sd"] + 1) ** 2
        return jnp.sum(jnp.exp(rates) - COUNTS * rates) + jnp.sum(deviations**2) / 2 + prior

    fit = sceam.fit(sceam.Model(joint_nll, {"level": 1.0, "log_sd": 0.0}, np.zeros(8)))
    assert fit.converged
    return [fit.nll, *fit.parameters["estimate"], *fit.parameters["std_error"]]


@pytest.mark.parametrize(
    ("before", "setting", "plain"),
    [("", "all", _pieces.PIECES), ("jax.__version__ = '9.0.0'", "", ("kernels", "laplacian", "dispatch", "options"))],
)
def test_a_fit_is_the_same_the_plain_way_and_on_an_unknown_jax(before, setting, plain):
    script = (
        "import json, jax; from sceam.compiler import _pieces; from tests.compiler.test_fallbacks import counts_fit\n"
        f"{before}\nprint(json.dumps([counts_fit(), sorted(_pieces.plain())]))"
    )
    environment = os.environ | {"SCEAM_PLAIN": setting}
    result, pieces = json.loads(subprocess.check_output([sys.executable, "-c", script], env=environment, cwd=ROOT))
    assert pieces == sorted(plain)
    np.testing.assert_allclose(result, counts_fit(), rtol=1e-5)


def looped(x):
    last, rows = jax.lax.scan(lambda last, one: (jnp.sin(last) * one, last * one), x[0], x)
    return last + jnp.concatenate([rows[1:], x[:1]]) @ x**2


@pytest.mark.parametrize("unknown", ["settings", "loops"])
def test_operations_with_unknown_settings_are_left_to_jax(unknown, monkeypatch):
    def never(*_, **__):
        raise AssertionError

    if unknown == "settings":
        monkeypatch.setattr(_jaxprs, "_SETTINGS", frozenset())
        monkeypatch.setitem(_interpreter._RULES, "concatenate", never)
    else:
        monkeypatch.setattr(_jaxprs, "loop_counts", lambda settings: None)
    monkeypatch.setitem(_interpreter._RULES, "scan", never)

    def gradient(x):
        return [jax.grad(looped)(x)]

    program = Program(lambda _, x: (jacobians(gradient, x)[0], laplacians(gradient, x, jnp.eye(5))[0].second))
    expected = jax.jit(lambda x: (jax.hessian(looped)(x), jax.grad(lambda x: jax.hessian(looped)(x).trace())(x)))(POINT)
    for ours, theirs in zip(program(None, POINT), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-10)
    assert trace(looped, POINT).plainly(POINT) == pytest.approx(float(looped(POINT)))


def test_a_loop_in_an_unknown_form_has_no_counts():
    assert _jaxprs.loop_counts({"length": 3}) is None and _jaxprs.loop_counts({"ft_in": object()}) is None


def test_programs_run_where_the_internals_of_jax_have_changed(monkeypatch):
    monkeypatch.setattr(_device, "_synchronous", _device._synchronous.__wrapped__)
    monkeypatch.setattr(_options, "_accepted", _options._accepted.__wrapped__)
    monkeypatch.setattr(_options, "_intercept", lambda: compiler.no_such_function)
    monkeypatch.setitem(_options._QUICK, "xla_no_such_option", True)
    default = jax.devices()[0]
    monkeypatch.delattr(xla_client, "make_cpu_client")
    assert _device.device() == default and set(_options.safe_options()) <= {_options.EMITTERS}
    assert Program(lambda _, x: looped(x))(None, POINT) == pytest.approx(float(looped(POINT)))


def test_a_misspelt_piece_is_refused(monkeypatch):
    monkeypatch.setenv("SCEAM_PLAIN", "kernel")
    with pytest.raises(sceam.InputError, match="kernels"):
        counts_fit()
