"""All that is uncertain about a fit's future, as a function of independent standard normal numbers.

What bears on the data has the fit's normal approximation, jointly with the parameters. All later cells follow from
the DSEM's own equations with new innovations. Nothing is solved again, so setting a future value cannot revise the
past.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._errors import InputError
from ..coupling._coupled import Coupled
from ..dsem._recursion import Cells
from ..fitting._at_estimates import linked_cells, mean_places, point_of
from ..fitting._intervals import Column
from ..fitting._result import Fit
from ..fitting._tables import dsem_of, times_with_data
from ..laplace import _conditional
from ..laplace.terms._parameter_table import Vector
from ..linalg._square_roots import signed_roots
from ._future_graph import FutureGraph, extended

Noise = Float[np.ndarray, " source"]

_ATTEMPTS = 1000


class Drawn(NamedTuple):
    """One past and one future. The last four are an assessment's, and empty without one."""

    values: Vector
    means: Column  # those that REML integrates out
    cells: Cells | None  # of the DSEM, over its own times and the future's
    linked: Float[np.ndarray, "series year"]  # over the years with data and the future's
    own: Float[np.ndarray, "series past"]
    innovations: Float[np.ndarray, "series step"]  # of those, standard normal
    random: Float[np.ndarray, " random"]


class Sources:
    """The sources of error are the parameters, then the states given them, then the future's innovations.

    Args:
        every_cell: Draw the whole past of the DSEM, and not only what the future reads.
    """

    def __init__(self, fit: Fit, steps: int, parameter_uncertainty: bool, every_cell: bool = False) -> None:
        model, dsem, estimate = fit.model, dsem_of(fit.model), fit._estimate
        past = times_with_data(model)
        self.times = extended(past, len(past) + steps)[len(past) :]
        self.graph = graph = FutureGraph(fit, dsem, steps) if dsem else None
        self._fit, self._steps, self._years = fit, steps, len(past)
        self._means = np.array(list(mean_places(model).values()), dtype=int)
        places, self._shape = [self._means], (0, 0)
        if graph and dsem:
            self._read = linked_cells(model)
            self._read[: graph.origin + 1] |= every_cell
            self._read[graph.window] |= ~graph.open[: len(dsem.times)][graph.window]
            places.append(dsem._layout.cells[self._read])
            self._shape = graph.open[graph.window].shape
        self._count, self._own, point = 0, np.zeros(0, dtype=int), point_of(fit)
        if isinstance(model, Coupled):
            population = model._population
            self._count = len(population.varying) - len(population.linked)
            self._own = model._places(len(past))[len(population.linked) * len(past) :]
            places.append(np.setdiff1d(self._own, self._unread(model, point.variances)))
        self._places = np.concatenate(places)
        self._root = estimate.root if parameter_uncertainty else np.zeros((estimate.values.size, 0))
        # Eigenvectors of the correlations, so that states in very different units keep their digits.
        covariance = _conditional.conditional_covariance(point, self._places)
        sds = np.sqrt(np.maximum(np.diagonal(covariance), 0.0))
        varying = sds > 0
        spread = np.zeros((sds.size, varying.sum()))
        if varying.any():
            correlations = covariance[np.ix_(varying, varying)] / np.outer(sds[varying], sds[varying])
            spread[varying] = sds[varying, None] * signed_roots(correlations)[0]
        self._moves = np.hstack([_conditional.state_response(point, self._root)[self._places], spread])
        self._cuts = np.cumsum([self._moves.shape[1], np.prod(self._shape, dtype=int), self._count * steps])
        self.size, self.of_the_past = int(self._cuts[-1]), int(self._cuts[0])

    def _unread(self, model: Coupled, variances: Column) -> Int[np.ndarray, " place"]:
        """The assessment's states that need not be drawn."""
        return np.zeros(0, dtype=int)

    @property
    def draws_states(self) -> bool:
        """Whether the last year's stock is drawn as it is, and not through its history."""
        model = self._fit.model
        return isinstance(model, Coupled) and bool(model._population.transitions.states)

    def allows(self, noise: Noise) -> bool:
        """Whether the parameters lie within their bounds."""
        table = self._fit.model._table
        values = self._fit._estimate.values + self._root @ noise[: self._root.shape[1]]
        return bool(((values >= table.lower) & (values <= table.upper) | (table.slot < 0)).all())

    def noise(self, seed: int, number: int, suits: Callable[[Noise], bool] = lambda noise: True) -> Noise:
        """Draw `number` of that seed: the first that lies within the bounds, and that `suits` the caller."""
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,)))
        for _ in range(_ATTEMPTS):
            if self.allows(noise := rng.standard_normal(self.size)) and suits(noise):
                return noise
        raise InputError(
            "Hardly any draw of the parameters lies within their bounds. Fix the most uncertain or give them priors "
            "(see fit.parameters), or use parameter_uncertainty=False."
        )

    def until(self, noise: Noise, steps: int) -> Noise:
        """The same without the innovations after so many years, which gives what could be expected then."""
        noise = noise.copy()
        _, of_cells, of_processes = np.split(noise, self._cuts[:-1])
        of_processes.reshape(self._count, self._steps)[:, steps:] = 0.0
        if self.graph:
            of_cells.reshape(self._shape)[self.graph.origin + 1 - self.graph.window.start + steps :] = 0.0
        return noise

    def given(self, cells: Cells | None) -> Callable[[Noise], Drawn]:
        """The function from noise to a draw, with these cells set."""
        equations = self.graph.recursion(cells) if self.graph and cells is not None else None
        return lambda noise: self._drawn(noise, cells, equations)

    def _cells(self, values: Vector, states: Column, noise: Cells, given: Cells, equations: Any) -> Cells:
        assert self.graph
        known = np.zeros(given.shape)
        known[: len(self._read)] = states[self.graph.dsem._layout.cells]
        known = np.where(np.isnan(given), known, given)
        return self.graph.complete(np.append(values, states[self._means]), known, noise, *equations)

    @np.errstate(all="ignore")
    def _drawn(self, noise: Noise, given: Cells | None, equations: Any) -> Drawn:
        model, estimate, graph, count = self._fit.model, self._fit._estimate, self.graph, self._count
        of_fit, of_cells, of_processes = np.split(noise, self._cuts[:-1])
        values = estimate.values + self._root @ of_fit[: self._root.shape[1]]
        # Draws lie within the bounds already, but the far probes for a quantity's sign do not.
        values = np.where(model._table.slot < 0, values, values.clip(model._table.lower, model._table.upper))
        states = estimate.states.copy()
        states[self._places] += self._moves @ of_fit
        cells, linked = None, np.zeros((0, self._years + self._steps))
        if graph and given is not None:
            cells = self._cells(values, states, of_cells.reshape(self._shape), given, equations)
            if isinstance(model, Coupled):
                columns = [graph.dsem.variables.index(model.links[name]) for name in model._population.linked]
                linked = cells[graph.origin + 1 - self._years : graph.origin + 1 + self._steps, columns].T
        own, random = np.split(states[self._own], [count * self._years])
        own, innovations = own.reshape(count, self._years), of_processes.reshape(count, self._steps)
        return Drawn(values, states[self._means], cells, linked, own, innovations, random)
