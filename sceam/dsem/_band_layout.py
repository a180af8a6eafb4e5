"""Where a DSEM's cells and coefficients lie in the engine's problem."""

import dataclasses
import functools

import jax
import numpy as np
from jaxtyping import Float, Int

from .._errors import InputError
from ..compiler._tracing import outside_traces
from ..laplace.terms._band import Linked
from ..laplace.terms._parameter_table import Table
from ..laplace.terms._problem import BandTerm, Gather
from . import _parameters
from ._families import Fixed
from ._observations import Observations, observe
from ._saddle import Saddle
from ._specification import Specification

Cells = Float[np.ndarray, "time variable"]

_MOST_ENTRIES = 2**30  # of the band's diagonal blocks


def gather(slots: list[_parameters.Slot], table: Table) -> Gather:
    """Resolve names to elements of a table."""
    index = [int(table.elements[slot]) if isinstance(slot, str) else -1 for slot in slots]
    return Gather(np.array(index), np.array([0.0 if isinstance(slot, str) else slot for slot in slots]))


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """Independent groups of variables follow each other along the band, which keeps its blocks small."""

    dsem: Specification

    @functools.cached_property
    def _groups(self) -> list[list[str | None]]:
        groups = self.dsem._graph.groups()
        return [[*group, *[None] * (len(groups[0]) - len(group))] for group in groups]

    @functools.cached_property
    def _order(self) -> list[str | None]:
        return [name for group in self._groups for name in group]

    def _arranged(self, cells: Cells) -> Cells:
        """Columns in the band's order, with gaps for the fillers."""
        variables = self.dsem.variables
        padded = np.column_stack([cells, np.full(len(cells), np.nan)])
        return padded[:, [-1 if name is None else variables.index(name) for name in self._order]]

    @functools.cached_property
    def _saddle(self) -> Saddle:
        dsem = self.dsem
        integrated = np.array([[float(f"mu[{name}]" == mean) for name in self._order] for mean in dsem._integrated])
        saddle = Saddle(
            dsem._structure(self._order),
            self.observations(dsem._values),
            integrated.reshape(-1, len(self._order)),
            len(self._groups),
        )
        if saddle.shape[0] * saddle.shape[1] ** 2 > _MOST_ENTRIES:
            raise InputError(
                f"A lag of {saddle.reach} across {len(self._groups[0])} joined variables and {saddle.steps} time steps "
                "needs too much memory. Shorten the longest lag, or use fewer variables."
            )
        return saddle

    def observations(self, values: Cells) -> Observations:
        """The band's observations, for data that may differ from the DSEM's own."""
        families = [Fixed() if name is None else self.dsem._families[name] for name in self._order]
        return observe(families, self._arranged(values), self._arranged(self.dsem._known_sd))

    @functools.cached_property
    def cells(self) -> Int[np.ndarray, "time variable"]:
        """The place of each state among the engine's."""
        saddle = self._saddle
        places = saddle.by_time(np.arange(np.prod(saddle.shape)).reshape(saddle.shape))[0][: saddle.steps]
        return np.asarray(places[:, [self._order.index(name) for name in self.dsem.variables]])

    @property
    def steps(self) -> Int[np.ndarray, " cell"]:
        """The time step, from 0, of each of the band's unknowns."""
        steps = np.zeros(np.prod(self._saddle.shape), dtype=int)
        for places in self._saddle.by_time(np.arange(steps.size).reshape(self._saddle.shape)):
            steps[places] = np.arange(len(places))[:, None]
        return steps

    def band(self, table: Table, links: Int[np.ndarray, " link"]) -> BandTerm:
        """The band, with the states at `links` open to dense terms."""
        dsem, saddle = self.dsem, self._saddle
        start = np.zeros(np.prod(saddle.shape))
        start[self.cells] = np.where(dsem._observations.gaussian, 0.0, dsem._first_states)
        slots = _parameters.slots(dsem._graph, dsem._families, self._order, dsem._declared)
        with outside_traces():
            term = jax.device_put(Linked(saddle, links))
        return BandTerm(
            term,
            gather(slots, table),
            start.reshape(saddle.shape),
            len(dsem._integrated) + links.size,
            "dsem",
        )
