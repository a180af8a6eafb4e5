"""Saving a fit, and loading fits and studies."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import InputError
from .._files import FilePath
from ..coupling._contract import Assessment
from ..coupling._coupled import as_model
from ..diagnostics.peels._retrospective import Retrospective
from ..fitting._labels import Labels
from ..fitting._loaded import Detached
from ..fitting._result import Fit
from ..forecasting._forecast import Forecast
from ..forecasting._hindcast import Hindcast
from ..laplace._estimate import Estimate
from ..laplace._model import BaseModel
from ..laplace.uncertainty._verdict import Verdict
from ..simulation.self_test._result import SelfTest
from ..storage import _saved_file
from . import _extra_tables
from ._rejoining import rejoined

_STUDIES: dict[str, Any] = {
    "forecast": Forecast,
    "hindcast": Hindcast,
    "retrospective": Retrospective,
    "self-test": SelfTest,
}


def save_fit(fit: Fit, path: FilePath, overwrite: bool) -> None:
    _saved_file.check_destination(path, "fit", overwrite)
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
    _saved_file.write(path, "fit", contents)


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
    """Open a fit, forecast, hindcast, retrospective or self-test that `.save(path)` wrote. No code in it is run.

    Args:
        model: For a fit, the model that was fitted. Without it the fit has its tables, plots and report. With it
            the fit can also be forecast, simulated and refitted. Another model, or other data, is refused.
    """
    kind, contents = _saved_file.read(path)
    if kind != "fit" and kind not in _STUDIES:
        raise InputError(f"{path} holds a {kind!r:.40}, which this sceam does not know. Upgrade sceam.")
    if kind != "fit" and model is not None:
        raise InputError(f"{path} holds a {kind}, which needs no model. Write sceam.load(path).")
    try:
        result = _fit_from(contents) if kind == "fit" else _STUDIES[kind]._from_contents(contents)
    except (KeyError, TypeError, AttributeError):
        raise _saved_file.damaged(path, f"it lacks part of a {kind}") from None
    return result if model is None else rejoined(result, as_model(model), str(path))
