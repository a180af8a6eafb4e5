"""Derived quantities, with their standard errors."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ..marginal._structure import Point
from ..terms import _dense
from ._compiler_check import agree
from ._curvature import STEP, Curvature

_STEPS = np.array([[STEP], [-STEP]])


@np.errstate(all="ignore")
def derive(point: Point, root: Float[np.ndarray, "element z"], curvature: Curvature | None) -> tuple[dict, bool]:
    """Derived quantities with their delta-method errors, and whether the compiled values passed the check."""
    problem = point.problem
    report = problem.report
    if report is None:
        return {}, True
    inputs = problem.cells + report.inputs
    parameters, unknowns = report.parameters(point.joint.values), point.unknowns[inputs]
    if curvature is None or not (np.isfinite(root).all() and np.isfinite(curvature.response).all()):
        values = report.code.plainly(parameters, unknowns)
        return {name: (value, np.full(value.shape, np.nan)) for name, value in values.items()}, True

    # Central differences along each independent source of error. Unlike reverse-mode derivatives they keep the
    # quantities apart, so that one that is not finite spoils no other, and they need only the smallest program.
    def pair(of_inputs: Any, of_parameters: Any) -> Float[np.ndarray, "2 value"]:
        return _dense.report_pair(report.code, parameters + _STEPS * of_parameters, unknowns + _STEPS * of_inputs)

    def slope(of_inputs: Float[np.ndarray, " input"], of_parameters: Any = 0.0) -> Float[np.ndarray, " value"]:
        return np.subtract(*pair(of_inputs, of_parameters)) / (2 * STEP)

    def alike(compiled: Any, plain: Any) -> bool:
        return agree(*(list(report.code.split(both[0]).values()) for both in (compiled, plain)))

    sound = _dense.report_pair.passes(alike, report.code, np.tile(parameters, (2, 1)), np.tile(unknowns, (2, 1)))
    values = report.code.split(np.array(pair(0.0, 0.0)[0])) if sound else report.code.plainly(parameters, unknowns)
    ends = np.cumsum([0, *(value.size for value in values.values())])
    variances = point.structure.delta_variances(point, inputs, slope, ends[-1])
    for moves in zip(curvature.response[inputs].T, report.parameters.along(point.joint.values, root.T), strict=True):
        variances += slope(*moves) ** 2
    errors = dict(zip(values, np.split(np.sqrt(variances), ends[1:]), strict=False))
    derived = {
        name: (value, np.where(np.isfinite(value), errors[name].reshape(value.shape), np.nan))
        for name, value in values.items()
    }
    return derived, sound
