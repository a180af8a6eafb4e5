"""Drivers whose unknown values can stand in for process error that the graph does not allow.

Where a driver has a gap its state is a random effect. If what it drives has no estimated variance of its own, that
random effect is the only noise on offer, and the coefficient grows to scale it: pure noise then seems to matter.
"""

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from .._errors import listed
from ._graph import is_deviation
from ._parameters import dispersion_names
from ._recursion import Mask
from ._specification import Specification

_NOISY = 0.5  # a measurement sd above this share of a column's own leaves its states nearly as free as a gap does


def _fixed_sds(dsem: Specification, values: Mapping[str, float], estimated: Collection[str]) -> dict[str, float]:
    deviations = [a for a in dsem._graph.arrows if is_deviation(a) and not a.moderator and a.name not in estimated]
    return {a.source: abs(values[a.name] if a.name else a.start or 0.0) for a in deviations}


def _feeding(
    dsem: Specification, column: str, seen: np.ndarray, values: Mapping[str, float], sds: Mapping[str, float]
) -> Mask:
    """The cells that reach the `seen` ones of a column by an estimated arrow, and through no estimated variance."""
    place, steps = dsem.variables.index, len(seen)
    reach = np.zeros((2, steps, len(dsem.variables)), dtype=bool)  # without such an arrow on the way, and with one
    reach[0, :, place(column)] = seen
    ends = []
    for arrow in (arrow for arrow in dsem._graph.paths if arrow.target in sds):
        size = np.inf if arrow.moderator else abs(values[arrow.name] if arrow.name else arrow.start or 0.0)
        if size * dsem._units[arrow.source] >= sds[arrow.target]:
            ends.append((place(arrow.target), place(arrow.source), arrow.lag, bool(arrow.name or arrow.moderator)))
    before = -1
    while before < (before := reach.sum()):
        for target, source, lag, free in ends:
            now = np.arange(max(lag, 0), steps + min(lag, 0))
            reach[int(free), now - lag, source] |= reach[0, now, target]
            reach[1, now - lag, source] |= reach[1, now, target]
    return reach[1]


def gaps_as_process_error(
    dsem: Specification, linked: Mask, values: Mapping[str, float], estimated: Collection[str]
) -> Iterator[str]:
    """A caution for each such driver. `linked` has the cells that an assessment's data speak of."""
    sds, missing = _fixed_sds(dsem, values, estimated), np.isnan(dsem._values)
    errors = {v: [n for n in dispersion_names(v, family) if n in estimated] for v, family in dsem._families.items()}
    for column in sds:
        at = dsem.variables.index(column)
        # Data with an estimated error of their own need no other.
        seen = linked[:, at] | (~missing[:, at] & (not errors[column]))
        feeding = _feeding(dsem, column, seen, values, sds) if seen.any() else np.zeros_like(missing)
        for place, driver in enumerate(dsem.variables):
            if driver == column or driver in dsem._graph.exact or missing[:, place].all():
                continue
            error = dsem._known_sd[:, place] + sum(abs(values[name]) for name in errors[driver][:1])
            noisy = feeding[:, place] & dsem._observations.gaussian[:, place] & (error > _NOISY * dsem._units[driver])
            gaps = feeding[:, place] & missing[:, place]
            if gaps.any() or noisy.any():
                what = f"The gaps in {driver!r} ({listed(dsem.times[gaps], 6)})"
                what = what if gaps.any() else f"The measurement errors of {driver!r}"
                yield (
                    f"{what} can act as free process error in {column!r}, whose own variance is fixed. Even pure noise "
                    f"would then gain likelihood, so do not trust that effect, its p-value or its AIC. Estimate the "
                    f"variance, here and in each graph that you compare: `{column} <-> {column}, 0, sd_{column}`."
                )
