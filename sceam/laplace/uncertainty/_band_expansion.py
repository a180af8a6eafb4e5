"""A Gaussian band's share of the marginal likelihood's Hessian, for all its parameters at once.

An arrow touches one entry of the band at each time, so the entries' derivatives form a sparse matrix, which a few
differences give. One pass through the inverse then replaces a factorisation for each parameter.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float

from ...linalg._sparsity import Places, sparse_matrix
from ...linalg._trace_products import trace_products
from ..marginal._banded_joint import BandedJoint
from ..marginal._joint import Unknowns
from ..marginal._sparse_layout import band_entries
from ..marginal._structure import Point
from ..terms import _band

Move = Float[np.ndarray, " slot"]
Steps = Float[np.ndarray, "free step"]
InverseRoot = Float[np.ndarray, "input input"]

_STEP = 1e-5  # of a parameter's size
_PAIR = 10  # the work for a pair of entries, where a gradient's is the cube of a block's size for each block


class BandExpansion(NamedTuple):
    """With the unknowns where they are. S is the inverse Hessian, and dH what a step does to the band."""

    curvature: Float[np.ndarray, "step step"]
    cross: Float[np.ndarray, "step unknown"]  # the change in the gradient in the unknowns
    bend: Float[np.ndarray, "step unknown"]  # dH times the shift
    passed: Float[np.ndarray, "step pair"]  # S dH S among the dense terms' inputs, between their inverse roots
    states: Float[np.ndarray, "state step"]


def _jacobian(function: Callable[[Move], np.ndarray], height: int, sizes: Move) -> scipy.sparse.csc_array:
    def times(moves: Float[np.ndarray, "slot seed"]) -> Float[np.ndarray, "row seed"]:
        return np.column_stack([function(_STEP * move) - function(-_STEP * move) for move in moves.T]) / (2 * _STEP)

    return sparse_matrix(times, height, sizes)


def _of_logdet(point: Point, inputs: Places, inverse_root: InverseRoot) -> tuple[np.ndarray, np.ndarray] | None:
    """The curvature of the offset and half the log-determinant in the `band_slots`, and what each of them passes."""
    problem, joint, system = point.problem, point.joint, point.mode.system
    assert isinstance(joint, BandedJoint)
    slots, (parameters, *unknowns) = problem.band_slots, joint.band_point(point.unknowns)
    owners, sizes = problem.slots(joint.band.parameters), problem.table.size(point.free)[slots]

    def moved(move: Move) -> tuple:
        return parameters + np.bincount(slots, move, point.free.size + 1)[owners], *unknowns

    def numbers(move: Move) -> Float[np.ndarray, " number"]:
        return np.concatenate([part.ravel() for part in _band.hessian(joint.band.term, *moved(move))])

    rows, columns, listed = band_entries(problem)
    nudge = 1e-3 * sizes * np.random.default_rng(0).uniform(0.5, 1.0, sizes.size)
    moving = np.flatnonzero((numbers(nudge) != numbers(0 * nudge))[listed])
    if _PAIR * moving.size**2 > slots.size * joint.band.start.size * joint.band.start.shape[1] ** 2:
        return None
    moving = moving[np.argsort(rows[moving], kind="stable")]
    rows, columns, places = rows[moving], columns[moving], np.flatnonzero(listed)[moving]
    shares = np.where(rows == columns, 0.5, 1.0)
    halves = scipy.sparse.csc_array(_jacobian(lambda move: numbers(move)[places], places.size, sizes) * shares[:, None])
    traces, inverse = trace_products(system.solve_many, point.unknowns.size, rows, columns, halves.tocsr())
    weights = np.bincount(places, shares * inverse, listed.size)

    def slope(move: Move) -> Move:
        of_parameters = _band.weighted_slope(joint.band.term, moved(move), weights)[1][0]
        return np.bincount(owners + 1, of_parameters, point.free.size + 1)[1 + slots]

    right = np.zeros((point.unknowns.size, inputs.size))
    right[inputs] = inverse_root
    through, passed = system.solve_many(right), np.zeros((slots.size, inputs.size**2))
    for slot, own in enumerate(map(slice, halves.indptr, halves.indptr[1:])):
        half = (through[rows[halves.indices[own]]].T * halves.data[own]) @ through[columns[halves.indices[own]]]
        passed[slot] = (half + half.T).ravel()
    return _jacobian(slope, slots.size, sizes).toarray() - traces / 2, passed


def band_expansion(
    point: Point, steps: Steps, shift: Unknowns, inputs: Places, inverse_root: InverseRoot
) -> BandExpansion | None:
    """None if the band's parameters touch too many of its entries, as under a constant variance."""
    joint, table, own = point.joint, point.problem.table, steps[point.problem.band_slots]
    assert isinstance(joint, BandedJoint)
    if (of_logdet := _of_logdet(point, inputs, inverse_root)) is None:
        return None
    direct, cross = joint.band_curvature(point.unknowns)
    beside = joint.band_curvature(point.unknowns + _STEP * shift)
    curvature = own.T @ (direct + (beside[0] - direct) / _STEP + of_logdet[0]) @ own
    states, still = np.zeros((shift.size, steps.shape[1])), np.zeros(shift.size)
    for column in np.flatnonzero(own.any(axis=0)):
        states[:, column] = joint.states_along(point.unknowns, np.append(steps[:, column], 0.0)[table.slot], still)[1]
    return BandExpansion(curvature, own.T @ cross, own.T @ (beside[1] - cross) / _STEP, own.T @ of_logdet[1], states)
