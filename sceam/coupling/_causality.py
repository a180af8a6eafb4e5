"""Checks that each state's expected value follows from earlier states. Otherwise its density would be wrong."""

import numpy as np
import scipy.sparse
from jaxtyping import Int
from scipy.sparse import csgraph

from .._errors import InputError
from ._transitions import Transitions

_CURE = "A year's row of `expected` must follow from earlier states: write f(state[:-1]) for the years after the first."


def within_year_depth(transitions: Transitions, slopes: scipy.sparse.coo_array, years: Int[np.ndarray, " year"]) -> int:
    """The longest chain of states of one year that read each other, once the checks have passed.

    The `slopes` are those of each cell's innovation in each cell, both counted year by year.
    """
    count, labels = len(transitions.labels), transitions.labels
    (now, reader), (then, read) = (np.divmod(side, count) for side in slopes.coords)
    same = slopes.row == slopes.col
    reads = np.isfinite(slopes.data) & (np.abs(slopes.data - same) > 1e-12 * same)
    if (lost := np.setdiff1d(np.flatnonzero(transitions.bound), slopes.row[same])).size:  # a slope of 1 - 1
        year, column = divmod(lost[0], count)
        raise InputError(f"The expected {labels[column]} of {years[year]} depends on itself. {_CURE}")

    def refuse(wrong: np.ndarray, text: str) -> None:
        for at in np.flatnonzero(wrong & reads)[:1]:
            raise InputError(
                f"The expected {labels[reader[at]]} of {years[now[at]]} depends on {labels[read[at]]} of "
                f"{years[then[at]]}{text}"
            )

    refuse(same | (then > now), f". {_CURE}")
    within = reads & (then == now)
    graph = scipy.sparse.csr_array(
        (np.ones(within.sum()), (slopes.row[within], slopes.col[within])), shape=slopes.shape
    )
    loops = csgraph.connected_components(graph, connection="strong")[1]
    refuse(within & (loops[slopes.row] == loops[slopes.col]), f", which depends on it in turn. {_CURE}")
    stationary, of_state = transitions.stationary, np.array([one.state is not None for one in transitions.columns])
    simple = stationary[read] & (now - then >= 1) & (now - then <= 1 + transitions.remembers[reader])
    refuse(
        stationary[reader] & of_state[read] & ~simple,
        ". A stationary start is for states that read only the stationary states of the year before. Use first='flat'.",
    )
    depth, reached = 0, np.ones(slopes.shape[0])
    while reached.any():
        depth, reached = depth + 1, 1.0 * (graph @ reached > 0)
    return depth
