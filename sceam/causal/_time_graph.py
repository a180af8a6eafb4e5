"""A graph unrolled over a window of time, with all that comes before the window summed up exactly."""

import collections
import itertools
from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import NamedTuple

import networkx as nx

from .._errors import InputError, listed, suggest
from ..dsem._graph import is_absent
from ..dsem.notation._arrows import Arrow

# The ancestry of a window soon repeats itself, unless long lags of unrelated lengths beat against each other.
_MOST_STEPS_BACK = 2000


class Link(NamedTuple):
    """A direct cause. The source is a variable or a `Shock`."""

    source: Hashable
    target: str
    lag: int


class Shock(NamedTuple):
    """The unmeasured cause that a variable shares with the sources of two-headed arrows into it.

    The innovations have covariance G'G, where `A <-> B` sets G[B, A]. So `A <-> B` and `C <-> B` load on one
    shock, and correlate A with C as well.
    """

    variable: str


def links_of(arrows: Iterable[Arrow], variables: Sequence[str]) -> list[Link]:
    """The direct causes that the arrows state. A coefficient fixed at 0 states none."""
    links = []
    for arrow in arrows:
        for name in filter(None, (arrow.source, arrow.target, arrow.moderator)):
            require_variable(name, variables)
        if is_absent(arrow):
            continue
        ends = [arrow.target, arrow.source] if arrow.two_headed else [arrow.target]
        if not arrow.two_headed:
            links.append(Link(arrow.source, arrow.target, arrow.lag))
        elif arrow.source != arrow.target:
            links += [Link(Shock(arrow.target), end, 0) for end in ends]
        if arrow.moderator is not None:
            links += [Link(arrow.moderator, end, 0) for end in ends]
    return list(dict.fromkeys(links))


def require_variable(name: str, variables: Sequence[str]) -> None:
    if name not in variables:
        raise InputError(f"{name!r} is not a variable. {suggest(name, variables)}")


def unroll(links: Sequence[Link], variables: Sequence[str], first: int, last: int) -> nx.DiGraph:
    """An acyclic graph with a node (variable, time) for at least each time from `first` to `last`.

    Its other nodes are unmeasured. They stand for the shocks and for the infinite past, so two nodes are
    d-separated here exactly when they are in the graph over all time.
    """
    shift = _shifts(links, variables)
    first, last = first + min(shift.values(), default=0), last + max(shift.values(), default=0)
    forward = [Link(source, target, lag + shift[target] - shift[source]) for source, target, lag in links]
    graph = nx.DiGraph()
    graph.add_nodes_from((name, time - shift[name]) for name in shift for time in range(first, last + 1))
    before: dict[tuple[Hashable, int], set[Hashable]] = collections.defaultdict(set)
    for (source, target, lag), time in itertools.product(forward, range(first, last + 1)):
        child = (target, time - shift[target])
        if time - lag >= first:
            graph.add_edge((source, time - lag - shift[source]), child)
        else:
            before[source, first - 1 - (time - lag)].add(child)
    for children in _sharing_an_ancestor(forward, before):
        graph.add_edges_from(((children, first - 1), child) for child in children)
    return graph


def _shifts(links: Sequence[Link], variables: Sequence[str]) -> dict[Hashable, int]:
    """How far to move each variable's clock so that no lag is negative. Refuses loops that take no time."""
    backwards = nx.DiGraph()
    backwards.add_nodes_from(variables)
    for source, target, lag in sorted(links, key=lambda link: -link.lag):
        # Taking a little off each lag makes a loop with a total of 0 count as negative.
        backwards.add_edge(target, source, lag=lag, strict=lag * (len(links) + 1) - 1)
    for group in nx.strongly_connected_components(backwards):
        if nx.negative_edge_cycle(backwards.subgraph(group).copy(), weight="strict"):
            raise InputError(
                f"The arrows among {listed(name for name in variables if name in group)} form a loop whose "
                "lags add up to 0 or less. Causal checks need a graph without such cycles: give one of the "
                "arrows a longer lag, or remove it."
            )
    names, origin = list(backwards), object()
    backwards.add_edges_from(((origin, name) for name in names), lag=0)
    distance = nx.single_source_bellman_ford_path_length(backwards, origin, weight="lag")
    return {name: distance[name] for name in names}


def _sharing_an_ancestor(
    links: Sequence[Link], before: dict[tuple[Hashable, int], set[Hashable]]
) -> list[frozenset[Hashable]]:
    """The largest groups of nodes that one earlier node reaches without passing through the window.

    `before` maps (variable, steps back) to the nodes that it reaches. Stepping back in time changes this map
    by a fixed rule, so once a map recurs the rest of the past holds nothing new.
    """
    now = nx.DiGraph((source, target) for source, target, lag in links if lag == 0)
    rank = {name: k for k, name in enumerate(nx.topological_sort(now))}
    children_first = sorted(links, key=lambda link: -rank.get(link.target, 0))
    reach = {cell: frozenset(nodes) for cell, nodes in before.items()}
    everything = frozenset().union(*reach.values())
    groups: set[frozenset[Hashable]] = set()
    seen: set[Hashable] = set()
    while (state := frozenset(reach.items())) not in seen:
        if len(seen) == _MOST_STEPS_BACK:
            return [everything]  # errs towards dependence, so that no false independence is claimed
        seen.add(state)
        for source, target, lag in children_first:
            if (target, 0) in reach:
                reach[source, lag] = reach.get((source, lag), frozenset()) | reach[target, 0]
        groups.update(reach.values())
        reach = {(name, back - 1): nodes for (name, back), nodes in reach.items() if back > 0}
    return [group for group in groups if len(group) > 1 and not any(group < other for other in groups)]


def connected(
    graph: nx.DiGraph, start: Hashable, given: Collection[Hashable] = (), cut: Collection[Hashable] = ()
) -> set[Hashable]:
    """The nodes that are d-connected to `start`, once the arrows out of the nodes in `cut` are removed."""
    parents, children = graph.pred, graph.succ
    seen = {(start, True)}
    stack = [(start, True)]
    while stack:
        node, from_child = stack.pop()
        steps = []
        if from_child != (node in given):  # on up a chain, or back up from a collider that is given
            steps += [(parent, True) for parent in parents[node] if parent not in cut]
        if node not in given and node not in cut:
            steps += [(child, False) for child in children[node]]
        for step in steps:
            if step not in seen:
                seen.add(step)
                stack.append(step)
    return {node for node, _ in seen if node not in given}
