"""Means of derived quantities over the random effects, by the epsilon method (Thorson and Kristensen 2016).

Add epsilon times a quantity g to the joint log-likelihood. The derivative of the log of its Laplace integral at 0 is
g + tr(covariance g'') / 2 + g' shift, where the shift comes from the third derivatives. One shift serves every g.
"""

import numpy as np
from jaxtyping import Float

from ..marginal._joint import Joint
from ..marginal._mode import Mode
from ..marginal._structure import Point, Structure
from ..terms import _dense

_STEP = 0.01  # in standard deviations, for second differences


def half_logdet(structure: Structure, joint: Joint, mode: Mode) -> tuple[float, Float[np.ndarray, " unknown"]]:
    """What the Laplace approximation adds to the joint nll here, and the mean of the unknowns less their mode."""
    problem, covariance = joint.problem, mode.system.covariance()
    inverse = structure.inverse(joint, mode, covariance)
    slope = np.array(inverse.of_unknowns) - np.asarray(mode.slope.unknowns)
    for place, at in enumerate(joint.dense):
        if at.term.inputs.size:
            slope[problem.cells + at.term.inputs] += structure.logdet_slope(joint, mode, covariance, place)[1]
    return float(mode.system.logdet / 2 + problem.constant + inverse.offset), -np.asarray(mode.system.solve(slope))


@np.errstate(all="ignore")
def epsilon_means(point: Point) -> dict[str, Float[np.ndarray, "..."]]:
    """At the point's parameters."""
    problem, report = point.problem, point.problem.report
    assert report
    places = problem.cells + report.inputs
    parameters, inputs = np.tile(report.parameters(point.joint.values), (2, 1)), point.unknowns[places]

    def pair(move: Float[np.ndarray, " input"]) -> Float[np.ndarray, "2 value"]:
        return np.asarray(_dense.report_pair(report.code, parameters, inputs + np.outer([_STEP, -_STEP], move)))

    centre = pair(np.zeros(inputs.size))[0]
    if not inputs.size:
        return report.code.split(centre)
    shift = half_logdet(point.structure, point.joint, point.mode)[1][places]
    means, units = centre + np.subtract(*pair(shift)) / (2 * _STEP), problem.units[places]
    covariance = np.array(
        [point.mode.system.solve(1.0 * (np.arange(problem.start.size) == at))[places] for at in places]
    )
    variances, vectors = np.linalg.eigh(covariance / np.outer(units, units))
    for move in (units[:, None] * vectors * np.sqrt(np.maximum(variances, 0.0))).T:
        means += (pair(move) - centre).sum(axis=0) / (2 * _STEP**2)
    return report.code.split(means)
