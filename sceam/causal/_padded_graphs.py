"""Many graphs over the same data, written so that they share compiled code."""

from collections.abc import Iterable, Sequence

from ..dsem.notation._arrows import Arrow, write


def padded(arrows: Sequence[Arrow], others: Iterable[Arrow]) -> str:
    """The graph as text, with a path fixed at zero wherever only `others` have an arrow.

    Compiled code depends on the set of lags and on which variables are joined, and these are then the same
    for every graph that is padded with the same arrows.
    """
    taken = {(a.source, a.target, a.lag) for a in arrows if not a.two_headed}
    places = dict.fromkeys((a.source, a.target, a.lag) for a in others if a.lag or a.source != a.target)
    zeros = [Arrow(a, b, False, lag, None, 0.0) for a, b, lag in places if (a, b, lag) not in taken]
    return write([*arrows, *zeros])
