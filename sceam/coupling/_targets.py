"""Targets and caps. They travel with the derived quantities, so whatever runs the model can tell what was not met."""

import numbers
from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._errors import InputError, suggest
from ..compiler._tracing import Traced
from ._declarations import checked_dict
from ._prediction import Prediction, Target

Quantity = TypeVar("Quantity")
Reported = Mapping[str, Float[np.ndarray, "..."]]
Years = Int[np.ndarray, " year"]

HEADING = "Target not met"
_MARK = "sceam."
_CURE = "The results rest on what was reached. Change the target, or whatever in the model limits it."


def without_targets(reported: Mapping[str, Quantity]) -> dict[str, Quantity]:
    return {name: value for name, value in reported.items() if not name.startswith(_MARK)}


def _entries(reported: Mapping[str, Quantity], kind: str) -> dict[str, Quantity]:
    start = f"{_MARK}{kind}."
    return {name.removeprefix(start): value for name, value in reported.items() if name.startswith(start)}


def as_reported(prediction: Prediction, derived: Mapping[str, Array], years: Years, known: int) -> dict[str, Array]:
    """Each is one number, or has a row for each of `years`, of which the first `known` have data."""
    entries: dict[str, Array] = {}
    for name, target in checked_dict(prediction.targets, "targets", Target).items():
        asked, reached = _by_year(name, target, years, known)
        size = jnp.where(asked == 0, jnp.nanmax(jnp.abs(asked), initial=0.0), jnp.abs(asked))
        unmet = ~jnp.isnan(asked) & ~(jnp.abs(reached - asked) <= target.tolerance * size)
        entries |= {f"asked.{name}": asked, f"reached.{name}": reached, f"unmet.{name}": unmet.astype(float)}
    if not isinstance(prediction.caps, Mapping):
        raise InputError("An assessment's caps must be a dict by derived quantity, such as {'f': 5.0}.")
    for name, cap in prediction.caps.items():
        if name not in derived:
            raise InputError(f"There is a cap on {name!r}, which is not derived. {suggest(name, derived)}")
        try:
            cap = jnp.broadcast_to(_numbers(cap), derived[name].shape)
        except (TypeError, ValueError):
            raise InputError(f"The cap on {name!r} must be a number, or have that quantity's shape.") from None
        entries[f"cap.{name}"] = jnp.where(jnp.isinf(cap), jnp.nan, jnp.maximum(cap, derived[name]))
    return {_MARK + name: jax.lax.stop_gradient(value) for name, value in entries.items()}


def _numbers(value: Any) -> Array:
    return jnp.asarray(value.to_numpy() if hasattr(value, "to_numpy") else value, dtype=float)


def _by_year(name: str, target: Target, years: Years, known: int) -> list[Array]:
    if not (isinstance(target.tolerance, numbers.Real) and 0 <= float(target.tolerance) < 1):
        raise InputError(f"The tolerance of the target {name!r} is a share, such as 0.01, not {target.tolerance!r}.")
    try:
        pair = jnp.broadcast_arrays(_numbers(target.asked), _numbers(target.reached))
    except (TypeError, ValueError):
        raise InputError(f"The target {name!r} needs numbers of one shape for `asked` and `reached`.") from None
    shape = pair[0].shape
    if target.years is None and not shape:
        return pair
    if target.years is None and shape[0] not in (known, years.size):
        raise InputError(f"The target {name!r} has {shape[0]} rows for {years.size} years. Give its `years`.")
    own = years[: shape[0]] if target.years is None else np.asarray(target.years)
    if not shape or own.shape != shape[:1] or not np.isin(own, years).all() or np.unique(own).size < own.size:
        raise InputError(f"The target {name!r} needs a row for each of its `years`: those of predict, each once.")
    rows = np.full(years.size, own.size)
    rows[(own - years[0]).astype(int)] = np.arange(own.size)
    return [jnp.concatenate([one, jnp.full((1, *shape[1:]), jnp.nan)])[rows] for one in pair]


def caps(reported: Reported) -> dict[str, Float[np.ndarray, "..."]]:
    """By derived quantity, with NaN where it has none."""
    return _entries(reported, "cap")


def has_yearly_targets(report: Traced) -> bool:
    shapes = dict(zip(report.names, report.code.jaxpr.outvars, strict=True))
    return any(atom.aval.shape for atom in _entries(shapes, "unmet").values())  # type: ignore[attr-defined]


def unmet_years(reported: Reported) -> dict[str, Int[np.ndarray, " year"]]:
    """For each yearly target, 1 in the years in which it was not met."""
    flags = _entries(reported, "unmet").items()
    return {name: (one > 0).any(axis=tuple(range(1, one.ndim))).astype(int) for name, one in flags if one.ndim}


def spans(years: Years) -> str:
    """Such as "1994, 2001 to 2005"."""
    runs = np.split(years, np.flatnonzero(np.diff(years) != 1) + 1)
    texts = [f"{run[0]} to {run[-1]}" if run.size > 2 else ", ".join(map(str, run)) for run in runs]
    return ", ".join(texts[:20]) + f" and {sum(run.size for run in runs[20:])} more years" * (len(runs) > 20)


def shortfalls(reported: Reported, first_year: int) -> list[str]:
    """A line for each target that one run of the model did not meet."""
    lines, yearly = [], unmet_years(reported)
    for name, unmet in _entries(reported, "unmet").items():
        if (unmet > 0).any():
            first = np.argmax(unmet > 0)
            asked, reached = (_entries(reported, kind)[name].flat[first] for kind in ("asked", "reached"))
            outcome = f"{reached:.5g} of the {asked:.5g} asked for" if np.isfinite(reached) else "no solution"
            if name in yearly:
                years = first_year + np.flatnonzero(yearly[name])
                lines.append(f"{HEADING}: {name} in {spans(years)}. In {years[0]} the model finds {outcome}. {_CURE}")
            else:
                lines.append(f"{HEADING}: {name}. The model finds {outcome}. {_CURE}")
    return lines


def shortfalls_among(counts: Mapping[str, Int[np.ndarray, " year"]], first_year: int, runs: int, of: str) -> list[str]:
    """The same for many runs, from the sums of their `unmet_years`."""
    return [
        f"{HEADING}: {name} in {spans(first_year + np.flatnonzero(count))}. That is most often in "
        f"{first_year + count.argmax()}, in {count.max()} of the {runs} {of}. {_CURE}"
        for name, count in counts.items()
        if count.any()
    ]
