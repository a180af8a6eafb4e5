"""Where the boxes and arrows of a diagram go: in layers from causes down to effects, after Sugiyama.

An arrow has a place of its own in every layer that it crosses, and its label is one of those places. Nothing in a
layer overlaps, and arrows bend only between layers, so no label can be covered. Graphviz works alike, but is a
program that users would have to install.
"""

import dataclasses
import itertools
from collections.abc import Hashable, Mapping, Sequence

import networkx as nx
import numpy as np
from scipy import optimize

Size = tuple[float, float]

_BESIDE, _BETWEEN = 0.3, 0.26  # inches
_SWEEPS = 12


@dataclasses.dataclass(frozen=True)
class Arrangement:
    """Centres in inches, with y downwards. A place is a box's name, or (arrow number, layer)."""

    centres: Mapping[Hashable, tuple[float, float]]
    heights: Mapping[Hashable, float]  # of each place's layer
    routes: Sequence[Sequence[Hashable]]  # from top to bottom, for each arrow
    label_places: Sequence[Hashable]
    size: Size


def _ranks(names: Sequence[str], ends: Sequence[tuple[str, str]]) -> dict[str, int]:
    """Layers that keep the arrows short. An arrow that would close a loop points upwards."""
    acyclic = nx.DiGraph()
    acyclic.add_nodes_from(names)
    for source, target in ends:
        acyclic.add_edge(*((target, source) if nx.has_path(acyclic, target, source) else (source, target)))
    # The constraints are differences, so the optimum is whole.
    drops = nx.incidence_matrix(acyclic, nodelist=names, oriented=True).T.toarray()
    solution = optimize.linprog(drops.sum(axis=0) + 1e-4, A_ub=-drops, b_ub=-np.ones(len(drops)), method="highs-ds")
    return dict(zip(names, np.rint(solution.x).astype(int).tolist(), strict=True))


def _crossings(layers: Sequence[Sequence[Hashable]], links: nx.DiGraph) -> int:
    order, count = {place: at for layer in layers for at, place in enumerate(layer)}, 0
    for layer in layers[:-1]:
        upper, lower = np.reshape([(order[a], order[b]) for a, b in links.out_edges(layer)], (-1, 2)).T
        count += int(np.sum((upper[:, None] < upper) & (lower[:, None] > lower)))
    return count


def _untangled(layers: list[list[Hashable]], links: nx.DiGraph) -> list[list[Hashable]]:
    """Sort each layer by the mean position of its neighbours, down and up in turn, and keep the best order seen."""
    best, fewest, rng = layers, _crossings(layers, links), np.random.default_rng(0)
    for sweep in range(4 * _SWEEPS):
        if not fewest:
            break
        layers = [[layer[k] for k in rng.permutation(len(layer))] if sweep % 4 == 0 else [*layer] for layer in layers]
        neighbours = links.succ if sweep % 2 else links.pred
        share = {place: (at + 0.5) / len(layer) for layer in layers for at, place in enumerate(layer)}
        for layer in layers[::-1] if sweep % 2 else layers:
            layer.sort(key=lambda place: float(np.mean([share[other] for other in neighbours[place] or [place]])))
            share |= {place: (at + 0.5) / len(layer) for at, place in enumerate(layer)}
        if (count := _crossings(layers, links)) < fewest:
            best, fewest = layers, count
    return best


def _offsets(layer: Sequence[Hashable], sizes: Mapping[Hashable, Size]) -> np.ndarray:
    """The centres of a layer's places, packed as closely as they may be."""
    widths = np.array([sizes[place][0] + _BESIDE for place in layer])
    return np.cumsum(widths) - widths / 2 - widths.sum() / 2


def _aligned(layers: list[list[Hashable]], links: nx.DiGraph, sizes: Mapping[Hashable, Size]) -> dict[Hashable, float]:
    """Each place as near to its neighbours as the order and the widths allow."""
    x = {place: at for layer in layers for place, at in zip(layer, _offsets(layer, sizes), strict=True)}
    for layer in [*layers, *layers[::-1]] * _SWEEPS:
        near = [[x[other] for other in nx.all_neighbors(links, place)] for place in layer]
        offsets = _offsets(layer, sizes)
        wanted = np.array([sum(others) / len(others) for others in near])
        placed = optimize.isotonic_regression(wanted - offsets, weights=[len(others) for others in near]).x
        x.update(zip(layer, placed + offsets, strict=True))
    return x


def arrange(boxes: Mapping[str, Size], arrows: Sequence[tuple[str, str, Size]], least_width: float) -> Arrangement:
    """Lay out boxes, and arrows between different boxes with the size of their labels."""
    sizes: dict[Hashable, Size] = dict(boxes.items())
    joined = [name for name in boxes if any(name in arrow[:2] for arrow in arrows)]
    rank = _ranks(joined, [arrow[:2] for arrow in arrows]) if arrows else {}
    layers: list[list[Hashable]] = [[] for _ in range(2 * max(rank.values(), default=-1) + 1)]
    for name in joined:
        layers[2 * rank[name]].append(name)
    links, routes, label_places = nx.DiGraph(), [], []
    for number, (source, target, size) in enumerate(arrows):
        top, bottom = sorted((source, target), key=rank.__getitem__)
        between = [(number, layer) for layer in range(2 * rank[top] + 1, 2 * rank[bottom])]
        for place in between:
            layers[place[1]].append(place)
            sizes[place] = (0.0, 0.0)
        label_places.append(between[len(between) // 4 * 2])
        sizes[label_places[-1]] = size
        routes.append([top, *between, bottom])
        nx.add_path(links, routes[-1])
    layers = _untangled(layers, links)
    x = _aligned(layers, links, sizes)
    edges = [x[place] + side * sizes[place][0] / 2 for place in x for side in (-1, 1)] or [0.0]
    width = max(max(edges) - min(edges), least_width, *(size[0] for size in boxes.values()))
    x = {place: at - (max(edges) + min(edges)) / 2 for place, at in x.items()}

    # Boxes that no arrow joins go in rows underneath.
    alone = [name for name in boxes if name not in joined]
    for name in alone:
        if name == alone[0] or sum(sizes[place][0] + _BESIDE for place in layers[-1]) + sizes[name][0] > width:
            layers.append([])
        layers[-1].append(name)
        x.update(zip(layers[-1], _offsets(layers[-1], sizes), strict=True))
    heights = [max(sizes[place][1] for place in layer) for layer in layers]
    tops = [0.0, *itertools.accumulate(height + _BETWEEN for height in heights)]
    rows = [(place, top, height) for layer, top, height in zip(layers, tops, heights, strict=False) for place in layer]
    centres = {place: (x[place] + width / 2, top + height / 2) for place, top, height in rows}
    return Arrangement(centres, {row[0]: row[2] for row in rows}, routes, label_places, (width, tops[-1] - _BETWEEN))
