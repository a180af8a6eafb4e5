"""What follows from a graph's arrows alone: exact variables, loops, independent parts, symmetries."""

import dataclasses
import functools
from collections.abc import Collection, Iterable

import numpy as np
import scipy.sparse
from jaxtyping import Bool
from scipy.sparse import csgraph

from .._errors import InputError, listed
from .notation._arrows import Arrow

_SMALL = 16  # up to this many variables share one block, so that all graphs over them share compiled code


def is_absent(arrow: Arrow) -> bool:
    """Whether the coefficient is fixed at zero."""
    return arrow.name is None and arrow.moderator is None and arrow.start == 0


def is_deviation(arrow: Arrow) -> bool:
    return arrow.two_headed and arrow.source == arrow.target


def where(arrow: Arrow) -> str:
    return f"Line {arrow.line} ({arrow.path})" if arrow.line else arrow.path


@dataclasses.dataclass(frozen=True)
class Graph:
    """Arrows over named variables."""

    variables: tuple[str, ...]
    arrows: tuple[Arrow, ...]

    @functools.cached_property
    def paths(self) -> tuple[Arrow, ...]:
        """The one-headed arrows that are not fixed at zero."""
        return tuple(arrow for arrow in self.arrows if not arrow.two_headed and not is_absent(arrow))

    @functools.cached_property
    def covariances(self) -> tuple[Arrow, ...]:
        return tuple(a for a in self.arrows if a.two_headed and not is_deviation(a) and not is_absent(a))

    @functools.cached_property
    def moderated(self) -> tuple[Arrow, ...]:
        return tuple(arrow for arrow in self.arrows if arrow.moderator)

    @functools.cached_property
    def lags(self) -> tuple[int, ...]:
        """Always with 0 and 1, so that most graphs share compiled code."""
        return tuple(sorted({0, 1, *(arrow.lag for arrow in self.arrows)}))

    @functools.cached_property
    def exact(self) -> tuple[str, ...]:
        """The variables without variance of their own."""
        return tuple(arrow.source for arrow in self.arrows if is_deviation(arrow) and is_absent(arrow))

    def _parts(self, pairs: Iterable[tuple[str, str]], connection: str) -> np.ndarray:
        """A label for each variable: its component in the directed graph of these pairs."""
        place = {name: index for index, name in enumerate(self.variables)}
        matrix = np.zeros((len(place),) * 2)
        for source, target in pairs:
            matrix[place[source], place[target]] = 1
        return csgraph.connected_components(scipy.sparse.csr_array(matrix), connection=connection)[1]

    def in_loops(self, arrows: Iterable[Arrow]) -> list[Arrow]:
        """Those of the arrows that may lie on a cycle of the time-unrolled graph that they form."""
        arrows = list(arrows)
        if all(arrow.lag >= 0 for arrow in arrows):
            arrows = [arrow for arrow in arrows if arrow.lag == 0]
        part = dict(zip(self.variables, self._parts(((a.source, a.target) for a in arrows), "strong"), strict=True))
        inner = [arrow for arrow in arrows if part[arrow.source] == part[arrow.target]]
        # A cycle returns to its own time only if its lags can cancel.
        lags = {label: [a.lag for a in inner if part[a.source] == label] for label in set(part.values())}
        return [a for a in inner if min(lags[part[a.source]]) <= 0 <= max(lags[part[a.source]])]

    def groups(self) -> list[list[str]]:
        """The variables in groups that no arrow joins, packed so that none is much smaller than the largest."""
        if len(self.variables) <= _SMALL:
            return [list(self.variables)]
        pairs = [(a.source, a.target) for a in self.arrows] + [(str(a.moderator), a.target) for a in self.moderated]
        labels = self._parts(pairs, "weak")
        parts = [
            [name for name, own in zip(self.variables, labels, strict=True) if own == label] for label in set(labels)
        ]
        room = max(map(len, parts))
        groups: list[list[str]] = []
        for part in sorted(parts, key=len, reverse=True):
            home = next((group for group in groups if len(group) + len(part) <= room), None)
            if home is None:
                groups.append(part)
            else:
                home.extend(part)
        # Each group is filled up to the largest, and the work goes with the cube of its size.
        return groups if len(groups) * room**3 < len(self.variables) ** 3 else [list(self.variables)]

    def sign_groups(self, constrained: Collection[str]) -> dict[str, tuple[str, ...] | None]:
        """For each estimated sd, the covariance parameters that flip with it; None if no flip is harmless.

        The covariance is G'G, so the sign of a row of G is free, unless the row is tied to something else.
        """
        groups: dict[str, tuple[str, ...] | None] = {}
        for name in dict.fromkeys(arrow.name for arrow in self.arrows if is_deviation(arrow) and arrow.name):
            rows = {arrow.target for arrow in self.arrows if is_deviation(arrow) and arrow.name == name}
            beside = [arrow for arrow in self.covariances if arrow.target in rows]
            names = {name, *(arrow.name for arrow in beside)}
            elsewhere = any(a.name in names and not (a.two_headed and a.target in rows) for a in self.arrows)
            tied = None in names or elsewhere or any(other in constrained for other in names)
            groups[name] = None if tied else tuple(sorted(str(other) for other in names - {name}))
        return groups

    def deterministic(self, steps: int, stationary: Collection[str]) -> Bool[np.ndarray, "time variable"]:
        """The cells that follow from other cells. Under a stationary start, the first also feel the past."""
        cells = np.tile([name in self.exact for name in self.variables], (steps, 1))
        for arrow in self.paths:
            if arrow.source in stationary and arrow.lag > 0:
                cells[: arrow.lag, self.variables.index(arrow.target)] = False
        return cells

    def check(self, steps: int, stationary: Collection[str], constant_variance: bool) -> None:
        """Refuse what has no meaning, or one that sceam does not compute."""
        for arrow in self.arrows:
            if abs(arrow.lag) >= steps:
                raise InputError(
                    f"{where(arrow)}: a lag of {arrow.lag} needs more than the {steps} time steps of the data."
                )
        for arrow in self.covariances:
            for name in {arrow.source, arrow.target}.intersection(self.exact):
                raise InputError(
                    f"{where(arrow)}: {name!r} has its variance fixed at 0, so it cannot covary. "
                    "Remove the arrow, or estimate that variance."
                )
        looped = self.in_loops(self.paths)
        if self.moderated and any(arrow.lag or {arrow.source, arrow.target} <= set(self.exact) for arrow in looped):
            raise InputError(
                f"A graph with moderators cannot have a loop through a negative lag or among variables without "
                f"variance: {listed(map(where, looped))}. Break the loop."
            )
        leads = [arrow for arrow in self.paths if arrow.lag < 0]
        if constant_variance and (stationary or (blocking := [*self.moderated, *leads])):
            reason = "`stationary`" if stationary else where(blocking[0])
            raise InputError(
                f"A constant marginal variance cannot go with a stationary start, moderators or negative lags "
                f"({reason}). Use constant_variance='conditional'."
            )
        for arrow in [*self.paths, *self.covariances, *self.moderated]:
            ends = (arrow.source in stationary, arrow.target in stationary)
            if (ends[1] or (ends[0] and arrow.lag > 0)) and (arrow.moderator or arrow.lag < 0):
                raise InputError(
                    f"{where(arrow)}: a moderator or a negative lag leaves the stationary start undefined. "
                    "List only the other variables, as in stationary=['x']."
                )
            if ends == (False, True) and not arrow.two_headed:
                raise InputError(
                    f"{where(arrow)}: {arrow.target!r} cannot start stationary unless {arrow.source!r} does. "
                    "List both in `stationary`, or neither."
                )
