"""A Gaussian band's share of the log-determinant's Hessian, for all its parameters at once.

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
from ..marginal._sparse_layout import band_entries
from ..marginal._structure import Point
from ..terms import _band

Move = Float[np.ndarray, " slot"]

_STEP = 1e-5  # of a parameter's size
_PAIR = 10  # the work for a pair of entries, where a gradient's is the cube of a block's size for each block


class BandExpansion(NamedTuple):
    curvature: Float[np.ndarray, "slot slot"]  # with the offset's
    passed: Float[np.ndarray, "slot pair"]  # S dH S among the dense terms' inputs, between their inverse roots


def _jacobian(function: Callable[[Move], np.ndarray], height: int, sizes: Move) -> scipy.sparse.csc_array | None:
    def times(moves: Float[np.ndarray, "slot seed"]) -> Float[np.ndarray, "row seed"]:
        return np.column_stack([function(_STEP * move) - function(-_STEP * move) for move in moves.T]) / (2 * _STEP)

    return sparse_matrix(times, height, sizes)


def band_expansion(
    point: Point, inputs: Places, inverse_root: Float[np.ndarray, "input input"]
) -> BandExpansion | None:
    """In the problem's `band_slots`. None if they touch too many entries, as under a constant variance."""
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
    if (slopes := _jacobian(lambda move: numbers(move)[places], places.size, sizes)) is None:
        return None
    shares = np.where(rows == columns, 0.5, 1.0)
    halves = scipy.sparse.csc_array(slopes * shares[:, None])
    traces, inverse = trace_products(system.solve_many, point.unknowns.size, rows, columns, halves.tocsr())
    weights = np.bincount(places, shares * inverse, listed.size)

    def slope(move: Move) -> Move:
        of_parameters = _band.weighted_slope(joint.band.term, moved(move), weights)[1][0]
        return np.bincount(owners + 1, of_parameters, point.free.size + 1)[1 + slots]

    if (direct := _jacobian(slope, slots.size, sizes)) is None:
        return None
    right = np.zeros((point.unknowns.size, inputs.size))
    right[inputs] = inverse_root
    through, passed = system.solve_many(right), np.zeros((slots.size, inputs.size**2))
    for slot, own in enumerate(map(slice, halves.indptr, halves.indptr[1:])):
        half = (through[rows[halves.indices[own]]].T * halves.data[own]) @ through[columns[halves.indices[own]]]
        passed[slot] = (half + half.T).ravel()
    return BandExpansion(direct.toarray() - traces / 2, passed)
