"""A DSEM's problem with fewer data, which reuses its compiled code.

A cell that leads to no data integrates to 1 and says nothing about the others. It still moves the joint mode
if its density has a moderated determinant: every such cell would pull its variance towards 0, and a long run
of them would drag a forecast of that variance far off. Their determinants are therefore left out of the
search.
"""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
import scipy.sparse
from jaxtyping import Bool
from scipy.sparse import csgraph

from ..laplace.terms._problem import Problem
from ._band_layout import Layout
from ._recursion import Cells, Mask, unroll
from ._saddle import Saddle
from ._specification import Specification

_SLACK = 1e40  # a variance under which an equation binds nothing


def _has_moving_determinant(dsem: Specification) -> bool:
    process = dsem._process
    return bool(process.spreads or (process.slopes and process.loops != "none"))


def idle_cells(dsem: Specification, informed: Mask) -> Mask:
    """The cells from which no arrow, moderator or covariance leads to an `informed` one."""
    graph, size = dsem._graph, informed.size
    read, readers, _ = unroll(graph, len(informed)).dependencies()
    cell = dict(zip(graph.variables, np.arange(size).reshape(informed.shape).T, strict=True))
    pairs = [(readers, read), (np.full(informed.sum(), size), np.flatnonzero(informed))]
    for arrow in graph.covariances:
        pairs += [(cell[arrow.source], cell[arrow.target]), (cell[arrow.target], cell[arrow.source])]
    ends = tuple(map(np.concatenate, zip(*pairs, strict=True)))
    links = scipy.sparse.csr_array((np.ones(ends[0].size), ends), shape=(size + 1, size + 1))
    reached = csgraph.breadth_first_order(links, size, return_predecessors=False)
    return ~np.isin(np.arange(size), reached).reshape(informed.shape)


def _with_band(problem: Problem, saddle: Any) -> Problem:
    assert problem.band is not None
    band = dataclasses.replace(problem.band, term=problem.band.term._replace(band=saddle))
    return dataclasses.replace(problem, band=band)


def _without(saddle: Any, dsem: Specification, idle: Mask, loose: Bool[np.ndarray, "time 1"]) -> Saddle:
    # The band's filler columns come out as NaN, and are idle too.
    process = dataclasses.replace(saddle.process, idle=Layout(dsem)._arranged(1.0 * idle) != 0, slack=_SLACK * loose)
    return dataclasses.replace(saddle, process=process)


def _idling(problem: Problem, dsem: Specification, idle: Mask) -> Problem:
    assert problem.band is not None
    saddle = _without(problem.band.term.band, dsem, idle, np.zeros((len(idle), 1), dtype=bool))
    return _with_band(problem, saddle) if idle.any() else problem


def _trailing(idle: Mask) -> Mask:
    """The times after the last that bears on any data."""
    return idle & np.logical_and.accumulate(np.all(idle, axis=1)[::-1])[::-1, None]


def without_trailing(problem: Problem, dsem: Specification, linked: Mask) -> Problem:
    """The problem as a fit takes it: rows that were added for a forecast change no estimate."""
    if not _has_moving_determinant(dsem):
        return problem
    return _idling(problem, dsem, _trailing(idle_cells(dsem, linked | ~np.isnan(dsem._values))))


def pruned(problem: Problem, dsem: Specification, linked: Mask, fitted: Specification, fitted_linked: Mask) -> Problem:
    """The problem of `dsem`, in which idle cells leave the mode alone unless they moved it in `fitted`."""
    if not _has_moving_determinant(dsem):
        return problem
    idle = idle_cells(dsem, linked | ~np.isnan(dsem._values))
    if fitted.variables == dsem.variables:
        rows = fitted.times.get_indexer(dsem.times)
        moved = idle_cells(fitted, fitted_linked | ~np.isnan(fitted._values))
        idle &= ~((moved & ~_trailing(moved))[rows] & (rows >= 0)[:, None])
    return _idling(problem, dsem, idle)


def masked(
    problem: Problem, dsem: Specification, linked: Mask, values: Cells, asked: tuple[int, int], near: Cells
) -> Problem:
    """The problem of `dsem` with `values` for its data, good for the state of the cell `asked` alone.

    An assessment informs the `linked` cells. A nonlinear process could explode over a long run of gaps, so
    times that bear on neither the data nor that cell are cut loose, and tied to the states `near` instead.
    """
    assert problem.band is not None
    layout, saddle = Layout(dsem), problem.band.term.band
    observations: Any = layout.observations(values)
    if dsem._graph.moderated:
        informed = linked | ~np.isnan(values)
        idle = idle_cells(dsem, informed)
        informed[asked] = True
        loose = np.all(idle_cells(dsem, informed), axis=1)[:, None]
        observations = dataclasses.replace(
            observations,
            gaussian=observations.gaussian | loose,
            centres=np.where(loose, np.nan_to_num(layout._arranged(near)), observations.centres),
        )
        saddle = _without(saddle, dsem, idle, loose)
    return _with_band(problem, eqx.tree_at(lambda band: band.observations, saddle, observations))


def standardised(problem: Problem, dsem: Specification) -> Mask:
    """The cells whose unknown in a masked problem is a standardised error, and not the state itself."""
    assert problem.band is not None
    saddle: Any = problem.band.term.band
    return np.asarray(saddle.observations.gaussian)[:, [Layout(dsem)._order.index(v) for v in dsem.variables]]
