"""The causal diagram in Graphviz's DOT language."""

from ..fitting._result import Fit
from ._annotated import annotated
from ._canvas import NOT_CONVERGED


def _quoted(*lines: str) -> str:
    """Within quotes Graphviz still reads backslash codes and character entities."""
    text = "\n".join(filter(None, lines))
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;").replace("\n", "\\n") + '"'


def dot(fit: Fit) -> str:
    """The diagram of `graph` as DOT text, for Graphviz or R's DiagrammeR. Save it as UTF-8.

    Args:
        fit: The result of `sceam.fit`.

    Example:
        sceam.io.write_text("graph.dot", sceam.plots.dot(fit))
    """
    nodes, edges = annotated(fit, "dot")
    names = {node.name: f"n{number}" for number, node in enumerate(nodes, 1)}
    lines = [
        f"graph [label={_quoted('' if fit.converged else NOT_CONVERGED, str(fit._labels))}, labelloc=t]",
        'node [fontname="Helvetica", fontsize=11]',
        'edge [fontname="Helvetica", fontsize=10]',
    ]
    for node in nodes:
        shape = ("ellipse" if node.latent else "box") + ", penwidth=2" * node.linked
        lines.append(f"{names[node.name]} [label={_quoted(node.name, *node.notes)}, shape={shape}]")
    for edge in edges:
        style = ("penwidth=2" if edge.significant else "style=dashed") + ", dir=both" * edge.two_headed
        ends = f"{names[edge.source]} -> {names[edge.target]}"
        lines.append(f'{ends} [label={_quoted(edge.label)}, color="{edge.colour}", {style}]')
    return "digraph {\n" + "".join(f"  {line};\n" for line in lines) + "}\n"
