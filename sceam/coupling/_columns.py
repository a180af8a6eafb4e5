"""The series that step from year to year: each column of a state, and each deviation that is not plain noise."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._errors import InputError, listed, suggest
from ..distributions import Distribution
from ..laplace.terms._declaration import Parameter
from ._declarations import checked_sd, series_of
from ._processes import Process, State

_MOST_RHO = 0.9999  # at 1 an AR1 has no stationary variance


class Column(NamedTuple):
    label: str
    state: str | None  # None for a deviation that `predict` takes as it is
    process: str
    place: int  # among the process's labels
    series: str
    own: bool  # whether it has deviations of its own, and is neither linked nor at rest
    first: str | Distribution
    start: Float[np.ndarray, " year"]

    @property
    def owner(self) -> str:
        return self.state or self.process


def _sds(name: str, process: Process) -> Parameter:
    """One for each series."""
    sd, count = checked_sd(name, process.sd, len(process.labels or ())), len(series_of(name, process))
    return dataclasses.replace(sd, start=np.broadcast_to(sd.start, count), fixed=np.broadcast_to(sd.fixed, count))


def _is_own(name: str, process: Process, linked: Collection[str]) -> list[bool]:
    sd = _sds(name, process)
    return [one not in linked and start > 0 for one, start in zip(series_of(name, process), sd.start, strict=True)]  # type: ignore[arg-type]


def _of_state(name: str, state: State, processes: Mapping[str, Process], linked: Collection[str], years: int) -> list:
    for one in state._names:
        if one not in processes:
            raise InputError(
                f"The state {name!r} takes deviations {one!r}, which is no Process. {suggest(one, processes)}"
            )
    parts = [
        (one, place, *pair)
        for one in state._names
        for place, pair in enumerate(
            zip(series_of(one, processes[one]), _is_own(one, processes[one], linked), strict=True)
        )
    ]
    labels = state.labels
    if labels is None:
        labels = [label for one in state._names for label in _labels_of(one, processes[one])]
    names = [name] if is_single(state, processes) else [f"{name}[{label}]" for label in labels]
    if len(set(names)) != len(parts) or len(names) != len(parts):
        raise InputError(f"The state {name!r} has {len(parts)} columns. Give it as many `labels`, without repeats.")
    try:
        start = np.asarray(state.start, dtype=float)
        start = np.broadcast_to(start[:, None] if start.ndim == 1 and len(parts) == 1 else start, (years, len(parts)))
    except (TypeError, ValueError):
        start = np.array(np.nan)
    if not np.isfinite(start).all():
        raise InputError(
            f"The start of the state {name!r} must be finite: one number, one for each of its {len(parts)} columns, "
            f"or a row for each of the {years} years."
        )
    if state.first == "stationary" and any(processes[one].over_years == "walk" for one in state._names):
        raise InputError(f"The state {name!r} cannot be stationary, as its deviations are a random walk. Use 'flat'.")
    return [
        Column(label, name, *part, state.first, own) for label, part, own in zip(names, parts, start.T, strict=True)
    ]


def _labels_of(name: str, process: Process) -> list:
    return [name] if process.labels is None else list(process.labels)


def is_single(state: State, processes: Mapping[str, Process]) -> bool:
    """Whether `predict` takes it as one series, without an axis for its columns."""
    return isinstance(state.deviations, str) and processes[state.deviations].labels is None and state.labels is None


def columns_of(
    states: Mapping[str, State], processes: Mapping[str, Process], linked: Collection[str], years: int
) -> list[Column]:
    columns = [one for name, state in states.items() for one in _of_state(name, state, processes, linked, years)]
    taken = [one for state in states.values() for one in state._names]
    if twice := {one for one in taken if taken.count(one) > 1}:
        raise InputError(f"The process {listed(twice)} is the deviation of more than one state. Give each its own.")
    for name, process in processes.items():
        if name not in taken and not process._plain:
            pairs = enumerate(zip(series_of(name, process), _is_own(name, process, linked), strict=True))
            columns += [
                Column(one, None, name, at, one, True, "process", np.zeros(years)) for at, (one, own) in pairs if own
            ]
    if columns and years < 3:
        raise InputError(f"{listed(dict.fromkeys(one.owner for one in columns))} needs at least three years of data.")
    return columns


def _checked_rho(name: str, given: Any, default: Float[np.ndarray, "..."], lower: float, upper: float) -> Parameter:
    rho = (
        Parameter(default) if given is None else given if isinstance(given, Parameter) else Parameter(given, fixed=True)
    )
    start = np.asarray(rho.start)
    if start.dtype.kind not in "iuf" or start.shape != default.shape or rho.random:
        raise InputError(
            f"{name} must be {f'{default.size} numbers' if default.ndim else 'one number'}, and not random."
        )
    if not np.all((start >= lower) & (start <= upper)):
        raise InputError(f"{name} must lie from {lower:.4g} to {upper:.4g}, not at {rho.start}.")
    return dataclasses.replace(rho, lower=np.maximum(rho.lower, lower), upper=np.minimum(rho.upper, upper))


def parameters_of(name: str, process: Process, places: list[int]) -> dict[str, Parameter]:
    """Those of a process whose own series are at these places. A linked series leaves its sd and correlations."""
    count, pairs = len(series_of(name, process)), len(places) * (len(places) - 1) // 2
    sd = checked_sd(name, process.sd, len(process.labels or ()))
    if np.ndim(sd.start):
        idle, shared = ~np.isin(np.arange(count), places), np.broadcast_to(np.array(sd.shared, dtype=object), count)
        sd = dataclasses.replace(sd, fixed=idle | np.asarray(sd.fixed), shared=np.where(idle, None, shared))  # type: ignore[call-overload]
        if process.over_labels:  # the sign of one sd would be that of its correlations
            sd = dataclasses.replace(sd, lower=np.maximum(sd.lower, 0.0))
    declared = {f"sd[{name}]": sd}
    if process.over_years == "ar1":
        key = f"rho_years[{name}]"
        declared[key] = _checked_rho(key, process.rho_years, np.array(0.3), -_MOST_RHO, _MOST_RHO)
    if process.over_labels and pairs:
        key, given = f"rho_labels[{name}]", process.rho_labels
        if process.over_labels != "unstructured":
            least = -1 / (len(places) - 1) if process.over_labels == "equal" else -1.0
            declared[key] = _checked_rho(key, given, np.array(0.3), least, 1.0)
        elif given is not None and len(places) < count:
            raise InputError(f"{key} is given for all labels, but some are linked or have no variance. Leave it out.")
        else:
            declared[key] = _checked_rho(key, given, np.zeros(pairs), -np.inf, np.inf)
    return declared
