"""Derived quantities, with their standard errors."""

from typing import Any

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
    def slope(of_inputs: Float[np.ndarray, " input"], of_parameters: Any = 0.0) -> Float[np.ndarray, " value"]:
        points = ((parameters + h * of_parameters, unknowns + h * of_inputs) for h in (STEP, -STEP))
        up, down = (_dense.report(report.code, *one) for one in points)
        return np.concatenate([np.zeros(0), *(np.ravel(up[name] - down[name]) for name in values)]) / (2 * STEP)

    ends = np.cumsum([0, *(value.size for value in values.values())])
    variances = point.structure.delta_variances(point, inputs, slope, ends[-1])
    of_parameters = np.vstack([root, np.zeros(root.shape[1])])[report.parameters.index]
    for moves in zip(curvature.response[inputs].T, of_parameters.T, strict=True):
        variances += slope(*moves) ** 2
    errors = dict(zip(values, np.split(np.sqrt(variances), ends[1:]), strict=False))
    derived = {
        name: (value, np.where(np.isfinite(value), errors[name].reshape(value.shape), np.nan)) for name, value in values.items()
    }
    return derived, agree(_dense.report(report.code, parameters, unknowns), values)
