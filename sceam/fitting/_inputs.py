"""A model's inputs as plain data: what a saved fit records, and what tells two models apart."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..coupling._coupled import Coupled
from ..dsem._dsem import DSEM
from ..laplace._model import BaseModel
from ._measures import measures_of
from ._tables import dsem_of

_DEPTH = 8  # objects may refer to each other in a circle
_OPTIONS = ("estimate_mu", "estimate_delta0", "reml", "constant_variance", "stationary", "log_variance_moderators")


def fields_of(value: Any) -> dict[str, Any]:
    """The fields of a dataclass, without those that merely label it.

    One that is marked "optional" counts only if it is set, so that a class can gain one and its stores still resume.
    """
    pairs = ((field, getattr(value, field.name, None)) for field in dataclasses.fields(value))
    return {
        field.name: one
        for field, one in pairs
        if not field.metadata.get("label") and not (field.metadata.get("optional") and _is_default(field, one))
    }


def _is_default(field: dataclasses.Field, value: Any) -> bool:
    return type(value) is type(field.default) and value == field.default


def inputs_of(model: BaseModel) -> dict[str, Any]:
    """The entries are described in docs/saving.md."""
    table, dsem = model._table, dsem_of(model)
    declared = {
        "start": table.start,
        "lower": table.lower,
        "upper": table.upper,
        "estimated_as": [table.labels[owner] if owner >= 0 else "" for owner in table.owner],
    }
    inputs: dict[str, Any] = {
        "kind": "assessment" if isinstance(model, Coupled) else "dsem" if dsem else "function",
        "parameters": pd.DataFrame(declared, index=pd.Index(table.labels, name="name")),
        "priors": dict(_leaves("", {**table.priors, **(dsem._priors if dsem else {})}, _DEPTH)),
    }
    if dsem:
        inputs |= _of_dsem(dsem)
    if isinstance(model, Coupled):
        years = {name: np.asarray(part.years) for name, part in model._population.at_start[0].items()}
        inputs |= {
            "links": model.links,
            "years": model._population.years,
            "forecast_years": model.years.size - model._population.years.size,
            "observations": {
                name: {"years": years[name], "value": np.asarray(part.value), "weight": np.asarray(part.weight)}
                for name, part in model._data.items()
                if name in years
            },
            **measures_of(model),
            "assessment_class": type(model._population.assessment).__name__,
            "assessment": dict(_leaves("", fields_of(model._population.assessment), _DEPTH)),
        }
    return inputs


def _of_dsem(dsem: DSEM) -> dict[str, Any]:
    arrows = [
        (a.source, a.target, a.two_headed, a.lag, a.name or "", a.moderator or "", np.nan if a.name else a.start)
        for a in dsem._graph.arrows
    ]
    columns = ["source", "target", "two_headed", "lag", "name", "moderator", "fixed_at"]
    return {
        "graph": dsem.sem,
        "arrows": pd.DataFrame(arrows, columns=columns).astype({"fixed_at": float}),
        "series": dsem.data,
        "families": {name: {"family": type(one).__name__, "link": one.link} for name, one in dsem._families.items()},
        "known_sd": pd.DataFrame(dsem._known_sd, index=dsem.times, columns=list(dsem.variables)),
        "options": dict(_leaves("", {name: dsem._settings[name] for name in _OPTIONS}, 1)),
    }


def _leaves(path: str, value: Any, depth: int) -> Iterator[tuple[str, Any]]:
    """Numbers, text and arrays by their dotted path. Anything else, such as a function, is known by its name."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        value = np.asarray(value)  # to be compared with room for rounding
    if isinstance(value, pd.DataFrame | pd.Series):
        parts = dict(value.items()) if isinstance(value, pd.DataFrame) else {"values": value}
        value = {"index": value.index, **{name: part.to_numpy() for name, part in parts.items()}}
    if value is None or isinstance(value, str | int):
        yield path, value
    elif isinstance(value, list | tuple) and all(isinstance(item, str) for item in value):
        yield path, list(value)
    elif isinstance(value, range) or (hasattr(value, "__array__") and not isinstance(value, type)):
        array = np.asarray(value)
        yield path, array if array.dtype.kind in "biuf" else array.astype(str).tolist()
    elif depth and (children := _children(value)) is not None:
        if path and dataclasses.is_dataclass(value):
            yield path, type(value).__name__
        for name, child in children.items():
            yield from _leaves(f"{path}.{name}" if path else str(name), child, depth - 1)
    else:
        yield path, getattr(value, "__name__", type(value).__name__)


def _children(value: Any) -> Mapping[Any, Any] | None:
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return fields_of(value)
    if isinstance(value, list | tuple):
        return {"length": len(value)} | dict(enumerate(value))
    return value if isinstance(value, Mapping) else None
