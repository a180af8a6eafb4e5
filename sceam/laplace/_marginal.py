"""The Laplace approximation to the marginal likelihood, and its exact gradient."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from . import _band, _dense
from ._backends import HOST, TRACED
from ._condensed import condense, expanded
from ._joint import Joint, Unknowns
from ._mode import TOLERANCE, Mode, find_mode, follow_mode
from ._problem import Problem
from ._table import Free

Covariance = Float[np.ndarray, "border border"]


@dataclasses.dataclass(frozen=True)
class Point:
    """The marginal likelihood at one value of the estimated parameters. Without a mode it is NaN."""

    free: Free
    value: float
    gradient: Free
    joint: Joint
    mode: Mode
    covariance: Covariance  # given the parameters
    states: Float[np.ndarray, " state"]  # the band's states, flattened, then the border
    variances: Float[np.ndarray, " state"]  # given the parameters
    through_hessians: tuple = ()  # the parts of the gradient that come from changes in the dense terms' Hessians

    @functools.cached_property
    def drift(self) -> Free:
        """What the gradient gains because the dense terms' Hessians change."""
        return self.joint.problem.table.collect(self.joint.collect(*self.through_hessians))

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())


def _root(covariance: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
    """A matrix whose product with its transpose is the covariance, even if a variance is at zero."""
    root, failed = scipy.linalg.lapack.dpotrf(covariance, lower=True)
    if failed:
        values, vectors = np.linalg.eigh(np.nan_to_num(covariance, posinf=0.0, neginf=0.0))
        root = vectors * np.sqrt(np.maximum(values, 0.0)) * np.where(np.isfinite(covariance).all(), 1.0, np.nan)
    return root


def _through_hessians(joint: Joint, mode: Mode, covariance: Covariance, pull: Unknowns) -> tuple[tuple, Unknowns]:
    """Each term's part in the gradient that comes from changes in the Hessian, and the direction of the mode's part.

    `pull` is the gradient in the unknowns so far, to which the dense terms add that of their log-determinant.
    """
    problem = joint.problem
    direct: list = [0.0] if problem.band else []
    for term, values in joint.dense:
        slope = np.zeros(values.size)
        if term.inputs.size:
            places, root = problem.cells + term.inputs, _root(covariance[np.ix_(term.inputs, term.inputs)])
            slope, of_inputs = _dense.logdet_slope(term.function.finish, values, mode.unknowns[places], root)
            pull = HOST.add_at(pull, places, of_inputs)
        direct.append(slope)
    # The mode moves with the parameters, and the log-determinant with the mode: one more solve covers it.
    shift = -mode.system.solve(pull)
    return (direct, joint.curvature_along(mode.unknowns, shift)[0]), shift


@np.errstate(all="ignore")  # overflow on a trial step is an answer, not an accident
def evaluate(
    problem: Problem,
    free: Free,
    near: Point | Float[np.ndarray, " unknown"] | None = None,
    tolerance: float = TOLERANCE,
    ceiling: float = np.inf,
    anchor: Point | None = None,
) -> Point:
    """Find the mode, from a nearby point or from given unknowns, and differentiate implicitly.

    A mode that is off by `tolerance` leaves an error of that order in the gradient, and of its square in the value.
    A value above `ceiling` is of no use to the caller, and gets no gradient.

    With an `anchor`, from which `near` descends, the value is lagged: the dense terms keep the Hessians that they
    have there, and a linear term stands for the change. That takes half the time, and is exact to first order.
    """
    joint = Joint(problem, np.asarray(problem.table.expand(free)))
    if isinstance(near, Point):
        # At full precision and the same parameters, solving the band again removes any rounding error.
        if tolerance > TOLERANCE or not np.array_equal(free, near.free):
            joint.share_elimination(near.joint)
        if problem.band and problem.band.quadratic:
            mode = expanded(joint, near.mode, condense(joint, near.mode, tolerance, lagged=anchor is not None)[1])
        else:
            mode = follow_mode(joint, near.mode, tolerance)
    else:
        mode = find_mode(joint, problem.start if near is None else near)
    unknowns = np.asarray(mode.unknowns)
    border = unknowns[problem.cells :]
    if not mode.found:
        covariance, missing = np.full((border.size,) * 2, np.nan), np.full(unknowns.size, np.nan)
        return Point(free, np.nan, np.full(free.size, np.nan), joint, mode, covariance, missing, missing)

    covariance = mode.system.covariance()
    value = mode.slope.value + mode.system.logdet / 2 + problem.constant
    value += anchor.drift @ (free - anchor.free) if anchor else 0.0
    states, variances = border, np.diagonal(covariance)
    pull, slopes = np.array(mode.slope.unknowns), list(mode.slope.parameters)
    if problem.band:
        assert mode.system.elimination
        own = covariance[: problem.band.border, : problem.band.border]
        spread = _band.spread(problem.band.term, joint.band_point(unknowns), mode.system.elimination, own)
        value += spread.offset
        slopes[0] = spread.slope[0]
        if not problem.band.quadratic:
            slopes[0] = slopes[0] + mode.slope.parameters[0]
            pull += joint.place(*spread.slope[1:])
        states, variances = np.append(spread.states, states), np.append(spread.variances, variances)
    if value > ceiling:
        return Point(free, float(value), np.full(free.size, np.nan), joint, mode, covariance, states, variances)

    further: tuple = ()
    if not (problem.quadratic or anchor):
        further, shift = _through_hessians(joint, mode, covariance, pull)
        value += shift @ mode.slope.unknowns
    gradient = problem.table.collect(joint.collect(slopes, *further)) + (anchor.drift if anchor else 0.0)
    return Point(free, float(value), gradient, joint, mode, covariance, states, variances, further)


@np.errstate(all="ignore")
def beside_band(near: Point, free: Free) -> tuple[Free, Unknowns]:
    """The gradient and the mode after a small move of parameters that a quadratic band does not read.

    The band's own part of the gradient is left out, and with it all work on the band's cells.
    """
    problem = near.joint.problem
    joint = Joint(problem, np.asarray(problem.table.expand(free)))
    joint.share_elimination(near.joint)
    condensed, mode = condense(joint, near.mode, TOLERANCE, lagged=False)
    further, _ = _through_hessians(condensed, mode, mode.system.covariance(), mode.slope.unknowns)
    gradient = problem.table.collect(condensed.collect(mode.slope.parameters[1:], *further))
    whole = expanded(joint, near.mode, mode)
    return gradient if whole.found else gradient * np.nan, whole.unknowns


def traced_marginal(problem: Problem, values: Float[Array, " element"]) -> Float[Array, ""]:
    """The same marginal likelihood as a JAX function, differentiable to any order. NaN without a mode."""
    held = Joint(problem, jax.lax.stop_gradient(values), TRACED)
    mode = find_mode(held, jnp.asarray(problem.start))
    joint = Joint(problem, values, TRACED)
    unknowns = jnp.asarray(mode.unknowns)
    if unknowns.size:
        at_mode = held.system(unknowns)
        unknowns = jax.lax.custom_root(
            lambda unknowns: joint.slope(unknowns).unknowns,
            unknowns,
            solve=lambda _, found: found,
            tangent_solve=lambda product, right: jax.lax.custom_linear_solve(
                product, right, lambda _, column: at_mode.solve(column), symmetric=True
            ),
        )
    value = joint.slope(unknowns).value + joint.system(unknowns).logdet / 2 + problem.constant
    if problem.band:
        band, (parameters, cells, _) = problem.band.term.band, joint.band_point(unknowns)
        value += band.offset(band.prepare(parameters), cells)
    return value * jnp.where(mode.found, 1.0, jnp.nan)
