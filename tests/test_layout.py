"""The layout of the source: imports point one way, and the assessments are strangers to sceam."""

import ast
import re

import networkx as nx

import sceam

from .conftest import ROOT

# As in docs/architecture.md. The modules at the top of the package come before all of these.
LAYERS = """
    compiler linalg distributions laplace.terms laplace.marginal laplace.search laplace.uncertainty laplace
    dsem.notation dsem coupling storage fitting running simulation causal diagnostics forecasting management
    management.loop rules
    posterior saving io plots report cli
"""
SOURCES = [path for package in ("sceam", "assessments") for path in sorted((ROOT / package).rglob("*.py*"))]
SOURCES = [path for path in SOURCES if path.suffix in (".py", ".pyi")]


def imports(path):
    """Each absolute module with a name taken from it, wherever in the file that happens."""
    tree, package = ast.parse(path.read_text("utf-8")), path.relative_to(ROOT).parts
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            module = [*(package[: -node.level] if node.level else ()), *filter(None, (node.module or "").split("."))]
            yield from ([*module, alias.name] for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def module_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def import_graph():
    graph = nx.empty_graph(map(module_of, SOURCES), nx.DiGraph)
    for path in SOURCES:
        for parts in imports(path):
            known = [name for name in (".".join(parts), ".".join(parts[:-1])) if name in graph]
            graph.add_edges_from((module_of(path), name) for name in known[:1])
    return graph


def layer_of(module):
    """The package's own `__init__` and `__main__` stand above all layers, and the assessments just below `cli`."""
    names = LAYERS.split()
    if module in ("sceam", "sceam.__main__"):
        return len(names)
    if module.startswith("assessments"):
        return len(names) - 1.5
    within = [name for name in names if f"{module}.".startswith(f"sceam.{name}.")]
    assert within or module.startswith("sceam._"), f"Give {module} its place in LAYERS."
    return names.index(max(within, key=len)) if within else -1


def test_imports_point_to_earlier_layers():
    for source, target in import_graph().edges:
        assert not source.startswith("sceam") or layer_of(target) <= layer_of(source), f"{source} imports {target}"


def test_no_imports_form_a_circle():
    graph = import_graph()
    graph.remove_edges_from([edge for edge in graph.in_edges("sceam") if edge[0].startswith("assessments")])
    assert [part for part in nx.strongly_connected_components(graph) if len(part) > 1] == []


def test_reading_a_table_needs_no_model():
    graph = import_graph()
    for reader in ("_series", "_text", "_yearly"):
        needed = {name.split(".")[1] for name in nx.descendants(graph, f"sceam.io.{reader}")}
        assert {name for name in needed if not name.startswith("_")} <= {"io"}


def test_only_the_compiler_knows_the_internals_of_jax():
    for path in SOURCES:
        found = re.search(r"\bjax\.(_src|core|extend|experimental|interpreters)\b", path.read_text("utf-8"))
        assert path.parent.name == "compiler" or not found, f"{path.name} uses {found[0]}"


def test_no_module_imports_anothers_private_name():
    for path in [*(ROOT / "sceam").rglob("*.py"), *(ROOT / "assessments").rglob("*.py")]:
        for parts in imports(path):
            if parts[0] in ("sceam", "assessments") and parts[-1].startswith("_"):
                assert ROOT.joinpath(*parts).with_suffix(".py").exists(), f"{path.name} imports {'.'.join(parts)}"


def test_the_assessments_use_public_names_alone():
    for path in (ROOT / "assessments").rglob("*.py"):
        assert not [parts for parts in imports(path) if parts[0] == "sceam" and any(p[0] == "_" for p in parts)]
        assert "sceam._" not in path.read_text("utf-8")


def test_every_public_name_loads():
    assert all(getattr(sceam, name) for name in sceam.__all__) and "fit" in dir(sceam)
