"""The engine's own numerics and its compiled programs, against NumPy and against JAX's nested derivatives."""

import os
import stat
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import sceam
from sceam.compiler import _disk_cache
from sceam.compiler._forward_laplacian import jacobians, laplacians
from sceam.compiler._programs import Program
from sceam.compiler._tracing import trace
from sceam.laplace.search._quasi_newton import QuasiNewton
from sceam.laplace.terms import _dense
from sceam.linalg._small_inverse import invert

from ..compilations import compilations
from .test_guard import everything


@pytest.mark.parametrize("size", [1, 6, 14, 18, 70])
def test_the_inverse_and_determinant_equal_numpys(size):
    compiled = jax.jit(invert)
    for seed in range(10):
        matrix = np.random.default_rng(seed).normal(size=(size, size))
        matrix[size // 2 :, size // 2 :] *= size == 1 or seed % 2  # a saddle with no variance needs pivoting
        inverse, logdet, sign = compiled(matrix)
        np.testing.assert_allclose(inverse, np.linalg.inv(matrix), rtol=1e-8, atol=1e-10)
        np.testing.assert_allclose([sign, logdet], np.linalg.slogdet(matrix), atol=1e-10)


def mixed(vector):
    """Beyond `everything`: products of two varying arrays, broadcasts, scatters, and indexing out of range."""
    x = vector[:16].reshape(4, 4)
    rows = jnp.zeros((3, 4)).at[np.array([0, 2, 2, 1])].add(x / (2 + x[:1] ** 2))
    picked = x.at[np.array([1, 9])].get(mode="fill", fill_value=2.0) - vector[16]
    batched = jnp.einsum("bi,bij->bj", x, np.arange(32.0).reshape(4, 4, 2) / 30)
    other = jnp.cumsum(x[::-1], 1) ** (2 + jnp.abs(x)).round() * (3 + x) ** vector[17]
    # The first of the carried values is the square root of 0 at every step, and does not vary.
    (_, looped), _ = jax.lax.scan(lambda c, row: ((jnp.sqrt(c[0]), jnp.sin(c[1] + c[0]) * row), None), (0.0, x[0]), x)
    return (
        everything(x)
        + looped.sum()
        + jnp.sin(rows @ x).sum()
        + (picked**3).sum()
        + jnp.cos(batched).sum()
        + other.mean()
    )


def test_derivatives_along_many_directions_equal_nested_ones():
    rng = np.random.default_rng(0)
    point, root = rng.uniform(-1, 1, 18), rng.normal(size=(18, 18))

    def gradient(vector):
        return [jax.grad(mixed)(vector)]

    ours = Program(lambda _, at: (jacobians(gradient, at)[0], *laplacians(gradient, at, root, root[0])[0]))(None, point)
    hessian = jax.jit(jax.hessian(mixed))
    np.testing.assert_allclose(ours[0], hessian(point), rtol=1e-9, atol=1e-10)
    np.testing.assert_allclose(ours[1], hessian(point) @ root, rtol=1e-9, atol=1e-9)
    steps = 1e-5 * np.eye(18)
    differences = [np.vdot(root @ root.T, np.subtract(hessian(point + h), hessian(point - h))) / 2e-5 for h in steps]
    np.testing.assert_allclose(ours[2], hessian(point) @ root[0] + np.array(differences), rtol=1e-5, atol=1e-4)


def test_a_kernel_may_ignore_an_input_or_have_an_empty_one():
    """XLA would abort the process for either, or for an input that it can fold to a constant."""

    def function(_, used, ignored, empty):
        constant = jnp.sort(jnp.arange(3.0))[0]
        return jnp.exp(jnp.concatenate([used, ignored, empty])[:3] + constant) * 2 + empty.sum()

    result = Program(function)(None, np.arange(3.0), np.ones(2), np.zeros(0))
    np.testing.assert_allclose(result, 2 * np.exp(np.arange(3.0)))


def test_bfgs_keeps_its_matrix_and_inverse_in_step():
    rng = np.random.default_rng(0)
    truth, model = np.cov(rng.normal(size=(7, 30))), QuasiNewton(np.eye(7))
    for _ in range(50):
        gradient, step = rng.normal(size=(2, 7))
        np.testing.assert_allclose(model.matrix @ model.newton(gradient), -gradient, atol=1e-9)
        model.update(step, truth @ step)
        np.testing.assert_allclose(model.matrix @ step, truth @ step, atol=1e-9)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("SCEAM_CACHE", str(tmp_path / "programs"))
    return tmp_path / "programs"


def as_a_new_process(function, x):
    """Run it through a program that has nothing in memory. Gives the result, and whether it had to be compiled."""
    with compilations() as names:
        result = Program(_dense.report.function)(trace(lambda x, _: function(x), x, x), x, x)
    return result, "jit(report)" in names


def test_a_stored_program_serves_equal_code_and_no_other(cache):
    x, data = np.arange(1.0, 5.0), np.array([1.0, 0.0, 2.0, 5.0])
    assert as_a_new_process(lambda x: jnp.exp(x) * data, x)[1]
    result, compiled = as_a_new_process(lambda x: jnp.exp(x) * (data + 1), x)
    assert not compiled and result == pytest.approx(np.exp(x) * (data + 1))
    result, compiled = as_a_new_process(lambda x: jnp.log(x) * data, x)
    assert compiled and result == pytest.approx(np.log(x) * data)
    assert os.name == "nt" or stat.S_IMODE(cache.stat().st_mode) == 0o700


def test_a_result_that_holds_a_distribution_is_right_in_a_later_process(cache):
    for _ in range(2):
        result, _ = as_a_new_process(lambda x: sceam.distributions.Normal(2 * x, x), np.ones(2))
        np.testing.assert_allclose(result.log_prob(np.full(2, 2.0)), -np.log(2 * np.pi) / 2)


def test_a_damaged_entry_is_compiled_again(cache):
    as_a_new_process(jnp.exp, np.ones(2))
    (entry,) = cache.iterdir()
    entry.write_bytes(entry.read_bytes()[:-50] + bytes(50))
    result, compiled = as_a_new_process(jnp.exp, np.ones(2))
    assert compiled and result == pytest.approx(np.e)
    assert not as_a_new_process(jnp.exp, np.ones(2))[1]


def test_a_program_from_the_cache_of_jax_does_not_spoil_ours(cache, tmp_path):
    script = (
        "import jax, numpy; from sceam.laplace.terms import _dense; from sceam.compiler import _tracing;"
        "x = numpy.ones(2);"
        "print(_dense.report(_tracing.trace(lambda x, y: jax.numpy.exp(x) * y + x**2 - y, x, x), x, x)[0])"
    )
    settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    for ours in ("off", str(cache), str(cache)):
        environment = os.environ | settings | {"SCEAM_CACHE": ours}
        printed = subprocess.check_output([sys.executable, "-c", script], env=environment)
        assert float(printed) == pytest.approx(np.e)


def test_code_that_hides_part_of_itself_is_never_stored(cache):
    def doubled(x):
        return jax.pure_callback(lambda x: 2 * x, jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    assert as_a_new_process(doubled, np.ones(2))[0] == pytest.approx(2.0) and not list(cache.iterdir())


def test_graphs_that_differ_in_a_setting_alone_have_their_own_entries(cache):
    data = pd.DataFrame({"x": [1.0, 0.0, 1.0]})
    families = [sceam.Bernoulli(link="logit"), sceam.Bernoulli(link="cloglog"), sceam.Poisson(), sceam.Poisson()]
    terms = [sceam.DSEM("x -> x, 1, r", data, family=family)._problem.band.term for family in families]
    entries = [_disk_cache.entry(_dense.slopes.function, (term,)) for term in terms]
    assert None not in entries and len(set(entries)) == 3 and entries[2] == entries[3]


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX permissions")
def test_a_folder_that_others_can_write_to_is_not_used(cache):
    cache.mkdir()
    cache.chmod(0o777)
    with pytest.warns(RuntimeWarning, match="chmod 700"):
        as_a_new_process(jnp.exp, np.ones(2))
    assert not list(cache.iterdir())


def test_the_cache_can_be_switched_off_and_stays_within_its_size(cache, monkeypatch):
    monkeypatch.setattr(_disk_cache, "_MOST_BYTES", 300)
    paths = [_disk_cache.entry(_dense.slopes.function, (name,)) for name in "abc"]
    for age, path in enumerate(paths):
        _disk_cache.write(path, bytes(100))
        os.utime(path, (age, age))
    assert set(cache.iterdir()) == set(paths[1:])
    monkeypatch.setenv("SCEAM_CACHE", "off")
    assert _disk_cache.entry(_dense.slopes.function, ()) is None
