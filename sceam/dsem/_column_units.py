"""The size of a DSEM's columns and parameters, from its data. In these units every change of units looks the same."""

from collections.abc import Collection, Mapping

import numpy as np
from jaxtyping import Float

from ..laplace.terms._declaration import Parameter
from ..laplace.terms._parameter_table import Scale
from ._families import Family, Normal, Tweedie
from ._graph import Graph, is_deviation

Cells = Float[np.ndarray, "time variable"]

_WILD = 300.0  # a given start this many times too large or too small was meant for other units


def _spread(values: Float[np.ndarray, " time"]) -> float:
    """The sd of the data, or their size if they do not vary, or 0."""
    values = values[~np.isnan(values)]
    size = np.abs(values).max(initial=0.0)
    return float(values.std(ddof=1) if values.size and np.ptp(values) > 1e-14 * size else size)


def column_units(graph: Graph, rough: Cells, means: Collection[str], log_moderators: bool) -> dict[str, float]:
    """A typical deviation of each column's states. One without data takes it from the arrows that tie it to others."""
    units = {}
    for name, column in zip(graph.variables, rough.T, strict=True):
        if spread := _spread(column):
            units[name] = spread if name in means else max(spread, abs(np.nanmean(column)))
    while len(units) < len(graph.variables):
        name, unit = next(found for found in _implied(graph, units, log_moderators) if found[0] not in units)
        units[name] = unit
    return {name: units[name] for name in graph.variables}


def _implied(graph: Graph, known: Mapping[str, float], log_moderators: bool) -> list[tuple[str, float]]:
    """Units that follow from the known ones, the surest first."""
    found = []
    for arrow in graph.moderated:
        if arrow.two_headed and log_moderators and is_deviation(arrow):
            found.append((str(arrow.moderator), 1.0))
        elif arrow.two_headed and arrow.source in known:
            found.append((str(arrow.moderator), known[arrow.source]))
        elif arrow.source in known and arrow.target in known:
            found.append((str(arrow.moderator), known[arrow.target] / known[arrow.source]))
        elif arrow.source in known and arrow.moderator in known:
            found.append((arrow.target, known[arrow.source] * known[str(arrow.moderator)]))
    for arrow in graph.paths:
        if arrow.start and not (arrow.name or arrow.moderator):
            found += [(arrow.target, known[arrow.source] * abs(arrow.start))] if arrow.source in known else []
            found += [(arrow.source, known[arrow.target] / abs(arrow.start))] if arrow.target in known else []
    deviations = [(a.source, abs(a.start), a.name) for a in graph.arrows if is_deviation(a) and a.start]
    found += [(column, sd) for column, sd, name in deviations if not name or not 1 / _WILD < sd < _WILD]
    moderators = {arrow.moderator for arrow in graph.moderated}
    return found + [(name, 1.0) for name in sorted(graph.variables, key=moderators.__contains__)]


def parameter_scales(
    graph: Graph,
    families: Mapping[str, Family],
    values: Cells,
    units: Mapping[str, float],
    declared: Mapping[str, Parameter],
    log_moderators: bool,
) -> dict[str, Scale]:
    """The scale of each parameter. `declared` has the starts before any bounds."""
    starts = {name: float(np.asarray(parameter.start)) for name, parameter in declared.items()}
    has_data = dict(zip(graph.variables, map(_spread, values.T), strict=True))
    scales = {}
    for name in dict.fromkeys(arrow.name for arrow in graph.arrows if arrow.name):
        arrows = [arrow for arrow in graph.arrows if arrow.name == name]
        sizes = [units[a.source] if a.two_headed else units[a.target] / units[a.source] for a in arrows]
        unit, given = float(np.exp(np.mean(np.log(sizes)))), any(arrow.start is not None for arrow in arrows)
        start, size = starts[name], abs(starts[name]) / unit
        if any(map(is_deviation, arrows)):
            sound = 1 / _WILD < size < _WILD and (given or all(has_data[arrow.source] for arrow in arrows))
            scales[name] = Scale(start if sound else unit, unit)
        else:
            scales[name] = Scale(start if given and size < _WILD else 0.01 * unit, unit)

    scaled = {str(arrow.moderator): arrow.source for arrow in graph.moderated if is_deviation(arrow)}
    for (column, family), data in zip(families.items(), values.T, strict=True):
        unit, origin = units[column], starts.get(f"mu[{column}]", 0.0)
        own = {"mu": Scale(origin, unit, origin), "delta0": Scale(0.0, unit)}
        if column in scaled and np.isnan(data).all():
            origin = np.log(units[scaled[column]]) if log_moderators else 0.0
            own["mu"] = Scale(origin + unit, unit, origin)
        if family.is_gaussian:
            sd = starts.get(f"sd[{column}]", unit)
            own["sd"] = Scale(sd if has_data[column] and 1 / _WILD < sd / unit < _WILD else 0.7 * unit, unit)
        elif has_data[column] and isinstance(family, Normal):
            own["sd"] = Scale(0.7 * has_data[column], has_data[column])
        elif has_data[column] and isinstance(family, Tweedie):
            own["dispersion"] = Scale(size := float(np.sqrt(np.nanmean(data))), size)
        scales |= {f"{name}[{column}]": scale for name, scale in own.items() if f"{name}[{column}]" in declared}
    return scales
