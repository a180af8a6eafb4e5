"""The plan for eliminating a sparse symmetric matrix, a few unknowns at a time.

The front is the unknowns that earlier steps have touched and that are still to come. In a band it is about one
time's worth, and a border stays in it to the end. All steps are padded to one size, so that they make one loop.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Int

from ._sparsity import Places

Steps = Int[np.ndarray, " unknown"]

_WIDTHS = (4, 8, 12, 16, 24, 32, 48, 64)
_LARGE = 100  # a front that is wider takes as many pivots at once, for which LAPACK is called


class Moves(NamedTuple):
    """How a step's unknowns, its pivots and then its front, relate to its neighbours'. The last slot is empty."""

    before: Int[np.ndarray, "step slot"]  # the place of each in the front of the step before
    after: Int[np.ndarray, "step front"]  # the place of each of its front among those of the next step


@dataclasses.dataclass(frozen=True, eq=False)
class Fronts:
    """A step's panel has a column for each of its pivots, and a row for each of those and of its front."""

    steps: Steps  # in which each unknown is a pivot
    pivots: Int[np.ndarray, " unknown"]  # its place among the pivots of all steps
    shape: tuple[int, int, int]  # of the panels
    members: Int[np.ndarray, " member"]  # of the fronts, as step * size + unknown, in order
    moves: Moves

    def places(self, rows: Places, columns: Places) -> Places:
        """Where entries lie in the flattened panels. An entry and its mirror image have one place."""
        _, height, width = self.shape
        swap = self.pivots[rows] < self.pivots[columns]
        rows, columns = np.where(swap, columns, rows), np.where(swap, rows, columns)
        step = self.steps[columns]
        in_front = width + _slots(self.members, step, rows, self.steps.size)
        slot = np.where(self.steps[rows] == step, self.pivots[rows] % width, in_front)
        return (step * height + slot) * width + self.pivots[columns] % width

    @property
    def padding(self) -> Places:
        """The places in the flattened panels of the diagonal entries that stand for no unknown."""
        count, height, width = self.shape
        step, slot = np.divmod(np.setdiff1d(np.arange(count * width), self.pivots), width)
        return (step * height + slot) * width + slot


def _slots(members: Places, steps: Places, unknowns: Places, size: int) -> Places:
    return np.searchsorted(members, steps * size + unknowns) - np.searchsorted(members, steps * size)


def _packed(ranks: Steps, width: int) -> Steps:
    """Steps in the order of the ranks. Unknowns of one rank stay together."""
    steps, step, used = [], 0, 0
    for size in np.bincount(ranks).tolist():
        step, used = (step + 1, size) if used + size > width else (step, used + size)
        steps.append(step)
    return np.array(steps)[ranks]


def _first_touched(pattern: scipy.sparse.csr_array, steps: Steps) -> Steps:
    return np.minimum.reduceat(steps[pattern.indices], pattern.indptr[:-1])


def _widest(pattern: scipy.sparse.csr_array, steps: Steps) -> int:
    entering = np.bincount(_first_touched(pattern, steps), minlength=steps.max() + 1)
    return int(np.cumsum(entering - np.bincount(steps)).max())


def best_steps(pattern: scipy.sparse.csr_array, ranks: Steps) -> tuple[Steps, int, int]:
    """The grouping that needs the least work, with the most pivots in a step and the widest front."""
    least, narrowest = int(np.bincount(ranks).max()), _widest(pattern, ranks)
    options = []
    for width in {max(one, least) for one in (_WIDTHS if narrowest <= _LARGE else (narrowest,))}:
        steps = _packed(ranks, width)
        width, front = int(np.bincount(steps).max()), _widest(pattern, steps)
        work = 3000 + 2 * width**3 + 2 * width * front * (width + front) + 6 * (width + front) ** 2
        options.append(((steps.max() + 1) * work, width, front, steps))
    _, width, front, steps = min(options, key=lambda option: option[:2])
    return steps, width, front


def plan(pattern: scipy.sparse.csr_array, steps: Steps, width: int, front: int) -> Fronts:
    """`pattern` is symmetric and has its diagonal. The other arguments come from `best_steps`."""
    size, count, front = steps.size, int(steps.max()) + 1, front + 1
    order = np.argsort(steps, kind="stable")
    pivots = np.empty(size, dtype=int)
    pivots[order] = steps[order] * width + np.arange(size) - np.searchsorted(steps[order], steps[order])

    first = _first_touched(pattern, steps)
    unknown = np.repeat(np.arange(size), steps - first)
    step = first[unknown] + np.arange(unknown.size) - np.searchsorted(unknown, unknown)
    members = np.sort(step * size + unknown)
    own = _slots(members, step, unknown, size)
    next_slot = np.where(
        steps[unknown] == step + 1, pivots[unknown] % width, width + _slots(members, step + 1, unknown, size)
    )
    before = np.full((count, width + front), front - 1, dtype=np.int32)
    after = np.full((count, front), width + front - 1, dtype=np.int32)
    before[step + 1, next_slot], after[step, own] = own, next_slot
    return Fronts(steps, pivots, (count, width + front, width), members, Moves(before, after))
