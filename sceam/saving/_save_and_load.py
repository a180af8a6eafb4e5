"""Saving and loading fits and the results of studies."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .._errors import InputError
from .._files import FilePath
from ..coupling._contract import Assessment
from ..coupling._coupled import as_model
from ..fitting._labels import Labels
from ..fitting._loaded import Detached
from ..fitting._result import Fit
from ..fitting._saveable import Saveable
from ..laplace._estimate import Estimate
from ..laplace._model import BaseModel
from ..laplace.uncertainty._verdict import Verdict
from ..storage import _saved_file
from . import _extra_tables
from ._kinds import KINDS
from ._rejoining import rejoined


def save(result: Fit | Saveable, path: FilePath, overwrite: bool) -> None:
    kind = "fit" if isinstance(result, Fit) else result._kind
    _saved_file.check_destination(path, kind, overwrite)
    _saved_file.write(path, kind, _of_fit(result) if isinstance(result, Fit) else _of_study(result))


def _of_study(result: Saveable) -> dict[str, Any]:
    contents = result._contents()
    fits = {name: _of_fit(one) for name, one in contents.items() if isinstance(one, Fit)}
    return {name: one for name, one in contents.items() if name not in fits} | ({"fits": fits} if fits else {})


def _of_fit(fit: Fit) -> dict[str, Any]:
    estimate = {field.name: getattr(fit._estimate, field.name) for field in dataclasses.fields(Estimate)}
    estimate["derived"] = {name: [np.asarray(part) for part in pair] for name, pair in estimate["derived"].items()}
    estimate["verdict"] = dataclasses.asdict(estimate["verdict"])
    tables = {
        "parameters": fit.parameters,
        "paths": fit.paths,
        "states": fit.states,
        "derived": {name: fit.derived(name) for name in fit.derived_names},
        "components": fit.components.to_frame(),
        "total_effects": _extra_tables.total_effects(fit),
        "residuals": _extra_tables.residuals(fit),
        "positive": _extra_tables.positive(fit),
    }
    contents = {
        "converged": fit.converged,
        "message": fit.message,
        "labels": dataclasses.asdict(fit._labels),
        "inputs": fit._inputs,
        "estimate": estimate,
        "tables": tables,
    }
    if isinstance(fit, Detached):  # its numbers still come from the packages that first saved it
        contents["provenance"] = fit._saved["provenance"]
    return contents


def _built(kind: type, saved: Mapping[str, Any]) -> Any:
    known = {field.name for field in dataclasses.fields(kind)}
    return kind(**{k: tuple(value) if isinstance(value, list) else value for k, value in saved.items() if k in known})


def _fit_from(contents: Mapping[str, Any]) -> Detached:
    saved = contents["estimate"]
    derived = {name: tuple(pair) for name, pair in saved["derived"].items()}
    estimate = _built(Estimate, {**saved, "derived": derived, "verdict": _built(Verdict, saved["verdict"])})
    tables = {**contents["tables"], "provenance": contents["provenance"]}
    return Detached(estimate, _built(Labels, contents["labels"]), contents["inputs"], tables)


def load(path: FilePath, model: BaseModel | Assessment | None = None) -> Any:
    """Open a fit or any other result that `.save(path)` wrote. No code in it is run.

    Args:
        path: The saved file.
        model: For a fit, the model that was fitted. Without it the fit has its tables, plots and report. With it the
            fit can also be forecast, simulated and refitted. Another model, or other data, is refused. The same goes
            for a fit inside a result, such as a jitter's `best`.

    Example:
        fit.save("fit.sceam")
        sceam.load("fit.sceam", model).paths
    """
    kind, contents = _saved_file.read(path)
    if kind != "fit" and kind not in KINDS:
        raise InputError(f"{path} holds a {kind!r:.40}, which this sceam does not know. Upgrade sceam.")

    def opened(saved: Mapping[str, Any]) -> Fit:
        with _whole(path, kind):
            fit = _fit_from({"provenance": contents["provenance"], **saved})
        return fit if model is None else rejoined(fit, as_model(model), str(path))

    if kind == "fit":
        return opened(contents)
    if model is not None and not contents.get("fits"):
        raise InputError(f"{path} holds a {kind}, which needs no model. Write sceam.load(path).")
    fits = {name: opened(saved) for name, saved in contents.get("fits", {}).items()}
    with _whole(path, kind):
        return KINDS[kind]._from_contents(contents | fits)


@contextlib.contextmanager
def _whole(path: FilePath, kind: str) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, AttributeError):
        raise _saved_file.damaged(path, f"it lacks part of a {kind}") from None
