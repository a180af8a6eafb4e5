"""The Laplace approximation to the marginal likelihood, and its exact gradient."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from . import _band, _dense
from ._backends import HOST, TRACED
from ._condensed import Condensed
from ._joint import Joint, System, Unknowns
from ._mode import TOLERANCE, Mode, find_mode, follow_mode
from ._problem import Problem
from ._table import Free

Covariance = Float[np.ndarray, "border border"]


@dataclasses.dataclass(frozen=True)
class Trial:
    """The marginal likelihood, or a stand-in for it, at one value of the estimated parameters. NaN without a mode."""

    free: Free
    value: float
    gradient: Free
    joint: Joint
    unknowns: Unknowns

    @property
    def problem(self) -> Problem:
        return self.joint.problem

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())


@dataclasses.dataclass(frozen=True)
class Point(Trial):
    """The marginal likelihood itself."""

    mode: Mode
    covariance: Covariance  # given the parameters
    states: Float[np.ndarray, " state"]  # the band's states, flattened, then the border
    variances: Float[np.ndarray, " state"]  # given the parameters
    through_hessians: Free | float = 0.0  # the part of the gradient that comes from changes in the dense Hessians
    shortfall: float = 0.0  # the part of the value that makes up for the mode's error


def _root(covariance: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
    """A matrix whose product with its transpose is the covariance, even if a variance is at zero."""
    root, failed = scipy.linalg.lapack.dpotrf(covariance, lower=True)
    if failed:
        values, vectors = np.linalg.eigh(np.nan_to_num(covariance, posinf=0.0, neginf=0.0))
        root = vectors * np.sqrt(np.maximum(values, 0.0)) * np.where(np.isfinite(covariance).all(), 1.0, np.nan)
    return root


def _through_hessians(joint: Joint, mode: Mode, covariance: Covariance, pull: Unknowns) -> tuple[Free, Unknowns]:
    """The part of the gradient that comes from changes in the Hessian, and the direction of the mode's part.

    `pull` is the gradient in the unknowns so far, to which the dense terms add that of their log-determinant.
    """
    problem, direct = joint.problem, []
    for held in joint.dense:
        term, slope = held.term, held.term.no_extra
        if term.inputs.size:
            places, root = problem.cells + term.inputs, _root(covariance[np.ix_(term.inputs, term.inputs)])
            slope, of_inputs = _dense.logdet_slope(*held.point(mode.unknowns[places]), root)
            pull = HOST.add_at(pull, places, of_inputs)
        direct.append(slope)
    # The mode moves with the parameters, and the log-determinant with the mode: one more solve covers it.
    shift = -mode.system.solve(pull)
    parts = joint.curvature_along(mode.unknowns, shift)[0]
    for place, held in enumerate(joint.dense, -len(direct)):  # from the end, as a band may come first
        inputs, own = mode.unknowns[problem.cells + held.term.inputs], mode.slope.parameters[place]
        parts[place] = (held.slope(inputs, direct[place] + parts[place]).parameters if inputs.size else own) - own
    return problem.collect(parts), shift


@np.errstate(all="ignore")  # overflow on a trial step is an answer, not an accident
def evaluate(
    problem: Problem,
    free: Free,
    near: Point | Float[np.ndarray, " unknown"] | None = None,
    tolerance: float = TOLERANCE,
    ceiling: float = np.inf,
) -> Point:
    """Find the mode, from a nearby point or from given unknowns, and differentiate implicitly.

    A mode that is off by `tolerance` leaves an error of that order in the gradient, and of its square in the value.
    A value above `ceiling` is of no use to the caller, and gets no gradient.
    """
    joint = Joint(problem, np.asarray(problem.table.expand(free)))
    if not isinstance(near, Point):
        start = problem.start if near is None else near
        mode = find_mode(joint, start) if tolerance == TOLERANCE else mode_near(joint, start, None, tolerance)
        return at_mode(free, joint, mode, ceiling)
    # At full precision and the same parameters, solving the band again removes any rounding error.
    if tolerance > TOLERANCE or not np.array_equal(free, near.free):
        joint.share_elimination(near.joint)
    return at_mode(free, joint, mode_near(joint, near.unknowns, near.mode.system, tolerance), ceiling)


def mode_near(joint: Joint, start: Unknowns, stale: System | None, tolerance: float) -> Mode:
    """`follow_mode`, over the border alone where the band is quadratic."""
    problem = joint.problem
    if not (problem.band and problem.band.quadratic):
        return follow_mode(joint, start, stale, tolerance)
    border = Condensed(joint, start)
    return border.expanded(follow_mode(border, start[problem.cells :], stale, tolerance))


def at_mode(free: Free, joint: Joint, mode: Mode, ceiling: float = np.inf) -> Point:
    """The value and the gradient, once the search for the mode has ended."""
    problem = joint.problem
    unknowns = np.asarray(mode.unknowns)
    border = unknowns[problem.cells :]
    if not mode.found:
        covariance, missing = np.full((border.size,) * 2, np.nan), np.full(unknowns.size, np.nan)
        return Point(free, np.nan, np.full(free.size, np.nan), joint, unknowns, mode, covariance, missing, missing)

    covariance = mode.system.covariance()
    value = mode.slope.value + mode.system.logdet / 2 + problem.constant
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
    found = joint, unknowns, mode, covariance, states, variances
    if value > ceiling:
        return Point(free, float(value), np.full(free.size, np.nan), *found)
    if problem.quadratic:
        return Point(free, float(value), problem.collect(slopes), *found)
    further, shift = _through_hessians(joint, mode, covariance, pull)
    gradient, shortfall = problem.collect(slopes) + further, shift @ mode.slope.unknowns
    return Point(free, float(value + shortfall), gradient, *found, further, shortfall)


@np.errstate(all="ignore")
def beside_band(near: Point, free: Free) -> tuple[Free, Unknowns]:
    """The gradient and the mode after a small move of parameters that a quadratic band does not read.

    The band's own part of the gradient is left out, and with it all work on the band's cells.
    """
    problem = near.problem
    joint = Joint(problem, np.asarray(problem.table.expand(free)))
    joint.share_elimination(near.joint)
    condensed = Condensed(joint, near.unknowns)
    mode = follow_mode(condensed, near.unknowns[problem.cells :], near.mode.system, TOLERANCE)
    further, _ = _through_hessians(condensed, mode, mode.system.covariance(), mode.slope.unknowns)
    gradient = condensed.problem.collect(mode.slope.parameters[1:]) + further
    whole = condensed.expanded(mode)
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
