"""The one place that chooses among the structures that a problem's Hessian can have.

To add one, subclass `Joint` for its algebra and `Structure` for its steps, and name it in `structure_of`.
"""

import numpy as np
from jaxtyping import Float

from ..._limits import MOST_DENSE
from ..terms._parameter_table import Free, Vector
from ..terms._problem import Problem
from ._banded_structures import Banded, GaussianWithBorder, LinearGaussian, LinksOnly
from ._joint import Joint
from ._mode import TOLERANCE
from ._sparse_layout import layout_of, too_dense
from ._sparse_structure import Sparse, SparseWithBand
from ._structure import Point, Structure


def structure_of(problem: Problem) -> Structure:
    if layout_of(problem):
        return SparseWithBand(problem) if problem.band else Sparse(problem)
    if problem.border_start.size > MOST_DENSE:
        raise too_dense(problem.border_start.size)
    if problem.band is None:
        return Structure(problem)
    if not problem.band.term.band.quadratic:
        return Banded(problem)
    inputs = np.concatenate([np.zeros(0, dtype=int), *(term.inputs for term in problem.dense)])
    if not inputs.size:
        return LinearGaussian(problem)
    links_only = not problem.standard.size and np.isin(inputs, problem.copies).all()
    return LinksOnly(problem) if links_only else GaussianWithBorder(problem)


def evaluate(
    problem: Problem,
    free: Free,
    near: Point | Float[np.ndarray, " unknown"] | None = None,
    tolerance: float = TOLERANCE,
    ceiling: float = np.inf,
) -> Point:
    """`Structure.evaluate`, for a first point. Later ones come from its `structure`."""
    return structure_of(problem).evaluate(free, near, tolerance, ceiling)


def joint_of(problem: Problem, values: Vector) -> Joint:
    return structure_of(problem).joint_class(problem, values)
