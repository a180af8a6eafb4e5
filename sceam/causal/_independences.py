"""What a graph implies once it is unrolled over time: independences to test, and sets to adjust for."""

import dataclasses
import itertools
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from numbers import Integral

import networkx as nx

from .._errors import InputError
from ..dsem.notation._arrows import Arrow
from ._minimal_sets import minimal_sets
from ._time_graph import Shock, connected, links_of, require_variable, unroll

Node = tuple[str, int]
"""A variable and a time."""

Adjustment = tuple[tuple[str, int], ...]
"""Pairs of a variable and its lag before the outcome."""

Criterion = tuple[set[Hashable], Callable[[set[Node]], bool]]
"""The nodes that no set may hold, and the test that a set must pass."""


@dataclasses.dataclass(frozen=True)
class Claim:
    """`target` is independent of `source` at `lag` steps before it, given some (variable, lag) pairs."""

    source: str
    target: str
    lag: int
    given: Adjustment

    @property
    def arrows(self) -> tuple[tuple[str, str, int], ...]:
        """The (source, target, lag) of each arrow in the regression that tests it, the tested one first."""
        return tuple((name, self.target, lag) for name, lag in ((self.source, self.lag), *self.given))


def independence_claims(arrows: Iterable[Arrow], variables: Sequence[str]) -> list[Claim]:
    """The claims of a d-separation test, in the order of R's dsem.

    With L the longest lag, every two nodes at times L to 2L that no arrow joins are claimed independent given
    the parents of both. The later of them in a topological order is the target. A claim is left out where
    two-headed arrows, which are unmeasured common causes, break it. A moderator is a parent of its arrow's
    target. A loop within one time step is an error.
    """
    variables = list(variables)
    links = links_of(arrows, variables)
    longest = max((abs(link.lag) for link in links), default=0)
    last = 2 * longest - min(0, min((link.lag for link in links), default=0))  # parents may lie ahead
    graph = unroll(links, variables, 0, last)
    confounded = any(isinstance(link.source, Shock) for link in links)
    order = _topological(graph, list(itertools.product(variables, range(last + 1))))
    rank = {node: k for k, node in enumerate(order)}
    tested = [node for node in order if longest <= node[1] <= 2 * longest]
    parents = {node: sorted(rank.keys() & graph.pred[node], key=rank.__getitem__) for node in tested}

    claims = []
    for earlier, later in itertools.combinations(tested, 2):
        given = dict.fromkeys(parents[earlier] + parents[later])
        if earlier in given or later in given or (confounded and later in connected(graph, earlier, given)):
            continue
        lagged = tuple((name, later[1] - time) for name, time in given)
        claims.append(Claim(earlier[0], later[0], later[1] - earlier[1], lagged))
    return list(dict.fromkeys(claims))


def _topological(graph: nx.DiGraph, nodes: list[Node]) -> list[Node]:
    """The given order if it is topological, and otherwise Kahn's with a stack. The claims depend on it."""
    graph = graph.subgraph(nodes)
    index = {node: k for k, node in enumerate(nodes)}
    if all(index[parent] < index[child] for parent, child in graph.edges):
        return nodes
    waiting = dict(graph.in_degree)
    stack, order = [node for node in nodes if not waiting[node]], []
    while stack:
        order.append(stack.pop())
        for child in sorted(graph.succ[order[-1]], key=index.__getitem__):
            waiting[child] -= 1
            if not waiting[child]:
                stack.append(child)
    return order


def adjustment_sets(
    criterion: str,
    arrows: Iterable[Arrow],
    variables: Sequence[str],
    exposure: str,
    outcome: str,
    lag: int,
    unobserved: Collection[str] = (),
    *,
    limit: int = 20,
) -> list[Adjustment]:
    """Minimal "back-door" or "front-door" sets for the effect of `exposure`, `lag` steps earlier, on `outcome`.

    Each set is valid for the infinite past, and has no `unobserved` variable. `[]` means that no set will do, and
    `[()]` that no back door is open or, for the front door, that there is no directed path.

    An autoregression can be blocked at any depth, so the sets may be endless. The search looks behind the
    exposure by the longest lag plus all the lags out of unobserved variables, and returns at most `limit`
    of the sets that it finds, the smallest and most recent first.
    """
    if not isinstance(limit, Integral) or limit < 1:
        raise InputError(f"limit must be a whole number, 1 or more, not {limit!r}.")
    graph, cause, effect, usable = _question(arrows, variables, exposure, outcome, lag, unobserved)
    barred, works = {"back-door": _back_door, "front-door": _front_door}[criterion](graph, cause, effect)
    found = minimal_sets([node for node in usable if node not in barred], works, most=max(100, limit))
    sets = [tuple((name, -time) for name, time in members) for members in found]
    return sorted(sets, key=lambda pairs: (len(pairs), sum(lag for _, lag in pairs), pairs))[:limit]


def _back_door(graph: nx.DiGraph, cause: Node, effect: Node) -> Criterion:
    """A set blocks every back-door path, and holds nothing that the cause affects."""

    # Among ancestors of the two ends, adjusting for more never opens a path, as the search requires.
    def blocks(nodes: set[Node]) -> bool:
        return effect not in connected(graph, cause, given=nodes, cut={cause})

    return nx.descendants(graph, cause), blocks


def _front_door(graph: nx.DiGraph, cause: Node, effect: Node) -> Criterion:
    """A set intercepts every directed path, no back-door path leads to it from the cause, and the cause blocks all
    those from it to the effect.
    """

    def holds_a_set(nodes: set[Node]) -> bool:
        # A node with an open back door to the outcome has it in every smaller set too.
        while exposed := nodes & connected(graph, effect, given={cause}, cut=nodes):
            nodes = nodes - exposed
        return not nx.has_path(nx.restricted_view(graph, nodes, []), cause, effect)

    return connected(graph, cause, cut={cause}), holds_a_set


def _question(
    arrows: Iterable[Arrow],
    variables: Sequence[str],
    exposure: str,
    outcome: str,
    lag: int,
    unobserved: Collection[str],
) -> tuple[nx.DiGraph, Node, Node, list[Node]]:
    """The ancestors of exposure and outcome, those two nodes, and the observed others, latest first."""
    variables = list(variables)
    for name in (exposure, outcome, *unobserved):
        require_variable(name, variables)
    if not isinstance(lag, int | Integral):
        raise InputError(f"The lag must be a whole number, not {lag!r}.")
    cause, effect = (exposure, -int(lag)), (outcome, 0)
    if cause == effect:
        raise InputError(f"The exposure and the outcome are both {outcome!r} at one time. Give a lag.")
    links = links_of(arrows, variables)
    reach = max((abs(link.lag) for link in links), default=0)
    reach += sum(abs(link.lag) for link in links if link.source in unobserved)
    graph = unroll(links, variables, min(cause[1], 0) - reach, max(cause[1], 0))
    others = (nx.ancestors(graph, cause) | nx.ancestors(graph, effect)) - {cause, effect}
    usable = [node for node in others if node[0] in variables and node[0] not in unobserved]
    usable.sort(key=lambda node: (-node[1], variables.index(node[0])))
    return graph.subgraph({cause, effect, *others}).copy(), cause, effect, usable
