"""The Hessian of the marginal likelihood from the mode and the inverse Hessian S of one point.

Half the log-determinant, to second order in a change dH, is tr(S dH) / 2 - tr(S dH S dH) / 4. The first part is a
sum over the terms, with S kept as it is, and its gradient is differenced along the tangent of the mode. The second
follows from the changes in H that the same calls give. So no step needs a search for the mode or a factorisation,
and a term is only called for the steps that move it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..marginal._structure import Point
from ..marginal._term_at_parameters import HostTerm
from ._band_expansion import Steps, band_expansion

Inputs = Float[np.ndarray, " input"]
Root = Float[np.ndarray, "input direction"]

_SHORTER = 0.1  # than a step between exact gradients, since no search for the mode leaves an error to be divided by it
_MOST_NUMBERS = 20_000_000  # that are kept for all steps together


class Block(NamedTuple):
    curvature: Float[np.ndarray, "step step"]
    states: Float[np.ndarray, "state step"]  # how far each step moves their mode


def _roots(covariance: Float[np.ndarray, "input input"], units: Inputs) -> tuple[Root, Root]:
    """A root, and the transpose of its inverse. Orthogonal columns can be undone without loss, however short."""
    scale = np.sqrt(np.maximum(np.diagonal(covariance), 1e-60 * units**2))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    lengths = np.sqrt(np.maximum(values, 1e-30))
    return scale[:, None] * vectors * lengths, vectors / lengths / scale[:, None]


def _logdet_slope(at: HostTerm, inputs: Inputs, root: Root, shift: Inputs) -> tuple[np.ndarray, Inputs, Root]:
    """The gradient of a term's share of tr(S H) / 2, in what it prepares and in its inputs, and H between the roots.

    The mode's path bends, which moves the log-determinant as much as the term's slope along `shift` does.
    """
    if not inputs.size:
        return at.term.no_extra, inputs, np.zeros((root.shape[1],) * 2)
    of_prepared, of_inputs, products = at.logdet_slope(inputs, root, shift)
    return of_prepared, of_inputs, root.T @ products


def expansion(point: Point, steps: Steps, progress: Callable[[int], None]) -> Block | None:
    """The Hessian between steps in `cheap` parameters. None where that would be no saving, or is not finite."""
    problem, unknowns, system, count = point.problem, point.unknowns, point.mode.system, steps.shape[1]
    read = np.unique(np.concatenate([np.zeros(0, dtype=int), *(term.inputs for term in problem.dense)]))
    if count * (read.size**2 + sum(term.no_extra.size for term in problem.dense)) > _MOST_NUMBERS:
        return None
    root, inverse_root = _roots(point.covariance[np.ix_(read, read)], problem.units[problem.cells + read])
    terms = [(at, problem.cells + at.term.inputs, root[read.searchsorted(at.term.inputs)]) for at in point.joint.dense]
    of_unknowns = np.zeros(unknowns.size)
    for at, places, rows in terms:
        of_unknowns[places] += _logdet_slope(at, unknowns[places], rows, np.zeros(places.size))[1]
    shift = -system.solve(of_unknowns)

    def own_steps(at: HostTerm) -> Float[np.ndarray, "parameter step"]:
        return np.vstack([steps, np.zeros(count)])[problem.slots(at.term.parameters)]

    # First the parameters move alone, which tells where the mode goes.
    curvature, cross, of_band = np.zeros((count, count)), np.zeros((count, unknowns.size)), None
    if steps[problem.band_slots].any():
        if (of_band := band_expansion(point, steps, shift, problem.cells + read, inverse_root)) is None:
            return None
        curvature, cross = of_band.curvature, of_band.cross
    values = [problem.table.expand(point.free + _SHORTER * step) for step in steps.T]
    moved = [[HostTerm(term, one) for one in values] for term in problem.dense]
    starts = [_logdet_slope(at, unknowns[places], rows, shift[places]) for at, places, rows in terms]
    for (at, places, _), others, (extra, *_) in zip(terms, moved, starts, strict=True):
        slopes = [one.slope(unknowns[places], extra)[1:] for one in (at, *others)]
        of_parameters, of_inputs = ((np.array(part[1:]) - part[0]) / _SHORTER for part in zip(*slopes, strict=True))
        curvature += of_parameters @ own_steps(at)
        cross[:, places] += of_inputs
    moves = -system.solve_many(cross.T)
    curvature += cross @ moves

    # Then the mode moves with them.
    of_hessian = np.zeros((count, read.size**2))
    for (at, places, rows), others, start in zip(terms, moved, starts, strict=True):
        if not places.size:
            continue
        of_parameters, of_inputs = np.zeros((count, at.parameters.size)), np.zeros((count, places.size))
        still = at.slope(unknowns[places]).parameters
        for row, (one, move) in enumerate(zip(others, moves[places].T, strict=True)):
            progress(row)
            end = _logdet_slope(one, unknowns[places] + _SHORTER * move, rows, shift[places])
            of_prepared, of_inputs[row], of_products = (
                (now - was) / _SHORTER for now, was in zip(end, start, strict=True)
            )
            of_parameters[row] = at.slope(unknowns[places], of_prepared).parameters - still
            of_hessian[row] += of_products.ravel()
        curvature += of_parameters @ own_steps(at) + of_inputs @ moves[places]
    curvature -= of_hessian @ of_hessian.T / 2

    states = point.joint.scales(unknowns)[:, None] * moves
    if of_band:
        curvature += 2 * of_band.bend @ moves - of_band.passed @ of_hessian.T
        states += of_band.states
    return Block((curvature + curvature.T) / 2, states) if np.isfinite(curvature).all() else None
