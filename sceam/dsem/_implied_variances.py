"""Variances that follow from the paths: a stationary start, and a constant marginal variance."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..linalg._small_inverse import invert

Paths = Float[Array, "lag target source"]
Square = Float[Array, "variable variable"]
Stacked = Float[Array, "cell cell"]  # over the latest times, the most recent first

_DOUBLINGS = 26  # sums 2**26 terms: enough for an autocorrelation of 0.999999


def _by_lag(lags: tuple[int, ...], paths: Paths) -> list[Square]:
    """The paths at each lag from 0 to the largest."""
    return [paths[lags.index(lag)] if lag in lags else jnp.zeros_like(paths[0]) for lag in range(max(lags) + 1)]


def _companion(lags: tuple[int, ...], paths: Paths) -> tuple[Stacked, Float[Array, "cell variable"]]:
    """The process as s[t] = transition s[t - 1] + loading innovation[t]."""
    now, *earlier = _by_lag(lags, paths)
    size, cells = len(now), len(now) * len(earlier)
    loading = jnp.pad(invert(jnp.eye(size) - now)[0], ((0, cells - size), (0, 0)))
    return loading @ jnp.hstack(earlier) + jnp.eye(cells, k=-size), loading


def inherited(lags: tuple[int, ...], paths: Paths, variance: Square, stationary: Bool[Array, " variable"]) -> Stacked:
    """The covariance of what the times before the first pass on to the first ones, in time order.

    The `stationary` variables have run for ever and the others sat at their means. NaN if they would explode.
    """
    both = stationary[:, None] & stationary
    transition, loading = _companion(lags, paths * both)

    def double(carried: tuple[Stacked, Stacked], _: None) -> tuple[tuple[Stacked, Stacked], None]:
        total, power = carried
        return (total + power @ total @ power.T, power @ power), None

    start = (loading @ (variance * both) @ loading.T, transition)
    (past, power), _ = jax.lax.scan(double, start, length=_DOUBLINGS)
    now, *earlier = _by_lag(lags, paths)
    reach = jnp.block([earlier[time:] + [jnp.zeros_like(now)] * time for time in range(len(earlier))])
    return reach @ past @ reach.T * jnp.where(jnp.abs(power).max() < 1e-8, 1.0, jnp.nan)


def constant(
    lags: tuple[int, ...], paths: Paths, target: Square, exact: Bool[Array, " variable"], steps: int
) -> Float[Array, "time variable variable"]:
    """Innovation covariances under which each variable has the variance on `target`'s diagonal at every time.

    Covariances stay as in `target`, and `exact` variables get no innovation. NaN where the paths alone bring
    more variance than the target allows.
    """
    transition, loading = _companion(lags, paths)
    size = len(target)
    between = target * (1 - jnp.eye(size))
    inverse = invert(jnp.where(exact[:, None], jnp.eye(size), loading[:size] ** 2))[0]

    def step(previous: Stacked, _: None) -> tuple[Stacked, Float[Array, " variable"]]:
        given = transition @ previous @ transition.T + loading @ between @ loading.T
        own = inverse @ jnp.where(exact, 0.0, jnp.diagonal(target) - jnp.diagonal(given)[:size])
        return given + (loading * own) @ loading.T, own

    _, own = jax.lax.scan(step, jnp.zeros_like(transition), length=steps)
    variances = between + own[:, :, None] * jnp.eye(size)
    possible = jnp.isfinite(jnp.linalg.cholesky(jax.lax.stop_gradient(variances) + jnp.diag(exact))).all()
    return variances * jnp.where(possible, 1.0, jnp.nan)
