"""Draws of a DSEM's states from its process, and of its data from their families."""

import functools

import numpy as np

from .._errors import InputError
from ..dsem._coefficients import distribution_of, innovation_covariances, mean_range
from ..dsem._dsem import DSEM
from ..dsem._families import Fixed, Normal
from ..dsem._process import Coefficients
from ..dsem._recursion import Cells, Mask, Recursion
from ..linalg._square_roots import signed_roots


class Generator:
    """What all draws from one DSEM share."""

    def __init__(self, dsem: DSEM) -> None:
        self._dsem = dsem

    @functools.cached_property
    def _every_cell(self) -> Recursion:
        dsem = self._dsem
        return Recursion(dsem._graph, np.ones(dsem._values.shape, dtype=bool), dsem._process.log_moderators)

    @functools.cached_property
    def _exact_cells(self) -> Recursion:
        return Recursion(self._dsem._graph, self._dsem._deterministic, self._dsem._process.log_moderators)

    def states(self, coefficients: Coefficients, rng: np.random.Generator, given: Cells | None = None) -> Cells:
        """New states from the process. They are not finite if it is undefined at these coefficients.

        The cells of `given` that are not NaN are set, and the others follow from them.
        """
        process = self._dsem._process
        noise = rng.standard_normal(self._dsem._values.shape)
        innovations = noise @ np.asarray(coefficients.gamma)
        if process.constant_variance or process.stationary is not None:
            variances, inherited = innovation_covariances(process, coefficients, np.zeros(noise.shape))
            if not np.isfinite(variances if inherited is None else inherited).all():
                return np.full(noise.shape, np.nan)
            if inherited is None:
                innovations = np.einsum("tij,tj->ti", signed_roots(variances)[0], noise)
            else:
                past = signed_roots(inherited)[0] @ rng.standard_normal(len(inherited))
                innovations[: len(past) // process.size] += past.reshape(-1, process.size)
        innovations[0] += np.asarray(coefficients.delta0)
        if given is None:
            return self._every_cell.solve(coefficients, innovations, noise)
        drawn = np.isnan(given)
        recursion = Recursion(self._dsem._graph, drawn, process.log_moderators)
        return recursion.solve(coefficients, np.where(drawn, innovations, given - np.asarray(coefficients.mu)), noise)

    def consistent(self, coefficients: Coefficients, states: Cells) -> Cells:
        """The states with their deterministic cells recomputed: a normal draw only follows their tangent."""
        exact = self._dsem._deterministic
        if not exact.any() or not self._dsem._process.slopes:
            return states
        given = np.where(exact, 0.0, states - np.asarray(coefficients.mu))
        given[0] += exact[0] * np.asarray(coefficients.delta0)
        return np.where(exact, self._exact_cells.solve(coefficients, given, np.zeros(given.shape)), states)

    def data(self, coefficients: Coefficients, states: Cells, cells: Mask, rng: np.random.Generator) -> Cells:
        """New data in `cells`, and NaN elsewhere."""
        dsem, data = self._dsem, np.full(states.shape, np.nan)
        seen = ~np.isnan(dsem._values)
        # The cells that had data come first, so that filling the gaps leaves their draws as they were.
        for part in (cells & seen, cells & ~seen):
            for column in np.flatnonzero(part.any(axis=0)).tolist():
                rows = np.flatnonzero(part[:, column])
                data[rows, column] = self.column(coefficients, states[rows, column], column, rows, rng)
        return data

    def column(
        self,
        coefficients: Coefficients,
        states: np.ndarray,
        column: int,
        rows: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        dsem = self._dsem
        name = dsem.variables[column]
        family = dsem._families[name]
        with np.errstate(over="ignore"):
            means = family.mean(states, np)
        least, most = mean_range(family)
        wrong = ~(np.isfinite(means) & (means >= least) & (means <= most))
        if not wrong.any():
            try:
                return distribution_of(dsem, coefficients, column, rows, means).sample(rng)
            except ValueError:  # NumPy's generators refuse an enormous count
                wrong = means == means.max()
        raise InputError(
            f"The simulated mean of {name!r} is {means[wrong][0]:g} at {dsem.times[rows[wrong][0]]}, from "
            f"which the {type(family).__name__} family cannot draw. Use a link that keeps it in range, or "
            "check that the process does not explode."
        )


def filled_cells(dsem: DSEM, rows: np.ndarray) -> Mask:
    """The cells with data once the gaps in `rows` are filled. A Fixed column without data stays latent."""
    seen = ~np.isnan(dsem._values)
    measured = seen.any(axis=0) | [not isinstance(family, Fixed) for family in dsem._families.values()]
    cells = seen | (rows[:, None] & measured)
    for (name, family), wanted, sds in zip(dsem._families.items(), cells.T, dsem._known_sd.T, strict=True):
        known = isinstance(family, Normal) and family.sd is not None
        if known and (wrong := wanted & ~(np.isfinite(sds) & (sds > 0))).any():
            raise InputError(
                f"The gap in {name!r} at {dsem.times[wrong][0]} cannot be filled, as it has no measurement "
                "sd. Give Normal(sd=...) a value above 0 for every time, or use fill_gaps=False."
            )
    return cells
