"""A running guess at the Hessian, and the steps within bounds that follow from it."""

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float, Int
from scipy.linalg import blas

from ..marginal._structure import Trial
from ..terms._parameter_table import Free, Table
from ._preconditioner import Matrix

_UPDATES = 50  # of an inverse, before it is computed afresh to clear its rounding errors

_LEVEL = 1e-5  # the gradient at which a search ends


def bounds(table: Table) -> tuple[Free, Free]:
    return table.lower[table.free], table.upper[table.free]


def at_bound(point: Trial) -> Bool[np.ndarray, " free"]:
    """The parameters that rest on a bound and would go further, or that nothing draws away from it."""
    table = point.problem.table
    (lower, upper), slope = bounds(table), point.gradient * table.unit[table.free]
    return ((point.free <= lower) & (slope >= -_LEVEL)) | ((point.free >= upper) & (slope <= _LEVEL))


def free_gradient(point: Trial) -> Free:
    """The gradient, without the parts that bounds absorb."""
    return np.where(at_bound(point), 0.0, point.gradient)


def scaled_gradient(point: Trial) -> Free:
    """The size of that gradient, for a change of one unit in each parameter."""
    table = point.problem.table
    return np.abs(free_gradient(point)) * table.unit[table.free]


def _times(lower: Matrix, vector: Free) -> Free:
    return blas.dsymv(1.0, lower, vector, lower=True)


def _add_symmetric(lower: Matrix, one: Free, other: Free) -> None:
    """Add the outer product and its transpose, in place."""
    blas.dsyr2(1.0, one, other, lower=True, a=lower, overwrite_a=True)


class QuasiNewton:
    """BFGS, with Powell's damping to keep the matrix positive definite. Its inverse spares a factorisation.

    Only the lower triangles are kept up to date.
    """

    def __init__(self, matrix: Matrix) -> None:
        self._lower = np.array(matrix, order="F")
        self._inverse, self._updates_left = self._lower, 0

    @property
    def matrix(self) -> Matrix:
        return np.tril(self._lower) + np.tril(self._lower, -1).T

    @property
    def diagonal(self) -> Free:
        return self._lower.diagonal()

    def newton(self, gradient: Free) -> Free:
        """The step to the minimum of the quadratic. LinAlgError if it has none."""
        if self._updates_left:
            step = -_times(self._inverse, gradient)
            if step @ gradient < 0:
                return step
        factor = scipy.linalg.cho_factor(self._lower, lower=True, check_finite=False)
        self._inverse, self._updates_left = scipy.linalg.lapack.dpotri(factor[0], lower=True)[0], _UPDATES
        return -scipy.linalg.cho_solve(factor, gradient, check_finite=False)

    def shifted(self, gradient: Free, shift: Free, step: Free, moving: Bool[np.ndarray, " free"]) -> Free:
        """The same for the `moving` parameters, with `shift` added to the diagonal and the others held at `step`."""
        own = self._lower.copy(order="F") if moving.all() else np.asfortranarray(self._lower[np.ix_(moving, moving)])
        np.fill_diagonal(own, own.diagonal() + shift[moving])
        factor = scipy.linalg.cho_factor(own, lower=True, overwrite_a=True, check_finite=False)
        slope = gradient + _times(self._lower, np.where(moving, 0.0, step))
        return -scipy.linalg.cho_solve(factor, slope[moving], check_finite=False)

    def profiled(self, slots: Int[np.ndarray, " slot"]) -> Float[np.ndarray, "slot slot"]:
        """The curvature in some parameters, when the others follow them. Zeros while there is no inverse."""
        inverse = self._inverse[np.ix_(slots, slots)]
        return np.linalg.pinv(inverse, hermitian=True) if self._updates_left and slots.size else np.zeros(inverse.shape)

    def stiffen(self, factor: float) -> None:
        self._lower, self._inverse = self._lower * factor, self._inverse / factor

    def update(self, step: Free, change: Free) -> None:
        """Learn from the change in the gradient over a step."""
        expected = _times(self._lower, step)
        believed, seen = step @ expected, step @ change
        if not believed > 0:
            return
        if seen < 0.1 * believed:
            weight = 0.9 * believed / (believed - seen)
            change, seen = weight * change + (1 - weight) * expected, 0.1 * believed
        gained, lost = change / np.sqrt(2 * seen), expected / np.sqrt(2 * believed)
        _add_symmetric(self._lower, gained + lost, gained - lost)
        if self._updates_left:
            implied = _times(self._inverse, change) / seen
            _add_symmetric(self._inverse, step, (change @ implied + 1) / (2 * seen) * step - implied)
            self._updates_left -= 1


def propose(point: Trial, model: QuasiNewton, radius: float, slack: float = 1.0) -> tuple[Free, bool]:
    """A step within the bounds, and whether it had to be held to `radius` times each parameter's size.

    One that is up to `slack` times too long is cut short. A longer one is bent, which takes factorisations.
    """
    lower, upper = bounds(point.problem.table)
    # A bound is often a pole or a saddle, so it is approached in stages and touched only from close by.
    close = 1e-2 / np.sqrt(model.diagonal)
    down, up = (np.where(room < close, room, 0.9 * room) for room in (point.free - lower, upper - point.free))
    size, shift = point.problem.table.size(point.free), 0.0
    while np.isfinite(shift) and np.isfinite(model.diagonal).all():
        step, moving = np.zeros(size.size), ~at_bound(point)
        try:
            if (
                not shift
                and moving.all()
                and ((-down <= (whole := model.newton(point.gradient))) & (whole <= up)).all()
            ):
                step, moving = whole, ~moving
            while moving.any():
                step[moving] = model.shifted(point.gradient, shift / size**2, step, moving)
                outside = (step < -down) | (step > up)
                step, moving = np.clip(step, -down, up), moving & ~outside & outside.any()
        except np.linalg.LinAlgError:
            step = np.full(size.size, np.inf)
        excess = np.max(np.abs(step) / size) / radius
        if excess <= slack and (step @ point.gradient < 0 or not step.any() or shift > 1e30):
            return step / max(excess, 1.0), shift > 0 or excess > 1
        # The first shift is about the least that could matter, judged by the curvature along the step.
        along = -step @ point.gradient / np.sum((step / size) ** 2) if np.isfinite(excess) else 0.0
        shift = max(3 * shift, along * min(excess - 1, 10), 1e-8)
    return np.zeros(size.size), True  # the curvature has overflowed, as beside a pole of the likelihood
