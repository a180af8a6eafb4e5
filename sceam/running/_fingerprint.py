"""What makes a model or a fit the same one in another process, for a study that resumes."""

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping, Set
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from ..compiler._tracing import trace
from ..coupling._coupled import Coupled
from ..coupling._population import nudged
from ..coupling._recruitment_gain import without_gain
from ..coupling._targets import without_targets
from ..fitting._inputs import fields_of
from ..fitting._result import Fit
from ..fitting._tables import dsem_of
from ..laplace._model import BaseModel
from ._store import ANYTHING, Digest

_DEPTH = 12  # objects may refer to each other in a circle


def fingerprint(source: Fit | BaseModel) -> dict[str, Any]:
    """Entries for the `identity` of `run_many`: model, data, predictions and, for a fit, estimates.

    Code has no digest that is stable across processes, so it is known by what it computes at one point.
    """
    model = source.model if isinstance(source, Fit) else source
    table, dsem = model._table, dsem_of(model)
    structure: list[Any] = [table.labels, table.lower, table.upper, table.owner, table.priors]
    structure.append(np.where(table.owner < 0, table.start, 0.0))
    data: list[Any] = []
    if dsem:
        arrows = [(a.path, a.lag, a.name, a.moderator, None if a.name else a.start) for a in dsem._graph.arrows]
        structure += [arrows, dsem._settings]
        data += [dsem.data]
    if isinstance(model, Coupled):
        structure += [model.links, model.years]
        data += [model._population.assessment, model._data]
    known_as = Digest(digest(structure))
    if isinstance(model, Coupled):
        # The assessment's class may have bounded one of its parameters since the store was begun.
        own = [table.elements[name] for name in model._population.declared if not table.elements[name].ndim]
        without = (np.where(np.arange(table.upper.size) == at, np.inf, table.upper) for at in own)
        known_as.earlier = {digest([*structure[:2], upper, *structure[3:]]) for upper in without}
    entries = {"model": known_as, "data": digest(data), "predictions": _probe(model)}
    if isinstance(model, Coupled) and getattr(model._population.assessment, "synthetic", False) is True:
        entries["data"] = ANYTHING  # computed data vary in their last digits, and the predictions tell them apart
    return entries | ({"estimates": np.array(source._estimate.values)} if isinstance(source, Fit) else {})


def digest(value: object) -> str:
    """A hash of the content of arrays, tables and containers, which is the same in every process."""
    result = hashlib.sha256()
    for part in _parts(value, _DEPTH):
        result.update(b"%d:%b" % (len(part), part))
    return result.hexdigest()


def _parts(value: Any, depth: int) -> Iterator[bytes]:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | bytes | int | float | range):
        yield repr(value).encode()
        return
    if isinstance(value, pd.DataFrame | pd.Series):
        value = [*(axis.astype(str).tolist() for axis in value.axes), value.to_numpy()]
    elif hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        if array.dtype.kind in "biuf":
            yield repr(array.shape).encode()
            yield np.where(np.isnan(array), np.nan, array).astype("<f8").tobytes()  # NaN has many patterns
            return
        value = array.astype(str).tolist()
    elif isinstance(value, Mapping):
        value = sorted(value.items(), key=lambda item: str(item[0]))
    elif isinstance(value, Set):
        value = sorted(map(digest, value))
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = [type(value).__name__, *fields_of(value).values()]
    elif not isinstance(value, list | tuple):
        value = [getattr(value, "__name__", type(value).__name__)]  # the probe sees what it does
    yield b"[%d" % len(value)
    for item in value if depth else ():
        yield from _parts(item, depth - 1)


@np.errstate(all="ignore")
def _probe(model: BaseModel) -> Float[np.ndarray, " number"]:
    """The likelihood by component and a sum over each derived quantity, in NumPy, so that nothing compiles."""
    table = model._table
    model = model._as_declared if isinstance(model, Coupled) else model
    problem = model._problem
    values = table.expand(np.clip(nudged(table.start), table.lower, table.upper)[table.free])
    params, random = table.unflatten(values), jax.tree.map(nudged, model.random_effects)
    numbers = trace(lambda: model._components(params, random)).plainly()
    derived = {}
    if report := problem.report:
        inputs = nudged(problem.start[problem.cells + report.inputs])
        derived = report.code.plainly(without_gain(report.parameters)(values), inputs)
    sums = [np.sum(np.arcsinh(value), where=np.isfinite(value)) for value in without_targets(derived).values()]
    return np.array([*numbers.values(), *sums], dtype=float)
