"""A running guess at the Hessian, and the steps within bounds that follow from it."""

import numpy as np
import scipy.linalg
from jaxtyping import Bool

from ._marginal import Point
from ._preconditioner import Matrix
from ._table import Free, Table

_UPDATES = 20  # of an inverse, before it is computed afresh to clear its rounding errors


def bounds(table: Table) -> tuple[Free, Free]:
    return table.lower[table.free], table.upper[table.free]


def at_bound(point: Point) -> Bool[np.ndarray, " free"]:
    """The parameters that rest on a bound and would go further."""
    lower, upper = bounds(point.joint.problem.table)
    return ((point.free <= lower) & (point.gradient >= 0)) | ((point.free >= upper) & (point.gradient <= 0))


def free_gradient(point: Point) -> Free:
    """The gradient, without the parts that bounds absorb."""
    return np.where(at_bound(point), 0.0, point.gradient)


def _add_products(matrix: Matrix, left: list[Free], right: list[Free]) -> None:
    """Add outer products whose sum is symmetric, in place."""
    scipy.linalg.blas.dgemm(1.0, np.array(left).T, np.array(right), 1.0, matrix.T, overwrite_c=True)


class QuasiNewton:
    """BFGS, with Powell's damping to keep the matrix positive definite. Its inverse spares a factorisation."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = np.array(matrix, order="C")
        self._inverse, self._updates_left = self.matrix, 0

    def newton(self, gradient: Free) -> Free:
        """The step to the minimum of the quadratic. LinAlgError if it has none."""
        if self._updates_left:
            step = -self._inverse @ gradient
            if step @ gradient < 0:
                return step
        factor = scipy.linalg.cho_factor(self.matrix.T, lower=True, check_finite=False)
        half = np.tril(scipy.linalg.lapack.dpotri(factor[0], lower=True)[0])
        self._inverse, self._updates_left = np.ascontiguousarray(half + np.tril(half, -1).T), _UPDATES
        return -scipy.linalg.cho_solve(factor, gradient, check_finite=False)

    def update(self, step: Free, change: Free) -> None:
        """Learn from the change in the gradient over a step."""
        expected = self.matrix @ step
        believed, seen = step @ expected, step @ change
        if not believed > 0:
            return
        if seen < 0.1 * believed:
            weight = 0.9 * believed / (believed - seen)
            change, seen = weight * change + (1 - weight) * expected, 0.1 * believed
        _add_products(self.matrix, [change, expected], [change / seen, -expected / believed])
        if self._updates_left:
            implied = self._inverse @ change / seen
            other = (change @ implied + 1) / (2 * seen) * step - implied
            _add_products(self._inverse, [step, other], [other, step])
            self._updates_left -= 1


def propose(point: Point, model: QuasiNewton, radius: float) -> tuple[Free, bool]:
    """A step within the bounds, and whether it had to be held to `radius` times each parameter's size."""
    lower, upper = bounds(point.joint.problem.table)
    curvature = model.matrix
    # A bound is often a pole or a saddle, so it is approached in stages and touched only from close by.
    close = 1e-2 / np.sqrt(np.diagonal(curvature))
    down, up = (np.where(room < close, room, 0.9 * room) for room in (point.free - lower, upper - point.free))
    size, shift = np.maximum(1, np.abs(point.free)), 0.0
    while True:
        matrix = curvature + np.diag(shift / size**2) if shift else curvature
        step, moving = np.zeros(size.size), ~at_bound(point)
        try:
            if (
                not shift
                and moving.all()
                and ((-down <= (whole := model.newton(point.gradient))) & (whole <= up)).all()
            ):
                step, moving = whole, ~moving
            while moving.any():
                step[moving] = 0.0
                # The transpose is the same matrix, in the order that spares LAPACK a copy.
                own = (matrix if moving.all() else matrix[np.ix_(moving, moving)]).T
                factor = scipy.linalg.cho_factor(own, lower=True, check_finite=False)
                slope = point.gradient + matrix @ step
                step[moving] = -scipy.linalg.cho_solve(factor, slope[moving], check_finite=False)
                outside = (step < -down) | (step > up)
                step, moving = np.clip(step, -down, up), moving & ~outside & outside.any()
        except np.linalg.LinAlgError:
            step = np.full(size.size, np.inf)
        excess = np.max(np.abs(step) / size) / radius
        if excess <= 1 and (step @ point.gradient < 0 or not step.any() or shift > 1e30):
            return step, shift > 0
        # The first shift is about the least that could matter, judged by the curvature along the step.
        along = -step @ point.gradient / np.sum((step / size) ** 2) if np.isfinite(excess) else 0.0
        shift = max(3 * shift, along * min(excess - 1, 10), 1e-8)
