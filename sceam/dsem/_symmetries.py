"""Other values of a graph's parameters that have the same likelihood, because a sign or a label is not determined.

The arrows and the gaps give the candidates. The likelihood itself then has to confirm each.
"""

import itertools
from collections.abc import Callable, Collection, Iterator

import numpy as np

from ._graph import Graph, is_absent, is_deviation
from ._recursion import Mask

Values = dict[str, float]

_KNOWN = -1  # stands for every cell whose sign the data give
_MOST_RELABELLINGS = 24


class _Signs:
    """Equations modulo 2, each between the flips of two cells and of a set of parameters, written as bits."""

    def __init__(self) -> None:
        self._parents: dict[int, tuple[int, int]] = {}
        self._among_parameters: dict[int, int] = {}  # by their highest bit

    def _root(self, cell: int) -> tuple[int, int]:
        root, bits = cell, 0
        while root in self._parents:
            root, more = self._parents[root]
            bits ^= more
        if root != cell:
            self._parents[cell] = root, bits
        return root, bits

    def add(self, one: int, other: int, bits: int) -> None:
        (one, of_one), (other, of_other) = self._root(one), self._root(other)
        bits ^= of_one ^ of_other
        if one != other:
            self._parents[max(one, other)] = min(one, other), bits
            return
        while bits and bits.bit_length() in self._among_parameters:
            bits ^= self._among_parameters[bits.bit_length()]
        if bits:
            self._among_parameters[bits.bit_length()] = bits

    def solutions(self, count: int) -> Iterator[int]:
        """Sets of parameters from which all that can flip together follow."""
        for free in set(range(1, count + 1)) - self._among_parameters.keys():
            flips = 1 << free - 1
            for highest, bits in sorted(self._among_parameters.items()):
                flips |= (flips & bits).bit_count() % 2 << highest - 1
            yield flips


def sign_flips(
    graph: Graph, values: Values, movable: Collection[str], informed: Mask, relevant: Callable[[], Mask]
) -> Iterator[Values]:
    """Turn unseen states upside down, and with them the coefficients of the arrows at them.

    Args:
        movable: The parameters that may change their sign.
        informed: The cells that data speak of.
        relevant: Gives those, and the cells from which an arrow leads to them.
    """
    steps, place = len(informed), graph.variables.index
    cells = np.where(informed, _KNOWN, np.arange(informed.size).reshape(informed.shape))
    ties: list[tuple[str | None, np.ndarray, np.ndarray]] = []
    for arrow in (*graph.paths, *graph.covariances):
        now = np.arange(max(arrow.lag, 0), steps + min(arrow.lag, 0))
        name = f"mu[{arrow.moderator}]" if arrow.moderator else arrow.name
        ties.append((name, cells[now, place(arrow.target)], cells[now - arrow.lag, place(arrow.source)]))
    for arrow in graph.moderated:  # a slope flips at all times at once, and a standard deviation never
        own = cells[:, place(str(arrow.moderator))]
        ties.append((None if is_deviation(arrow) else f"mu[{arrow.moderator}]", own, np.full(steps, _KNOWN)))
    ties += [
        (name, cells[:1, place(v)], np.full(1, _KNOWN)) for v in graph.variables if (name := f"delta0[{v}]") in values
    ]

    pinned = {name for name, one, other in ties if np.any((one == _KNOWN) & (other == _KNOWN))}
    pinned |= {None, *(name for name in values if name not in movable)}
    names = list(dict.fromkeys(str(name) for name, one, _ in ties if name not in pinned and one.size))
    if not names:
        return
    signs, counted = _Signs(), np.append(relevant(), True)
    for name, one, other in ties:
        for pair in zip(one[counted[one]].tolist(), other[counted[one]].tolist(), strict=True):
            signs.add(*pair, 1 << names.index(name) if name in names else 0)
    for flips in signs.solutions(len(names)):
        yield {name: -values[name] for bit, name in enumerate(names) if flips >> bit & 1 and name in values}


def relabellings(graph: Graph, values: Values, informed: Mask) -> Iterator[Values]:
    """Exchange the names of latent columns that the graph treats alike."""
    moderators = {arrow.moderator for arrow in graph.moderated}
    seen = dict(zip(graph.variables, np.any(informed, axis=0), strict=True))
    latent = {name for name in graph.variables if not seen[name] and name not in moderators}
    if len(latent) < 2:
        return
    import networkx as nx  # slow to import, and seldom needed

    arrows = {(a.source, a.target, a.two_headed, a.lag): a for a in graph.arrows if not is_absent(a)}
    shape = nx.DiGraph()
    shape.add_nodes_from((name, {"kind": None if name in latent else name}) for name in graph.variables)
    for (source, target, *kind), arrow in arrows.items():
        shape.add_edge(source, target)
        shape[source][target][tuple(kind)] = bool(arrow.name) or (arrow.moderator, arrow.start)
    matches = nx.isomorphism.DiGraphMatcher(shape, shape, dict.__eq__, dict.__eq__).isomorphisms_iter()
    for to in itertools.islice(matches, _MOST_RELABELLINGS):
        pairs = [(a.name, arrows[to[a.source], to[a.target], *key[2:]].name) for key, a in arrows.items()]
        pairs += [(f"{kind}[{name}]", f"{kind}[{to[name]}]") for name in latent for kind in ("mu", "delta0")]
        yield {str(new): values[str(old)] for old, new in pairs if old in values and new in values}
