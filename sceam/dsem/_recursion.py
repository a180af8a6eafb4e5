"""A DSEM's equations over all its cells, solved for the states in time linear in their number."""

import graphlib
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Bool, Float, Int
from scipy.sparse import csgraph

from .._errors import InputError, listed
from ._graph import Graph, is_deviation
from ._process import Coefficients

Cells = Float[np.ndarray, "time variable"]
Mask = Bool[np.ndarray, "time variable"]
Places = Int[np.ndarray, " term"]


class Terms(NamedTuple):
    """Each arrow at each time, as the cells that it joins. Cells are counted time by time."""

    target: Places
    source: Places  # of a two-headed arrow, the cell whose standard normal noise it scales
    moderator: Places  # -1 without
    lag: Places  # its place among the graph's lags
    noise: Bool[np.ndarray, " term"]
    deviation: Bool[np.ndarray, " term"]

    def where(self, chosen: np.ndarray | slice) -> "Terms":
        return Terms(*(column[chosen] for column in self))

    def dependencies(self) -> tuple[Places, Places, Bool[np.ndarray, " term"]]:
        """Each cell that is read, the cell that reads it, and whether it is read as a moderator."""
        paths, moderated = self.where(~self.noise), self.where(self.moderator >= 0)
        read, readers = (
            np.append(paths.source, moderated.moderator),
            np.append(paths.target, moderated.target),
        )
        return read, readers, np.arange(read.size) >= paths.source.size


def unroll(graph: Graph, steps: int) -> Terms:
    """The terms of the paths, and of the two-headed arrows that have moderators."""
    size, place = len(graph.variables), graph.variables.index
    parts = [np.zeros((6, 0), dtype=int)]
    for arrow in (*graph.paths, *(arrow for arrow in graph.moderated if arrow.two_headed)):
        now = size * np.arange(max(arrow.lag, 0), steps + min(arrow.lag, 0))
        ends = [now + place(arrow.target), now - size * arrow.lag + place(arrow.source)]
        # The innovations are G'z, so the entry of G in the target's row adds to the source's innovation.
        ends = ends[::-1] if arrow.two_headed else ends
        moderator = now + place(arrow.moderator) if arrow.moderator else -1
        kind = (graph.lags.index(arrow.lag), arrow.two_headed, is_deviation(arrow))
        parts.append(np.array(np.broadcast_arrays(*ends, moderator, *kind)))
    target, source, moderators, lag, noise, deviation = np.hstack(parts)
    return Terms(target, source, moderators, lag, noise > 0, deviation > 0)


def _stages(graph: Graph, terms: Terms, cells: int) -> Int[np.ndarray, " cell"]:
    """A number for each cell that is above those of its moderators, and not below those of its sources."""
    read, readers, moderates = terms.dependencies()
    if not moderates.any():
        return np.zeros(cells, dtype=int)
    links = scipy.sparse.coo_array((np.ones(read.size), (read, readers)), shape=(cells, cells))
    count, loop = csgraph.connected_components(links, connection="strong")
    if (circular := moderates & (loop[read] == loop[readers])).any():
        names = dict.fromkeys(graph.variables[cell % len(graph.variables)] for cell in read[circular])
        raise InputError(
            f"The moderator {listed(names)} depends on the very value that it moderates, so the graph does "
            "not say how to generate data. Moderate by a lagged copy of it, or use conditional=True."
        )
    parents: dict[int, dict[int, bool]] = {label: {} for label in range(count)}
    for parent, child, step in zip(loop[read].tolist(), loop[readers].tolist(), moderates.tolist(), strict=True):
        if parent != child:
            parents[child][parent] = step or parents[child].get(parent, False)
    stage = [0] * count
    for label in graphlib.TopologicalSorter(parents).static_order():
        stage[label] = max((stage[parent] + step for parent, step in parents[label].items()), default=0)
    return np.array(stage)[loop]


class Recursion:
    """The equations of the `solved` cells, in stages that are each linear once the earlier ones are known."""

    def __init__(self, graph: Graph, solved: Mask, log_moderators: bool) -> None:
        terms = unroll(graph, len(solved))
        terms = terms.where(solved.ravel()[terms.target])
        self._log_moderators = log_moderators
        # Without loops the diagonal is a safe pivot, and exchanging rows could only underflow.
        self._pivoting = 0.01 if graph.in_loops(graph.paths) else 0.0
        stage = _stages(graph, terms, solved.size)
        cells, terms = np.argsort(stage, kind="stable"), terms.where(np.argsort(stage[terms.target]))
        numbers = np.arange(stage.max() + 2)
        of_cells, of_terms = (np.searchsorted(stage[at], numbers) for at in (cells, terms.target))
        self._stage, self._rank = stage, np.argsort(cells) - of_cells[stage]
        self._stages = [
            (cells[of_cells[n] : of_cells[n + 1]], terms.where(slice(of_terms[n], of_terms[n + 1])))
            for n in numbers[:-1]
        ]

    @np.errstate(all="ignore")
    def solve(self, coefficients: Coefficients, given: Cells, noise: Cells) -> Cells:
        """The states, which are not finite if the process explodes or a loop has no solution.

        Args:
            given: The innovation of each solved cell, but for its moderated part; of any other, its distance
                from the mean.
            noise: The standard normal numbers that moderated two-headed arrows scale.
        """
        size, paths = given.shape[1], np.asarray(coefficients.paths)
        means, centred = np.tile(np.asarray(coefficients.mu), len(given)), np.zeros(given.size)
        for number, (cells, terms) in enumerate(self._stages):
            weights = np.where(terms.moderator >= 0, means[terms.moderator] + centred[terms.moderator], 0.0)
            weights = np.where(terms.deviation & self._log_moderators, np.exp(weights), weights)
            weights += np.where(terms.noise, 0.0, paths[terms.lag, terms.target % size, terms.source % size])
            inner = ~terms.noise & (self._stage[terms.source] == number)
            known = np.where(terms.noise, noise.ravel()[terms.source], centred[terms.source])
            rows = self._rank[terms.target]
            right = given.ravel()[cells] + np.bincount(rows[~inner], (weights * known)[~inner], cells.size)
            centred[cells] = self._solve(rows[inner], self._rank[terms.source[inner]], weights[inner], right)
        return (means + centred).reshape(given.shape)

    def _solve(self, rows: Places, columns: Places, weights: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Solve (I - P) x = right. In time order P is a band, and so are its factors."""
        if not rows.size:
            return right
        own = np.arange(right.size)
        entries = np.append(np.ones(right.size), -weights), (np.append(own, rows), np.append(own, columns))
        try:
            factor = scipy.sparse.linalg.splu(scipy.sparse.csc_array(entries), "NATURAL", self._pivoting)
        except RuntimeError:  # SuperLU's word for a singular matrix
            return np.full(right.size, np.nan)
        return factor.solve(right)
