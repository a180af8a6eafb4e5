"""Other ways to do the same work."""

import warnings

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np


def state_space(kind, data):
    """The negative log-likelihood of statsmodels' fit, with its default standard errors."""
    import statsmodels.api as sm

    if kind == "var":
        model = sm.tsa.VARMAX(data, order=(1, 0), trend="c")
    else:
        model = sm.tsa.DynamicFactor(data, k_factors=1, factor_order=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = model.fit(disp=False, maxiter=1000)
    assert result.mle_retvals["converged"] and np.isfinite(result.bse).all()
    return -result.llf


def dense_laplace(model):
    """The textbook Laplace approximation, with a dense Hessian: from values and a start to value, gradient, mode."""
    _, unravel = jax.flatten_util.ravel_pytree(model.random_effects)

    def nll(values, effects):
        return model.joint_nll(model._table.unflatten(values), unravel(effects))

    slope, hessian = jax.grad(nll, 1), jax.hessian(nll, 1)

    @jax.jit
    def newton(values, effects):
        return jnp.linalg.solve(hessian(values, effects), slope(values, effects))

    @jax.jit
    def at_mode(values, effects):
        def approximation(values, effects):
            matrix = hessian(values, effects)
            return nll(values, effects) + jnp.log(jnp.diagonal(jnp.linalg.cholesky(matrix / (2 * np.pi)))).sum(), matrix

        (value, matrix), (direct, pull) = jax.value_and_grad(approximation, (0, 1), has_aux=True)(values, effects)
        return value, direct - jax.vjp(lambda values: slope(values, effects), values)[1](
            jnp.linalg.solve(matrix, pull)
        )[0]

    def evaluate(values, effects):
        while np.abs(step := np.asarray(newton(values, effects))).max() > 1e-8:
            effects = effects - step
        return *map(np.asarray, at_mode(values, effects)), effects

    return evaluate


def by_folx(function, point, directions, bend):
    """As the compiler layer's `laplacians`, by folx's forward Laplacian, with the same batches of directions."""
    import folx

    from sceam.compiler._forward_laplacian import Derivatives, jacobians

    def one(batch):
        results = folx.forward_laplacian(lambda steps: function(point + batch @ steps))(jnp.zeros(batch.shape[1]))
        return [result.laplacian if hasattr(result, "laplacian") else jnp.zeros_like(result) for result in results]

    padded = jnp.pad(directions, ((0, 0), (0, -directions.shape[1] % 16)))
    sums = [part.sum(0) for part in jax.lax.map(one, padded.reshape(len(point), -1, 16).swapaxes(0, 1))]
    sums = map(jnp.add, sums, jax.jvp(function, (point,), (bend,))[1])
    return list(map(Derivatives, jacobians(function, point, directions), sums))
