"""A fitted graph in words and styles, for the diagram and for DOT alike."""

import math
from typing import Any, NamedTuple

from .._errors import InputError
from ..fitting._result import Fit
from ._canvas import BLUE, GREY, RED, checked

KEY = (
    "Blue is positive and orange negative. Thick: p < 0.05 (* 0.05, ** 0.01, *** 0.001, by Wald tests). Thin and "
    "dashed: not significant, or not tested. Two heads: shared noise. An oval has no data. sd is that of a variable's "
    "own noise, and AR its effect on itself."
)


class Node(NamedTuple):
    name: str
    notes: list[str]
    latent: bool
    linked: bool


class Edge(NamedTuple):
    source: str
    target: str
    two_headed: bool
    label: str
    colour: str
    significant: bool


def _value(row: Any) -> str:
    if row.moderator:
        return f"set by {row.moderator}"
    number = f"{row.estimate:.2f}" if 0.095 <= abs(row.estimate) < 1000 else f"{row.estimate:.2g}"
    number = "0.00" if abs(row.estimate) < 0.02 * min(row.std_error, 0.25) else number
    stars = "*" * sum(row.p_value < limit for limit in (0.05, 0.01, 0.001))
    return number.replace("-", "\u2212") + stars + " (fixed)" * row.fixed


def annotated(fit: Fit, function: str) -> tuple[list[Node], list[Edge]]:
    """An arrow from a variable to itself becomes a note on that variable."""
    inputs = checked(fit, function)._inputs
    if "arrows" not in inputs:
        raise InputError(f"plots.{function} needs a graph. Fit a sceam.DSEM, or the result of sceam.couple.")
    fixed = fit.parameters["fixed"]
    arrows = inputs["arrows"].join(fit.paths[["estimate", "std_error", "p_value"]])
    arrows["fixed"] = [bool(fixed.get(name, True)) for name in arrows["name"]]
    nodes = {name: Node(name, [], bool(column.isna().all()), False) for name, column in inputs["series"].items()}
    edges = []
    for row in arrows.itertuples():
        if row.source == row.target:
            nodes[row.source].notes.append(f"{'sd' if row.two_headed else f'AR({row.lag})'} {_value(row)}")
            continue
        colour = GREY if math.isnan(row.estimate) or not row.estimate else BLUE if row.estimate > 0 else RED
        label = _value(row) + f"\nlag {row.lag}" * (row.lag != 0)
        edges.append(Edge(row.source, row.target, row.two_headed, label, colour, bool(row.p_value < 0.05)))
    for process, column in inputs.get("links", {}).items():
        nodes[column] = nodes[column]._replace(linked=True, notes=[*nodes[column].notes, f"drives {process}"])
    # Where they close a loop, covariances and lagged arrows should be the ones to point upwards.
    return list(nodes.values()), sorted(edges, key=lambda edge: (edge.two_headed, "\nlag" in edge.label))
