"""A first look at a dense term's Hessian, which all variants of a model share, whatever their data."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
import scipy.sparse
from jaxtyping import PyTree

from ...compiler._tracing import outside_traces
from ..terms._parameter_table import Table, Vector
from ..terms._pattern import Pattern
from ..terms._problem import DenseTerm
from ._term_at_parameters import HostTerm


def _off_special_values(values: Vector) -> Vector:
    """A zero, or two equal values, could hide an entry of the Hessian."""
    return values + 0.01 * np.cos(np.arange(values.size)) * np.where(values == 0, 1.0, np.minimum(np.abs(values), 1.0))


@dataclasses.dataclass(frozen=True, eq=False)
class Probe:
    """Called with data, it gives the term, with the pattern that its own `data` show near the starting values."""

    term: Callable[[PyTree], DenseTerm]
    table: Table
    start: Vector
    data: PyTree = None

    def __call__(self, data: PyTree) -> DenseTerm:
        return dataclasses.replace(self.term(data), pattern=lambda: self.pattern)

    @functools.cached_property
    def _times(self) -> Callable:
        table, term, point = self.table, self.term(self.data), _off_special_values(self.start)
        free = np.clip(_off_special_values(table.start[table.free]), table.lower[table.free], table.upper[table.free])
        at = HostTerm(term, table.expand(free))
        if not np.isfinite(at.slope(point).inputs).all():
            at, point = HostTerm(term, table.start), self.start
        return functools.partial(at.products, point)

    @functools.cached_property
    def pattern(self) -> Pattern | None:
        with outside_traces():
            return Pattern.probed(self._times, self.start.size)

    def lower_triangle(self) -> scipy.sparse.coo_array:
        pattern = self.pattern or Pattern.full(self.start.size)
        with outside_traces():
            entries = self._times(pattern.seeds(np.ones(self.start.size))).ravel()[pattern.places]
        places = np.maximum(pattern.rows, pattern.columns), np.minimum(pattern.rows, pattern.columns)
        return scipy.sparse.coo_array((entries, places), shape=(self.start.size,) * 2)
