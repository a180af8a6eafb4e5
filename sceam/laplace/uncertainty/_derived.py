"""Derived quantities, with their standard errors."""

import numpy as np
from jaxtyping import Float

from ..marginal._structure import Point
from ..terms import _dense
from ._compiler_check import agree
from ._curvature import STEP, Curvature


@np.errstate(all="ignore")
def derive(point: Point, root: Float[np.ndarray, "element z"], curvature: Curvature | None) -> tuple[dict, bool]:
    """Derived quantities with their delta-method errors, and whether the compiled values passed the check."""
    problem = point.problem
    report = problem.report
    if report is None:
        return {}, True
    inputs = problem.cells + report.inputs
    parameters, unknowns = report.parameters(point.joint.values), point.unknowns[inputs]
    values = report.code.plainly(parameters, unknowns)
    if curvature is None or not (np.isfinite(root).all() and np.isfinite(curvature.response).all()):
        return {name: (value, np.full(value.shape, np.nan)) for name, value in values.items()}, True

    # Central differences along each independent source of error. Unlike reverse-mode derivatives they keep the
    # quantities apart, so that one that is not finite spoils no other, and they need only the smallest program.
    units = problem.units[inputs]
    variances, vectors = np.linalg.eigh(point.covariance[np.ix_(report.inputs, report.inputs)] / np.outer(units, units))
    vectors = units[:, None] * vectors
    of_parameters = np.vstack([root, np.zeros(root.shape[1])])[report.parameters.index]
    moves = [*zip(of_parameters.T, curvature.response[inputs].T, strict=True)]
    moves += [(0.0, column) for column in (vectors * np.sqrt(np.maximum(variances, 0.0))).T]
    squares = {name: np.zeros(value.shape) for name, value in values.items()}
    for one, other in moves:
        up, down = (_dense.report(report.code, parameters + h * one, unknowns + h * other) for h in (STEP, -STEP))
        for name in squares:
            squares[name] = squares[name] + ((up[name] - down[name]) / (2 * STEP)) ** 2
    derived = {
        name: (value, np.where(np.isfinite(value), np.sqrt(squares[name]), np.nan)) for name, value in values.items()
    }
    return derived, agree(_dense.report(report.code, parameters, unknowns), values)
