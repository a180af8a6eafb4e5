"""The equations that lead from one year's states to the next.

Each cell is its `centre`, which follows from earlier cells, plus a normal innovation. A fit gives each equation a
multiplier l, and writes the density of the innovations e as l'e - l'Vl/2, which holds where a variance is 0 too.
The first two years are taken together, since a stationary start ties the first state to the second deviation.
"""

import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jaxtyping import Array, Bool, Float

from .._errors import InputError, suggest
from ..compiler._programs import AnyArray
from ..distributions import Distribution, Normal, ar1_correlation, unstructured_correlation
from ..laplace.terms._declaration import Parameter
from ..laplace.terms._parameter_table import Table
from ._columns import Column, columns_of, is_single, parameters_of
from ._processes import Process, State

Cells = Float[AnyArray, "year column"]
Mask = Bool[np.ndarray, "year column"]
Row = Float[AnyArray, " column"]
Square = Float[AnyArray, "column column"]
Params = Mapping[str, Any]

_NEWTON_STEPS, _DOUBLINGS = 20, 24


class Equations(NamedTuple):
    centres: Cells
    opening: Float[AnyArray, "cell cell"]  # the covariance of the innovations of the first two years
    later: Square  # and of those of each later year


def _diagonal_blocks(blocks: list) -> Square:
    ends = np.cumsum([len(block) for block in blocks])
    return sum(jnp.pad(block, (end - len(block), ends[-1] - end)) for block, end in zip(blocks, ends, strict=True))


class Transitions:
    """The equations that take an assessment's series from one year to the next.

    Attributes:
        declared: The sds and correlations that it reads.
        bound: Which cells of the years with data have an equation: all but a first year that is flat or has a
            distribution.
        free: Which of them the others do not determine.
    """

    def __init__(
        self, states: Mapping[str, State], processes: Mapping[str, Process], linked: Collection[str], years: int
    ) -> None:
        self.states, self._processes, self._linked = states, processes, linked
        self.columns = columns = columns_of(states, processes, linked, years)
        self.labels = [column.label for column in columns]
        self.start = np.reshape([column.start for column in columns], (-1, years)).T
        self._groups: dict[str, list[Column]] = {}
        for column in columns:
            self._groups.setdefault(column.process, []).append(column)
        self.declared: dict[str, Parameter] = {}
        for name, group in self._groups.items():
            if places := [column.place for column in group if column.own]:
                self.declared |= parameters_of(name, processes[name], places)
        self.bound, self.free = np.ones(self.start.shape, dtype=bool), np.tile(self._where("own", True), (years, 1))
        self.bound[0] = self._where("first", "fixed", "process", "stationary")
        self.free[0] = np.where(self._where("first", "process"), self.free[0], ~self._where("first", "fixed"))
        self.stationary = self._where("first", "stationary")

    def _where(self, field: str, *values: object) -> Bool[np.ndarray, " column"]:
        own = (getattr(column, field) for column in self.columns)
        return np.array([not isinstance(one, Distribution) and one in values for one in own], dtype=bool)

    def span(self, state: str) -> slice:
        places = np.flatnonzero(self._where("state", state))
        return slice(places[0], places[-1] + 1)

    @property
    def sds(self) -> list[str]:
        return [name for name in self.declared if name.startswith("sd[")]

    def correlations(self, table: Table) -> tuple[tuple[str, tuple[str, ...], int], ...]:
        """As a `Problem` takes them."""

        def labels(name: str) -> tuple[str, ...]:
            return tuple(table.labels[place] for place in np.ravel(table.elements.get(name, [])))

        return tuple(
            (label, labels(f"sd[{name}]"), min(needed, len(labels(f"sd[{name}]"))))
            for name in self._groups
            for kind, needed in (("years", 1), ("labels", 2))
            for label in labels(f"rho_{kind}[{name}]")
        )

    @property
    def borrowing(self) -> list[str]:
        """The linked series whose sd a stationary start needs."""
        return [
            one.series
            for one, needs in zip(self.columns, self.stationary, strict=True)
            if needs and one.series in self._linked
        ]

    @functools.cached_property
    def units(self) -> Float[np.ndarray, " column"]:
        """1, unless the sd or else the state itself starts far from that."""
        sizes = []
        for one in self.columns:
            sd = np.ravel(self.declared[f"sd[{one.process}]"].start if one.own else 0.0)
            sizes.append(sd[one.place % sd.size] or np.abs(one.start).max() / 10 or 1.0)
        return np.where(np.abs(np.log10(sizes)) > 2, sizes, 1.0)

    def as_taken(self, cells: Cells) -> dict[str, Float[AnyArray, "year ..."]]:
        """Each state, as `predict` takes it."""
        parts = {name: cells[:, self.span(name)] for name in self.states}
        return {k: v[:, 0] if is_single(self.states[k], self._processes) else v for k, v in parts.items()}

    def expected(self, given: object, years: int) -> Cells:
        """From what `predict` gives, with zeros for the columns of no state."""
        if not isinstance(given, Mapping):
            raise InputError("A Prediction's `expected` must be a dict by state, such as {'log_n': survivors}.")
        for name in given.keys() - self.states.keys():
            raise InputError(f"`expected` has {name!r}, which is no State of processes(). {suggest(name, self.states)}")
        parts = []
        for name, like in self.as_taken(np.zeros((years, len(self.columns)))).items():
            shape = like.shape
            if name not in given:
                raise InputError(
                    f"predict must give the state {name!r} its mean: Prediction(..., expected={{{name!r}: ...}})."
                )
            value, short = jnp.asarray(given[name], dtype=float), self.states[name].first not in ("fixed", "process")
            if value.shape[1:] != shape[1:] or value.shape[:1] not in ((years,), (years - short,)):
                rows = f"each of the {years} years" + ", or each but the first" * short
                raise InputError(
                    f"The expected {name!r} has shape {value.shape}, but the state {shape}. Give a row for {rows}."
                )
            value = value.reshape(len(value), -1)
            parts.append(jnp.pad(value[1 - years :], ((1, 0), (0, 0))) if short else value)
        return jnp.concatenate([*parts, np.zeros((years, self._where("state", None).sum()))], axis=1)

    def _block(self, params: Params, name: str) -> tuple[Square, Any]:
        """The covariance of one process's yearly steps, and its coefficient over years."""
        process, group = self._processes[name], self._groups[name]
        own, places = np.array([one.own for one in group]), np.array([one.place for one in group])
        if not own.any():
            return np.zeros((own.size, own.size)), np.zeros(own.size)
        sd, rho = params[f"sd[{name}]"], params.get(f"rho_labels[{name}]")
        correlation: Any = np.eye(own.size)
        if rho is not None and process.over_labels == "ar1":
            correlation = ar1_correlation(rho, places[-1] + 1)
            correlation = correlation if places[-1] < own.size else correlation[places][:, places]
        elif rho is not None and process.over_labels == "equal":
            correlation = correlation + rho * (1 - correlation)
        elif rho is not None:
            correlation = correlation[:, own] @ unstructured_correlation(rho) @ correlation[own]
        sds = own * (sd[places] if jnp.ndim(sd) and jnp.size(sd) > own.size else sd)
        return sds[:, None] * correlation * sds, own * params.get(
            f"rho_years[{name}]", float(process.over_years == "walk")
        )

    def moments(self, params: Params) -> tuple[Square, Row, Square]:
        """The covariance of a year's steps, each column's coefficient over years, and the covariance of the first."""
        blocks, slopes = zip(*(self._block(params, name) for name in self._groups), strict=True)
        shrinks = [1 - params.get(f"rho_years[{name}]", 0.0) ** 2 for name in self._groups]
        first = _diagonal_blocks([block / shrink for block, shrink in zip(blocks, shrinks, strict=True)])
        return _diagonal_blocks(list(blocks)), jnp.concatenate(slopes), first

    @property
    def remembers(self) -> Bool[np.ndarray, " column"]:
        """Whether each column's deviation depends on the last."""
        return np.array([bool(one.own and self._processes[one.process].over_years) for one in self.columns])

    def corrections(self, params: Params, years: int) -> Cells:
        """Half the variance of each own deviation that has a bias correction."""
        processes = [self._processes[one.process] for one in self.columns]
        if not (wanted := np.array([one.bias_correction for one in processes])).any():
            return np.zeros((years, wanted.size))
        steps = np.arange(years)[:, None] + self._where("first", "process")
        walks = np.array([one.over_years == "walk" for one in processes])
        return wanted * np.where(walks, steps, 1.0) * jnp.diagonal(self.moments(params)[2]) / 2

    def shifts(self, params: Params, linked: Mapping[str, Array], years: int) -> Cells:
        """What a state gains besides its own deviations: the linked ones, and the bias correction."""
        shifts = -self.corrections(params, years) * ~self._where("state", None)
        if any(one.series in linked for one in self.columns):
            shifts = shifts + jnp.stack([linked.get(one.series, np.zeros(years)) for one in self.columns], axis=1)
        return shifts * ((np.arange(years) > 0)[:, None] | self._where("first", "process", "stationary"))

    def centres(self, params: Params, cells: Cells, means: Cells) -> Cells:
        """`means` are the expected values with their shifts. An AR1 or a walk adds its share of the last deviation."""
        if not self.remembers.any():
            return means
        carried = (np.arange(len(cells)) > 0)[:, None] | self._where("first", "process")
        return means + self.moments(params)[1] * jnp.pad(jnp.where(carried, cells - means, 0.0)[:-1], ((1, 0), (0, 0)))

    def equations(
        self, params: Params, cells: Cells, means: Cells, second_year: Callable[[Row], Row], sds: Row
    ) -> Equations:
        """For a stationary start, `second_year` gives the expected values from any first row, and `sds` the links'."""
        (later, slopes, first), usual = self.moments(params), self._where("first", "process")
        opening = _diagonal_blocks([first * usual, jnp.where(usual, later, first)])
        centres = self.centres(params, cells, means)
        if self.stationary.any():
            mean, covariance = self._long_run(
                second_year, later + jnp.diag(sds**2), slopes, self.corrections(params, 1)[0], sds
            )
            centres, opening = centres + (np.arange(len(cells)) == 0)[:, None] * mean, opening + covariance
        return Equations(centres, opening, later)

    def _long_run(
        self, second_year: Callable[[Row], Row], noise: Square, slopes: Row, corrections: Row, sds: Row
    ) -> tuple:
        """What stationary states add to the centres of the first year, and to the covariance of the first two."""
        pick = np.eye(self.stationary.size)[self.stationary]
        corrected = np.array([self._processes[one.process].bias_correction for one in self.columns])
        corrections, count = corrections + corrected * sds**2 / 2, len(pick)

        def following(row: Row) -> tuple[Row, Row]:
            return (pick @ (second_year(row @ pick + self.start[0] * ~self.stationary) - corrections),) * 2

        def newton(row: Row, _: None) -> tuple:
            gain, value = jax.jacfwd(following, has_aux=True)(row)
            return row + jnp.linalg.solve(np.eye(count) - gain, value - row), (gain, value - row)

        search: tuple = jax.lax.scan(newton, pick @ self.start[0], length=_NEWTON_STEPS)
        mean, (gains, errors) = search
        settled = jnp.all(jnp.abs(errors[-1]) < 1e-9 * (pick @ self.units + jnp.abs(mean)))
        memory = jnp.diag(pick @ slopes)

        def doubled(pair: tuple, _: None) -> tuple:
            return (pair[0] @ pair[0], pair[1] + pair[0] @ pair[1] @ pair[0].T), None

        # Of the states and their deviations together.
        step = jnp.block([[gains[-1], memory], [0 * memory, memory]]), jnp.tile(pick @ noise @ pick.T, (2, 2))
        (_, both), _ = jax.lax.scan(doubled, step, length=_DOUBLINGS)
        own, cross = pick.T @ both[:count, :count] @ pick, pick.T @ memory @ both[count:, :count] @ pick
        covariance = jnp.block([[own - jnp.diag(sds**2), cross.T], [cross, 0 * own]])
        return jnp.where(settled, mean @ pick + corrections * self.stationary, jnp.nan), covariance

    def first_densities(self, cells: Cells) -> dict[str, Float[Array, ""]]:
        """Of the first years that have a distribution."""
        states = {name: state.first for name, state in self.states.items() if isinstance(state.first, Distribution)}
        return {f"{name}_first": -jnp.sum(one.log_prob(cells[0, self.span(name)])) for name, one in states.items()}

    def lagrangian(
        self, cells: Cells, equations: Equations, multipliers: Float[Array, " equation"]
    ) -> Float[Array, ""]:
        """The multipliers come year by year."""
        count = int(self.bound[0].sum())
        first = multipliers[:count] @ np.eye(len(self.columns))[self.bound[0]]
        rest = multipliers[count:].reshape(-1, len(self.columns))
        opening, errors = jnp.concatenate([first, rest[0]]), cells - equations.centres
        spread = opening @ equations.opening @ opening + jnp.sum((rest[1:] @ equations.later) * rest[1:])
        return jnp.sum(first * errors[0]) + jnp.sum(rest * errors[1:]) - spread / 2

    def densities(self, cells: Cells, equations: Equations) -> dict[str, Float[Array, ""]]:
        """The same as ordinary densities of the free cells, by state or process."""
        errors, random = cells - equations.centres, self.free & self.bound

        def each(errors: Array, covariance: Square, used: Bool[np.ndarray, " cell"]) -> Array:
            root = jnp.linalg.cholesky(jnp.where(used[:, None] & used, covariance, np.eye(used.size)))
            whitened = jax.scipy.linalg.solve_triangular(root, jnp.where(used, errors, 0.0).T, lower=True).T
            return used * (jnp.log(jnp.diagonal(root)) - Normal(0.0, 1.0).log_prob(whitened))

        sums = each(errors[:2].ravel(), equations.opening, random[:2].ravel()).reshape(2, -1).sum(0)
        sums += each(errors[2:], equations.later, random[2]).sum(0)
        owners = dict.fromkeys(one.owner for one, used in zip(self.columns, random.any(0), strict=True) if used)
        return {f"{name}_process": jnp.sum(sums, where=self._where("owner", name)) for name in owners}

    def future_noise(self, params: Params, standard: Cells) -> Cells:
        """Innovations from standard normal numbers."""
        covariance = self.moments(params)[0]
        sds = jnp.sqrt(jnp.diagonal(covariance))
        correlation = covariance / jnp.where(sds > 0, sds, 1.0) / jnp.where(sds > 0, sds, 1.0)[:, None]
        # The small shift keeps a correlation of 1 within reach of a Cholesky factor.
        return sds * (standard @ jnp.linalg.cholesky(jnp.where(np.eye(len(sds)), 1 + 1e-12, correlation)).T)


def filled(following: Callable[[Cells], Cells], cells: Cells, unknown: Mask, sweeps: int | None = None) -> Cells:
    """Set the `unknown` cells to what follows from the others, again and again. Each sweep settles a further year.

    A given number of `sweeps` can be differentiated. By default they go on until nothing changes.
    """

    def sweep(cells: Cells) -> Cells:
        # A year that is not yet settled may overflow, and a matrix product would carry that to the earlier ones.
        new = following(cells)
        return jnp.where(unknown & jnp.isfinite(new), new, cells)

    if sweeps is not None:
        return jax.lax.scan(lambda cells, _: (sweep(cells), None), cells, length=sweeps)[0]

    def step(state: tuple) -> tuple:
        cells, _, _, count = state
        new = following(cells)
        moved = jnp.where(unknown & jnp.isfinite(new), new, cells)
        return moved, jnp.where(unknown, new, cells), jnp.any(moved != cells), count + 1

    first = jnp.asarray(cells), jnp.asarray(cells), jnp.array(True), 0
    _, result, changing, _ = jax.lax.while_loop(lambda state: state[2] & (state[3] <= unknown.sum()), step, first)
    return jnp.where(changing & unknown, jnp.nan, result)
