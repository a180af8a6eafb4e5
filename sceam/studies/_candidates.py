"""Many graphs over the same data, written so that they share compiled code."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

import tqdm

from ..dsem._notation import Arrow, write
from ..results._fit import Fit

Item = TypeVar("Item")


def padded(arrows: Sequence[Arrow], others: Iterable[Arrow]) -> str:
    """The graph as text, with a path fixed at zero wherever only `others` have an arrow.

    Compiled code depends on the set of lags and on which variables are joined, and these are then the same
    for every graph that is padded with the same arrows.
    """
    taken = {(a.source, a.target, a.lag) for a in arrows if not a.two_headed}
    places = dict.fromkeys((a.source, a.target, a.lag) for a in others if a.lag or a.source != a.target)
    zeros = [Arrow(a, b, False, lag, None, 0.0) for a, b, lag in places if (a, b, lag) not in taken]
    return write([*arrows, *zeros])


def problem_of(fit: Fit) -> str:
    """Why a fit has not converged, on one line; empty if it has."""
    return " ".join(fit._estimate.verdict.problems)


def counted(items: Sequence[Item], label: str, progress: bool | None) -> Iterable[Item]:
    """The items, with a progress bar if asked for, or by default once a run on a terminal proves long."""
    disable = None if progress is None else not progress
    return tqdm.tqdm(items, desc=label, disable=disable, delay=0 if progress else 2, leave=False)
