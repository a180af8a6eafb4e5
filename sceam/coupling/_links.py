"""What joining processes to columns asks of the assessment and of the graph."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Int

from .._errors import InputError, listed, suggest
from ..dsem._dsem import DSEM
from ..dsem._graph import is_deviation
from ._population import Population


def own_sd(dsem: DSEM, process: str, column: str) -> str | float:
    """The name, or the fixed value, of the sd of a column's innovations."""
    (arrow,) = (arrow for arrow in dsem._graph.arrows if is_deviation(arrow) and arrow.source == column)
    if arrow.moderator or any(column in (other.source, other.target) for other in dsem._graph.covariances):
        raise InputError(
            f"The bias correction or stationary start of {process!r} needs one sd for {column!r}, whose innovations "
            "are moderated or covary with others. Switch that off, or write the dependence as one-headed arrows."
        )
    return arrow.name or float(arrow.start or 0.0)


def covering(dsem: DSEM, years: Int[np.ndarray, " year"]) -> DSEM:
    """The DSEM with rows of gaps added until it spans the years."""
    times = dsem.times
    if times.dtype.kind != "i" or times[0] > years[-1] or times[-1] < years[0]:
        raise InputError(
            f"The DSEM's times run from {times[0]} to {times[-1]} and the assessment's years from {years[0]} to "
            f"{years[-1]}. They are joined by label, so index the covariates by year: data.set_index('year')."
        )
    span = np.arange(min(times[0], years[0]), max(times[-1], years[-1]) + 1)
    return dsem if span.size == times.size else dsem._replace(data=dsem.data.reindex(span))


def check_links(population: Population, links: Mapping[str, str]) -> None:
    for process in links:
        if process in population.transitions.states:
            names = population.transitions.states[process]._names
            raise InputError(f"{process!r} is a state. Link the deviations that disturb it: {listed(names)}.")
        if process not in population.linkable:
            if parts := [one for one, name in population.linkable.items() if name == process]:
                raise InputError(f"The process {process!r} has several series. Link any of: {listed(parts)}.")
            raise InputError(f"The assessment has no process {process!r}. {suggest(process, population.linkable)}")
