"""`help()` of every public name gives its arguments under `Args:`, and code under `Example:` that uses real names."""

import ast
import builtins
import importlib
import inspect
import re
import textwrap

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import sceam
from assessments import age_structured, goa_pollock, sam
from sceam.distributions import LogNormal, Multinomial

MODULES = ["sceam", *(f"sceam.{name}" for name in ("distributions", "plots", "io", "rules", "cli"))]
MODULES += [module.__name__ for module in (age_structured, goa_pollock, sam)]

# An example may take these as imported, and those of `OWN` as the reader's own.
IMPORTED = {"sceam": sceam, "np": np, "pd": pd, "jnp": jnp, "age": age_structured, "goa_pollock": goa_pollock}
IMPORTED |= {"sam": sam}
OWN = {"fit", "model", "stock", "covariates", "data", "study"}

PUBLIC = {
    f"{module.__name__}.{name}": value
    for module in map(importlib.import_module, MODULES)
    for name in module.__all__
    if callable(value := getattr(module, name))
}


def section(value, title):
    found = re.search(rf"^{title}:\n((?:(?:    .*)?(?:\n|$))+)", inspect.cleandoc(value.__doc__ or ""), re.MULTILINE)
    return textwrap.dedent(found[1]) if found else ""


def free_names(tree):
    nodes = list(ast.walk(tree))
    made = {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    made |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    made |= {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef | ast.ExceptHandler)}
    made |= {node.asname or node.name for node in nodes if isinstance(node, ast.alias)}
    return {node.id for node in nodes if isinstance(node, ast.Name)} - made - {*dir(builtins), *IMPORTED}


def resolved(node, known):
    """What a dotted name stands for, or None if it starts from a variable. A wrong attribute raises."""
    if isinstance(node, ast.Attribute):
        return None if (owner := resolved(node.value, known)) is None else getattr(owner, node.attr)
    return known.get(node.id) if isinstance(node, ast.Name) else None


@pytest.mark.parametrize("name", PUBLIC)
def test_help_gives_the_arguments_and_an_example(name):
    value = PUBLIC[name]
    if not (value is sceam.Fit or (inspect.isclass(value) and issubclass(value, Exception))):  # no user builds these
        arguments, text = set(inspect.signature(value).parameters), section(value, "Args")
        entries = {word for keys in re.findall(r"^(\w[\w, ]*):", text, re.MULTILINE) for word in keys.split(", ")}
        assert not entries - arguments, "These are not arguments."
        assert not arguments - entries - {*re.findall(r"`(\w+)`", text)}, "These are not described."

    tree, known = ast.parse(section(value, "Example")), dict(IMPORTED)
    for node in tree.body:
        if isinstance(node, ast.Import | ast.ImportFrom):
            exec(ast.unparse(node), known)
    assert not free_names(tree) - OWN
    used = [resolved(node, known) for node in ast.walk(tree)]
    assert value is sceam.Fit or any(one is value for one in used), "No example uses it."
    for call in ast.walk(tree):
        function = resolved(call.func, known) if isinstance(call, ast.Call) else None
        if any(function is one for one in PUBLIC.values()):
            inspect.signature(function).bind(*call.args, **{keyword.arg: None for keyword in call.keywords})


class Stock(sceam.Assessment):
    """Three year classes, which two surveys count. The data are placeholders, until they are simulated."""

    years: np.ndarray
    synthetic = True

    def parameters(self):
        return {"log_recruits": 3.0, "mortality": 0.5}

    def processes(self):
        return {"recruitment": sceam.Process(sd=sceam.Parameter(0.6))}

    def predict(self, params, processes, years):
        n, logs = len(self.years), params["log_recruits"] + jnp.pad(processes["recruitment"], (2, 0))
        numbers = jnp.exp(jnp.stack([logs[2 - a : len(logs) - a] - a * params["mortality"] for a in range(3)], axis=1))
        ssb = numbers.sum(1)
        seen = {name: sceam.Observation(self.years, np.ones(n), LogNormal(ssb[:n], 0.2)) for name in ("spring", "fall")}
        shares = Multinomial(numbers[:n] / ssb[:n, None], 50)
        seen["ages"] = sceam.Observation(self.years, np.full((n, 3), 1 / 3), shares)
        return sceam.Prediction(seen, derived={"ssb": ssb, "recruitment": numbers[:, 0]})


@pytest.fixture(scope="module")
def own():
    graph = "sst -> sst, 1, persistence, 0.5\nsst -> prey, 0, a, 0.7\nprey -> recdev, 1, effect, 0.5"
    table = pd.DataFrame(np.random.default_rng(1).normal(size=(35, 2)), range(1990, 2025), ["sst", "prey"])
    dsem = sceam.DSEM(graph, table, latent=["recdev"])
    (draw,) = sceam.simulate(sceam.couple(Stock(table.index.to_numpy()), dsem, {"recruitment": "recdev"}), seed=1)
    model, data = draw.model, age_structured.synthetic()[0]
    covariates = draw.data[["sst", "prey"]]
    return {"fit": sceam.fit(model), "model": model, "stock": model.assessment, "covariates": covariates, "data": data}


def runs():
    """Those that read files, download, or need a stock with a fishery are left to the tests of their own functions."""
    for name, value in PUBLIC.items():
        code = section(value, "Example")
        if code and not re.search(r"read_|fetch|\.cli|\b(status|catch_options|reference_points|mse|study)\b", code):
            costly = free_names(ast.parse(code)) or re.search(r"sceam\.fit|synthetic\(", code)
            yield pytest.param(code, costly, id=name, marks=[pytest.mark.slow] if costly else [])


@pytest.mark.parametrize(("code", "costly"), list(runs()))
def test_the_example_runs(code, costly, request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(code, IMPORTED | {"__name__": "example"} | (request.getfixturevalue("own") if costly else {}))
