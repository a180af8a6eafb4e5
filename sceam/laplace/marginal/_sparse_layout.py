"""Where each term's entries lie in one sparse Hessian of all unknowns, and how that is eliminated."""

import dataclasses
import functools
import weakref

import numpy as np
from jaxtyping import Bool, Float

from ..._errors import InputError
from ..._limits import MOST_DENSE
from ...compiler._tracing import outside_traces
from ...linalg import _fronts
from ...linalg._ordering import ranks
from ...linalg._sparsity import Places, symmetric
from ..terms import _band
from ..terms._pattern import Pattern
from ..terms._problem import Problem

SMALL = 120  # inputs of a term, up to which a dense Hessian is the quicker
_WORTHWHILE = 4  # how many times narrower than the border a front must be


def band_entries(problem: Problem) -> tuple[Places, Places, Bool[np.ndarray, " number"]]:
    """The rows and columns of the band's entries, and which of the numbers in `_band.hessian` they are."""
    if (band := problem.band) is None:
        return np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros(0, dtype=bool)
    with outside_traces():
        parts = _band.hessian(band.term, band.parameters(problem.table.first), band.start, np.zeros(band.border))
    cells, corner = np.arange(problem.cells).reshape(band.start.shape), parts[1].shape[1]
    shared, ties = problem.cells + np.arange(len(parts[3])), problem.cells + problem.multipliers
    pairs = [
        (cells[:, :, None], cells[:, None, :]),
        (cells[:, -corner:, None], np.roll(cells, 1, axis=0)[:, None, :corner]),
        (shared, cells[..., None]),
        (shared[:, None], shared),
        (ties, np.asarray(band.term.links)),
    ]
    rows, columns = np.concatenate([np.reshape(np.broadcast_arrays(*pair), (2, -1)) for pair in pairs], axis=1)
    # Independent groups of variables follow each other, so time starts again within the band.
    times = cells[:, 0] if problem.order is None else problem.order[cells[:, 0]]
    restarts = np.diff(times, prepend=np.inf) <= 0
    listed = rows >= columns
    listed[parts[0].size :][: parts[1].size] = np.repeat(~restarts, corner**2)
    return rows[listed], columns[listed], listed


class Layout:
    """The entries are those of the problem's quadratic form, of its band, and of each dense term in turn.

    Attributes:
        scale: What takes an entry to its value in the panels, which are without units.
        parts: The places in that list of the band's entries, and then of each dense term's.
    """

    def __init__(self, problem: Problem, patterns: tuple[Pattern, ...]) -> None:
        cells, units, self.patterns = problem.cells, problem.units, patterns
        *of_band, self.in_band = band_entries(problem)
        pairs = [
            (
                cells + np.append(problem.standard, problem.copies),
                cells + np.append(problem.standard, problem.multipliers),
            ),
            of_band,
            *(
                (cells + t.inputs[p.rows], cells + t.inputs[p.columns])
                for t, p in zip(problem.dense, patterns, strict=True)
            ),
        ]
        self.rows, self.columns = (np.concatenate(side) for side in zip(*pairs, strict=True))
        ends = np.cumsum([len(pair[0]) for pair in pairs])
        self.parts = list(map(slice, ends, ends[1:]))
        self.constants = np.repeat([1.0, -1.0], [problem.standard.size, problem.copies.size])
        self.shares = np.where(self.rows == self.columns, 0.5, 1.0)  # of an entry in half a trace
        self.scale = self.shares * units[self.rows] * units[self.columns]
        self.seeds = [one.seeds(units[cells + term.inputs]) for term, one in zip(problem.dense, patterns, strict=True)]
        self.units, self.dual = units, problem.dual
        self.keys = np.full(units.size, np.nan) if problem.order is None else problem.order
        self.pattern = symmetric(self.rows, self.columns, units.size)
        self.grouping = _fronts.best_steps(self.pattern, ranks(self.pattern, self.keys, self.dual))
        self.tolerance = 1e-9  # for `Pattern.error`

    @property
    def breadth(self) -> int:
        return sum(self.grouping[1:])

    @functools.cached_property
    def fronts(self) -> _fronts.Fronts:
        if self.breadth * self.units.size > MOST_DENSE**2:
            raise too_dense(self.units.size)
        return _fronts.plan(self.pattern, *self.grouping)

    @functools.cached_property
    def places(self) -> Places:
        """Of the entries, in the flattened panels."""
        return self.fronts.places(self.rows, self.columns)

    @functools.cached_property
    def diagonal(self) -> Places:
        return self.fronts.places(*np.tile(np.arange(self.units.size), (2, 1)))

    @functools.cached_property
    def padding(self) -> Places:
        return self.fronts.padding

    @functools.cached_property
    def unknowns(self) -> Places:
        """Which unknown each pivot is. One that is padding gets the first, whose value it never passes on."""
        result = np.zeros(self.fronts.shape[::2], dtype=int)
        result.flat[self.fronts.pivots] = np.arange(self.units.size)
        return result

    @functools.cached_property
    def signs(self) -> Float[np.ndarray, " step"]:
        """Of each step's determinant, where it has one negative eigenvalue for each of its multipliers."""
        return 1 - 2 * (np.bincount(self.fronts.steps, self.dual) % 2)


def too_dense(size: int) -> InputError:
    return InputError(
        f"{size:,} random effects are past the limit of {MOST_DENSE:,} for a Hessian that is nearly dense. Use fewer, "
        "or write the model in states, each of which depends on a few others."
    )


def _first_layout(problem: Problem) -> Layout | None:
    sizes, needed = [term.inputs.size for term in problem.dense], problem.states.size > 0
    if not needed and max(sizes, default=0) <= SMALL:
        return None
    found = [term.pattern() if needed or term.inputs.size > SMALL else None for term in problem.dense]
    dense = max((size for one, size in zip(found, sizes, strict=True) if one is None), default=0)
    if dense > MOST_DENSE:
        raise too_dense(dense)
    if dense > SMALL and not needed:
        return None
    layout = Layout(problem, tuple(one or Pattern.full(size) for one, size in zip(found, sizes, strict=True)))
    narrow = _WORTHWHILE * max(layout.breadth, *(one.count for one in layout.patterns)) < problem.border_start.size
    return layout if needed or narrow else None


_LAYOUTS: weakref.WeakKeyDictionary[Problem, Layout | None] = weakref.WeakKeyDictionary()


def layout_of(problem: Problem) -> Layout | None:
    """With all the entries that the problem has shown so far. None if it is better taken as dense."""
    if problem not in _LAYOUTS:
        _LAYOUTS[problem] = _first_layout(problem)
    return _LAYOUTS[problem]


def widen(problem: Problem, term: int, seen: Pattern | None, error: float) -> None:
    """Add the entries of a term that were `seen` at a new point. If none is new, the `error` was rounding."""
    layout = _LAYOUTS[problem]
    assert layout
    before = layout.patterns[term]
    if seen is None and before.colours.size > MOST_DENSE:
        raise too_dense(before.colours.size)
    after = before | (seen or Pattern.full(before.colours.size))
    if after.rows.size == before.rows.size:
        layout.tolerance = 10 * error
    else:
        _LAYOUTS[problem] = Layout(problem, (*layout.patterns[:term], after, *layout.patterns[term + 1 :]))


def as_dense(problem: Problem) -> Problem:
    """The same problem, for which no pattern is sought."""
    result = dataclasses.replace(problem)
    _LAYOUTS[result] = None
    return result
