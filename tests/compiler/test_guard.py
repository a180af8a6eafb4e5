"""The guard against XLA's miscompilation of the plus group."""

import json
import os
import platform
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from sceam.compiler._interpreter import interpret

from ..conftest import ROOT

DATA = np.random.default_rng(0).uniform(1, 2, (2, 44, 6))


def plus_group_nll(params, xp):
    survivors = params.reshape(44, 6) * DATA[0]
    aged = xp.concatenate([survivors[:, :-2], survivors[:, -2:].sum(-1, keepdims=True)], -1)
    return xp.sum((aged - DATA[1, :, 1:]) ** 2) + xp.sum((params - 1) ** 2)


SCRIPT = """
import json, sys, warnings
import jax, jax.numpy as jnp, numpy as np
if "late" in sys.argv:
    jnp.zeros(1).block_until_ready()
import sceam
from sceam.compiler import _options, _plus_group
from tests.compiler.test_guard import plus_group_nll
if "unsafe" in sys.argv:
    _options._FAULTY = ()
    _options._for_all.clear()
model = sceam.Model(lambda params, _: plus_group_nll(params, jnp), np.linspace(1, 2, 264))
with warnings.catch_warnings(record=True) as caught:
    fit = sceam.fit(model, std_errors=False)
    own = jax.jit(jax.value_and_grad(model.marginal_nll))(fit.params)[0]
warned = any(issubclass(one.category, RuntimeWarning) for one in caught)
print(json.dumps([fit.nll, fit.message, float(own), warned, _plus_group._default_jit_is_faulty()]))
"""


def run(*mode):
    """A fresh process, held to the instruction set on which the fault shows."""
    flags = "--xla_cpu_max_isa=AVX2" if platform.machine() in ("x86_64", "AMD64") else ""
    command, environment = (
        [sys.executable, "-c", SCRIPT, *mode],
        os.environ | {"XLA_FLAGS": flags, "SCEAM_CACHE": "off"},
    )
    return json.loads(subprocess.run(command, env=environment, cwd=ROOT, capture_output=True, check=True).stdout)


@pytest.fixture(scope="module")
def truth():
    return optimize.minimize(
        plus_group_nll, np.ones(264), args=(np,), method="L-BFGS-B", tol=1e-14, options={"maxfun": 10**6}
    ).fun


def test_a_users_plus_group_is_right_in_a_fit_and_under_their_own_jit(truth):
    nll, message, own, warned, _ = run()
    assert message.startswith("Converged") and not warned
    np.testing.assert_allclose([nll, own], truth, atol=1e-6, rtol=0)


def test_a_fit_is_right_even_if_jax_ran_before_the_import(truth):
    nll, message, _, warned, faulty = run("late")
    assert message.startswith("Converged") and nll == pytest.approx(truth, abs=1e-6)
    assert warned == faulty


def test_without_the_compiler_option_a_wrong_answer_is_never_called_converged(truth):
    nll, message, *_ = run("late", "unsafe")
    assert "XLA" in message or (message.startswith("Converged") and nll == pytest.approx(truth, abs=1e-6))


def everything(x):
    """A function that uses each kind of operation that the NumPy evaluator has a rule for."""
    rows = jax.lax.pad(x, 0.5, [(1, -1, 1), (-1, 2, 0)])[::2, 1:]
    first, second = jnp.split(jnp.einsum("ij,ik->ijk", rows, x).transpose(2, 0, 1).reshape(4, -1), [3], axis=1)
    total, steps = jax.lax.scan(lambda c, row: (jnp.tanh(c) + row.max(), c * row), 0.1, second, reverse=True)
    picked = jnp.stack(jnp.unstack(first))[np.array([0, 2, 2]), np.arange(3) // 2] ** 3
    chosen = jax.lax.cond(total > 0, jax.nn.softplus, jnp.sin, total) + jax.checkpoint(jnp.expm1)(x[0, 0])
    special = jax.scipy.special.gammaln(1 + jnp.abs(x)) * jax.nn.sigmoid(x) + jnp.where(x > 0, jnp.log1p(x**2), 2.0**x)
    places = (10 * x[0]).astype(int)  # some lie outside the array
    window = jax.lax.dynamic_slice(x, places[:2], (2, 3))
    special += jax.lax.dynamic_update_slice(x, window**2, places[2:]) * x[::-1]
    special += (x > -1).all(axis=0) * jax.lax.broadcasted_iota(float, x.shape, 1)
    return chosen + picked.sum() + steps.sum() + special.sum() + jnp.linalg.slogdet(x + 3 * jnp.eye(4))[1]


def halvings(x):
    return jax.vmap(lambda row: jax.lax.while_loop(lambda v: jnp.abs(v).max() > 0.1, lambda v: v / 2, row))(x)


@pytest.mark.parametrize("function", [jax.value_and_grad(everything), halvings])
def test_the_numpy_evaluator_agrees_with_jax(function):
    compiled, code = jax.jit(function), jax.make_jaxpr(function)(np.zeros((4, 4)))
    for seed in range(5):
        x = np.random.default_rng(seed).normal(size=(4, 4))
        for ours, theirs in zip(interpret(code, x), jax.tree.leaves(compiled(x)), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12)
