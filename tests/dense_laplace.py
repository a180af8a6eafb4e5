"""The engine's marginal likelihood against a dense Laplace approximation of the model's own `joint_nll`."""

import jax
import jax.flatten_util
import numpy as np
import pytest

from sceam.laplace.marginal._choice import evaluate


def assert_equals_dense_laplace(model, flatness, step):
    """At the starting values. The joint gradient must be below `flatness`, and differences take that `step`."""
    point = evaluate(model._problem, model._table.start[model._table.free])
    mode, unravel = jax.flatten_util.ravel_pytree(model._random_effects_at(model._table.start, point.states))

    def nll(effects):
        return model.joint_nll(model.params, unravel(effects))

    value, slope, hessian = jax.jit(lambda u: (nll(u), jax.grad(nll)(u), jax.hessian(nll)(u)))(mode)
    assert np.abs(slope).max() < flatness
    assert point.value == pytest.approx(float(value) + np.linalg.slogdet(hessian / (2 * np.pi))[1] / 2, abs=1e-7)
    direction = np.cos(np.arange(point.free.size))
    up, down = (evaluate(model._problem, point.free + h * direction, point).value for h in (step, -step))
    assert point.gradient @ direction == pytest.approx((up - down) / (2 * step), rel=1e-5)
