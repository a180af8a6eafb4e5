"""The causal diagram."""

from collections.abc import Hashable, Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path
from matplotlib.textpath import text_to_path
from scipy import optimize

from .._errors import InputError
from ..fitting._result import Fit
from ._annotated import KEY, Edge, Node, annotated
from ._arrangement import Arrangement, Size, arrange
from ._canvas import GREY, INK, Figure, finish_for, styled, wrapped

MOST_ARROWS, MOST_BOXES = 120, 120
_NAME, _NOTE, _LABEL = 10, 8, 9  # font sizes
_SPACING, _PAD, _MARGIN = 1.3 / 72, 0.08, 0.1  # inches


def _extent(text: str, size: float, weight: str = "normal") -> Size:
    font, lines = FontProperties(size=size, weight=weight), text.splitlines()
    widths = [text_to_path.get_text_width_height_descent(line, font, False)[0] / 72 for line in lines]
    return 1.05 * max(widths, default=0.0), len(lines) * size * _SPACING


def _texts(node: Node) -> tuple[str, str]:
    return wrapped(node.name, 28), "\n".join(node.notes)


def _box_size(node: Node) -> Size:
    name, notes = _texts(node)
    (wide, high), (wider, higher) = _extent(name, _NAME, "bold"), _extent(notes, _NOTE)
    return max(wide, wider, 0.6) + (5 if node.latent else 2) * _PAD, high + higher + 2 * _PAD


def _draw_node(axes: Axes, node: Node, centre: tuple[float, float], size: Size) -> None:
    (x, y), (width, height), (name, notes) = centre, size, _texts(node)
    box = FancyBboxPatch(
        (x - width / 2, y - height / 2),
        width,
        height,
        f"round,pad=0,rounding_size={min(height / 2, 0.32) if node.latent else 0.03}",
        facecolor="#FDF1D6" if node.linked else "#F5F7F9",
        edgecolor=INK if node.linked else GREY,
        linewidth=1.5 if node.linked else 0.8,
    )
    axes.add_patch(box)
    axes.text(x, y - height / 2 + _PAD, name, ha="center", va="top", fontsize=_NAME, fontweight="bold", color=INK)
    axes.text(x, y + height / 2 - _PAD, notes, ha="center", va="bottom", fontsize=_NOTE, color="#444444")


def _ports(layout: Arrangement, sizes: Mapping[str, Size], latent: set[str]) -> dict[tuple[int, int], float]:
    """Where each arrow meets its top (0) and its bottom (-1) box: as straight on as the others allow."""
    sides: dict[tuple[Hashable, int], list[tuple[float, int]]] = {}
    for number, route in enumerate(layout.routes):
        for end, neighbour in ((0, 1), (-1, -2)):
            sides.setdefault((route[end], end), []).append((layout.centres[route[neighbour]][0], number))
    ports: dict[tuple[int, int], float] = {}
    for (name, end), arriving in sides.items():
        wanted, numbers = zip(*sorted(arriving), strict=True)
        centre, reach = layout.centres[name][0], sizes[str(name)][0] / 2 - (0.3 if name in latent else 0.1)
        offsets = min(0.2, 2 * reach / len(numbers)) * np.arange(len(numbers))
        first = optimize.isotonic_regression(np.array(wanted) - offsets).x
        places = np.clip(first, centre - reach, centre + reach - offsets[-1]) + offsets
        ports |= {(number, end): place for number, place in zip(numbers, places, strict=True)}
    return ports


def _draw_edge(axes: Axes, edge: Edge, stretches: list[tuple[float, float, float]], downwards: bool) -> None:
    """Straight down each stretch, given as x, top and bottom, and curving from one to the next."""
    x, top, bottom = stretches[0]
    points, codes = [(x, top), (x, bottom)], [Path.MOVETO, Path.LINETO]
    for next_x, top, next_bottom in stretches[1:]:
        middle = (bottom + top) / 2
        points += [(x, middle), (next_x, middle), (next_x, top), (next_x, next_bottom)]
        codes += [Path.CURVE4] * 3 + [Path.LINETO]
        x, bottom = next_x, next_bottom
    width, dashes = (2.0, "-") if edge.significant else (1.0, (0, (4, 2)))
    axes.add_patch(FancyArrowPatch(path=Path(points, codes), arrowstyle="-", color=edge.colour, lw=width, ls=dashes))
    for (x, y), back, wanted in ((points[-1], -1, downwards), (points[0], 1, not downwards)):
        if wanted or edge.two_headed:
            tip, base = y - 0.03 * back, y + 0.08 * back
            axes.fill([x, x - 0.045, x + 0.045], [tip, base, base], color=edge.colour, linewidth=0)


@styled
def graph(fit: Fit) -> Figure:
    """The causal diagram, with each arrow's estimate, significance and lag.

    Args:
        fit: The result of `sceam.fit`.

    Example:
        sceam.plots.graph(fit).savefig("graph.png")
    """
    nodes, edges = annotated(fit, "graph")
    if len(edges) > MOST_ARROWS or len(nodes) > MOST_BOXES:
        raise InputError(
            f"A diagram of {len(nodes)} variables and {len(edges)} arrows could not be read; the limit is "
            f"{MOST_BOXES} and {MOST_ARROWS}. For Graphviz, use sceam.plots.dot(fit)."
        )
    sizes = {node.name: _box_size(node) for node in nodes}
    labels = [_extent(edge.label, _LABEL) for edge in edges]
    layout = arrange(sizes, [(e.source, e.target, size) for e, size in zip(edges, labels, strict=True)], 6.5)
    width, height = (length + 2 * _MARGIN for length in layout.size)

    figure = finish_for(fit, Figure(figsize=(width, 1.0), dpi=110), "Causal graph", KEY)
    heading, caption = figure.texts
    above, below = (0.16 + _extent(text.get_text(), float(text.get_fontsize()))[1] for text in (heading, caption))
    total = above + height + below
    figure.set_figheight(total)
    heading.set_y(1 - 0.06 / total)
    caption.set_y(0.06 / total)
    # One unit is one inch, so that the boxes fit their text.
    axes = figure.add_axes((0, below / total, 1, height / total))
    axes.set(xlim=(-_MARGIN, width - _MARGIN), ylim=(height - _MARGIN, -_MARGIN))
    axes.set_axis_off()

    for node in nodes:
        _draw_node(axes, node, layout.centres[node.name], sizes[node.name])
    ports = _ports(layout, sizes, {node.name for node in nodes if node.latent})
    for number, (edge, route) in enumerate(zip(edges, layout.routes, strict=True)):
        spans = [(*layout.centres[place], layout.heights[place] / 2) for place in route]
        stretches = [(x, y - half, y + half) for x, y, half in spans]
        top, bottom = (sizes[str(route[end])][1] / 2 + 0.03 for end in (0, -1))
        stretches[0] = (ports[number, 0], spans[0][1] + top, stretches[0][2] + 0.06)
        stretches[-1] = (ports[number, -1], stretches[-1][1] - 0.09, spans[-1][1] - bottom)
        _draw_edge(axes, edge, stretches, route[0] == edge.source)
        ground = {"facecolor": "white", "linewidth": 0, "pad": 1}
        x, y = layout.centres[layout.label_places[number]]
        axes.text(x, y, edge.label, ha="center", va="center", fontsize=_LABEL, color=INK, bbox=ground)
    return figure
