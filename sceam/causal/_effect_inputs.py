"""The estimates that effects depend on, as one vector with its covariance."""

import numpy as np
from jaxtyping import Float, Inexact, Int

from ..dsem._dsem import DSEM
from ..dsem._effects import Paths, States, paths_of
from ..fitting._result import Fit
from ..laplace._conditional import conditional_covariance, point_of, state_response


class Unknowns:
    """The vector holds the model's parameters, then the engine's states, then a zero for what is neither."""

    def __init__(self, fit: Fit, dsem: DSEM) -> None:
        self._fit, self._dsem = fit, dsem
        estimate, elements = fit._estimate, fit.model._table.elements
        self._first = first = estimate.values.size
        places = {name: int(elements[name]) for name in dsem._declared}
        places |= {name: first + place for name, place in dsem._mean_places.items()}
        self.vector = np.concatenate([estimate.values, estimate.states, [0.0]])
        self.paths = paths_of(dsem._graph, fit.params)
        self.steps = len(dsem._times)
        self._slopes = np.array([places.get(a.name or "", -1) for a in dsem._graph.paths], dtype=int)
        self._means = np.array([places.get(f"mu[{name}]", -1) for name in dsem.variables])
        self._cells = first + dsem._layout.cells

    def unpack(self, vector: Inexact[np.ndarray, " unknown"]) -> tuple[Paths, Inexact[np.ndarray, " variable"], States]:
        """The paths, means and states."""
        values = np.where(self._slopes >= 0, vector[self._slopes], self.paths.value)
        return self.paths._replace(value=values), vector[self._means], vector[self._cells]

    def used(self, rows: range) -> Int[np.ndarray, " used"]:
        """The places that matter to effects which read the states in these rows, in order."""
        moderated = self.paths.moderator >= 0
        factors = np.append(self.paths.moderator[moderated], self.paths.source[moderated])
        parts = [self._slopes, self._cells[rows.start : rows.stop, factors].ravel()]
        places = np.unique(np.concatenate([*parts, self._means] if moderated.any() else parts))
        return places[places >= 0]

    def covariance(self, used: Int[np.ndarray, " used"]) -> Float[np.ndarray, "used used"]:
        """The covariance of those places. States vary with the parameters, and also given them."""
        estimate, problem = self._fit._estimate, self._fit.model._problem
        root, states = estimate.root[used[used < self._first]], used[used >= self._first] - self._first
        if not states.size:
            return root @ root.T
        if np.isnan(estimate.root).any():
            return np.full((used.size,) * 2, np.nan)
        point = point_of(problem, estimate)
        root = np.vstack([root, state_response(point, estimate.root)[states]])
        covariance = root @ root.T
        covariance[-states.size :, -states.size :] += conditional_covariance(point, states)
        return covariance
