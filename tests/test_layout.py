"""The layout of the source: imports point one way, and the assessments are strangers to sceam."""

import ast

import sceam

from .conftest import ROOT

LAYERS = ("distributions", "laplace", "dsem", "coupling", "results", "studies", "io", "plots", "report", "cli")


def imports(path, everywhere=True):
    """Each absolute module with a name taken from it. Unless `everywhere`, only those at the top of the file."""
    tree, package = ast.parse(path.read_text("utf-8")), path.relative_to(ROOT).parts
    for node in ast.walk(tree) if everywhere else tree.body:
        if isinstance(node, ast.ImportFrom):
            module = [*(package[: -node.level] if node.level else ()), *filter(None, (node.module or "").split("."))]
            yield from ([*module, alias.name] for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def test_imports_point_to_earlier_layers():
    for place, layer in enumerate(LAYERS[:-1]):
        for path in (ROOT / "sceam" / layer).glob("*.py"):
            # A fit saves and shows itself by importing those layers when it is asked to.
            for parts in imports(path, everywhere=path.name != "_fit.py"):
                later = parts[0] == "sceam" and parts[1:] and parts[1] in LAYERS[place + 1 :]
                assert not later and parts[0] != "assessments", f"{path.name} imports {'.'.join(parts)}"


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
