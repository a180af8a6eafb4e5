"""A likelihood in the form that the engine solves: a band, dense terms, and the unknowns they share."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from ...compiler import _allocator
from ...compiler._programs import AnyArray
from ...compiler._stages import Function
from ...compiler._tracing import Traced
from . import _dense
from ._band import Linked
from ._parameter_table import Free, Table
from ._pattern import Pattern

BATCH = 16  # values of a dense term's parameters in one call


@dataclasses.dataclass(frozen=True, eq=False)
class Gather:
    """A term's own parameter vector: elements of the model's where `index` is not -1, else constants.

    A model's structure lives in these arrays and not in compiled code, which other models can then reuse.
    """

    index: Int[np.ndarray, " parameter"]
    constant: Float[np.ndarray, " parameter"] | float = 0.0

    def __call__(self, values: Float[AnyArray, " element"], xp: Any = np) -> Float[AnyArray, " parameter"]:
        return xp.where(self.index >= 0, xp.append(values, 0.0)[self.index], self.constant)

    def direction(self, change: Float[np.ndarray, " element"]) -> Float[np.ndarray, " parameter"]:
        """How this vector moves when the elements do."""
        return np.append(change, 0.0)[self.index]

    def along(
        self, values: Float[np.ndarray, " element"], changes: Float[np.ndarray, "change element"]
    ) -> Float[np.ndarray, "change parameter"]:
        """The same for each of many changes, at given values, for a subclass that computes some of its entries."""
        return np.pad(changes, ((0, 0), (0, 1)))[:, self.index]


@dataclasses.dataclass(frozen=True, eq=False)
class BandTerm:
    """The band. Its border comes first in the problem's."""

    term: Linked
    parameters: Gather
    start: Float[np.ndarray, "block cell"]
    border: int
    name: str

    def __post_init__(self) -> None:
        if self.start.nbytes * self.start.shape[1] > _allocator.LARGE:
            _allocator.keep_freed()

    # The search asks at every step, and an Equinox module's attributes are slow to read.
    @functools.cached_property
    def restores(self) -> bool:
        return self.term.band.restores


@dataclasses.dataclass(frozen=True, eq=False)
class DenseTerm:
    """A function of some parameters and of the border's unknowns at `inputs`."""

    function: Function
    parameters: Gather
    inputs: Int[np.ndarray, " input"]
    names: tuple[str, ...]  # of its components
    pattern: Callable[[], Pattern | None] = lambda: None  # of its Hessian, as far as that is known beforehand

    @functools.cached_property
    def no_extra(self) -> Float[np.ndarray, " prepared"]:
        return np.zeros(self.function.prepare.size)

    def slopes(
        self,
        points: Float[np.ndarray, "point parameter"],
        inputs: Float[np.ndarray, " input"],
        extra: Float[np.ndarray, " prepared"] | None = None,
    ) -> tuple[_dense.Slope, Float[np.ndarray, " prepared"]]:
        """`_dense.slopes` for any number of points."""
        results, extra = [], self.no_extra if extra is None else extra
        for first in range(0, len(points), BATCH):
            batch, count = np.zeros((BATCH, points.shape[1])), min(BATCH, len(points) - first)
            batch[:count] = points[first:][:count]
            rows, prepared = _dense.slopes(self.function, batch, count, inputs, extra)
            results.append([part[:count] for part in rows])
        columns = map(np.concatenate, zip(*results, strict=True)) if results[1:] else results[0]
        return _dense.Slope(*columns), prepared

    def trial_arguments(
        self, parameters: Float[np.ndarray, " parameter"], inputs: Float[np.ndarray, " input"]
    ) -> tuple:
        """Arguments for `_dense.slopes` under which none of its work vanishes."""
        return self.function, np.tile(parameters, (BATCH, 1)), 1, inputs, np.cos(np.arange(self.no_extra.size))


@dataclasses.dataclass(frozen=True, eq=False)
class Report:
    """Derived quantities: `code(parameters, inputs)` gives them by name."""

    code: Traced
    parameters: Gather
    inputs: Int[np.ndarray, " input"]


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """The unknowns are the band's cells, flattened, followed by the border.

    A dense term never reads the band. It reads a copy of a state in the border, which a multiplier ties to the
    original. The band is then eliminated on its own, even where a state has no variance.
    """

    table: Table
    band: BandTerm | None
    dense: tuple[DenseTerm, ...]
    border_start: Float[np.ndarray, " border"]
    border_labels: tuple[str, ...]
    copies: Int[np.ndarray, " link"]  # where in the border each linked state is copied
    standard: Int[np.ndarray, " standard"]  # unknowns of the border that have a standard normal density
    deviations: tuple[tuple[str, ...], ...] = ()
    """Standard deviations, each followed by the parameters whose sign can flip with its own to no effect."""
    report: Report | None = None
    border_units: Float[np.ndarray, " border"] | float = 1.0
    states: Int[np.ndarray, " state"] = dataclasses.field(default_factory=lambda: np.zeros(0, dtype=int))
    """Unknowns of the border whose density a dense term writes with multipliers, as the band does."""
    duals: Int[np.ndarray, " equation"] = dataclasses.field(default_factory=lambda: np.zeros(0, dtype=int))
    """Where those multipliers lie in the border."""
    spreads: tuple[str, ...] = ()  # the parameters of the variances and correlations in that density
    correlations: tuple[tuple[str, tuple[str, ...], int], ...] = ()
    """Each of those correlations, the sds that it joins, and how many of them must be above 0 for it to matter."""
    order: Float[np.ndarray, " unknown"] | None = None  # of elimination, as `ranks` takes it

    @property
    def cells(self) -> int:
        return self.band.start.size if self.band else 0

    @property
    def component_names(self) -> list[str]:
        return [*([self.band.name] if self.band else []), *(name for term in self.dense for name in term.names)]

    def slots(self, parameters: Gather) -> Int[np.ndarray, " parameter"]:
        """The place of each of a term's parameters among the estimated ones; -1 where it is none of them."""
        return np.append(self.table.slot, -1)[parameters.index]

    @functools.cached_property
    def _bins(self) -> Int[np.ndarray, " parameter"]:
        return 1 + np.concatenate([self.slots(term.parameters) for term in (self.band, *self.dense) if term])

    def collect(self, slopes: Sequence[Float[AnyArray, " parameter"]]) -> Free:
        """Derivatives in each term's own parameters, the band's first, as one in the estimated parameters."""
        return np.bincount(self._bins, np.concatenate(slopes), self.table.free.size + 1)[1:]

    @functools.cached_property
    def band_slots(self) -> Int[np.ndarray, " slot"]:
        """The estimated parameters that the band reads."""
        return np.setdiff1d(self.slots(self.band.parameters), -1) if self.band else np.zeros(0, dtype=int)

    @functools.cached_property
    def start(self) -> Float[np.ndarray, " unknown"]:
        return np.concatenate([self.band.start.ravel() if self.band else [], self.border_start])

    @functools.cached_property
    def units(self) -> Float[np.ndarray, " unknown"]:
        """A large change in each unknown. Pivots, damping and tolerances refer to it."""
        cells = np.ravel(self.band.term.band.units(np)) if self.band else np.zeros(0)
        return np.concatenate([cells, np.broadcast_to(self.border_units, self.border_start.shape)])

    @functools.cached_property
    def multipliers(self) -> Int[np.ndarray, " link"]:
        """The places in the border of the multipliers that tie the copies, which they precede."""
        return self.copies - self.copies.size

    @functools.cached_property
    def outside_band(self) -> Int[np.ndarray, " place"]:
        """The places in the border of the unknowns that dense terms alone read, and that declare no units."""
        others = np.concatenate([self.copies, self.states, self.duals])
        return np.setdiff1d(np.arange(self.band.border if self.band else 0, self.border_start.size), others)

    @functools.cached_property
    def border_only(self) -> "Problem":
        return dataclasses.replace(self, band=None)

    @functools.cached_property
    def dual(self) -> Bool[np.ndarray, " unknown"]:
        dual = np.zeros(self.start.size, dtype=bool)
        if self.band:
            dual[: self.cells] = np.tile(self.band.term.band.dual(), len(self.band.start))
        dual[self.cells + np.append(self.multipliers, self.duals)] = True
        return dual

    @functools.cached_property
    def sign(self) -> int:
        """The sign of the Hessian's determinant at a mode."""
        return 1 - 2 * (self.dual.sum() % 2)

    @functools.cached_property
    def signs(self) -> Float[np.ndarray, " unknown"]:
        """1 for a multiplier, over which the mode is a maximum, and -1 for the others."""
        return np.where(self.dual, 1.0, -1.0)

    @functools.cached_property
    def _form(self) -> tuple[Int[np.ndarray, " border"], Float[np.ndarray, " border"]]:
        """The column and the value of the one entry in each row of the quadratic form."""
        columns, values = np.arange(self.border_start.size), np.zeros(self.border_start.size)
        columns[self.copies], columns[self.multipliers] = self.multipliers, self.copies
        values[self.standard], values[self.copies], values[self.multipliers] = 1.0, -1.0, -1.0
        return columns, values

    def times_form(self, border: Float[AnyArray, " border"]) -> Float[AnyArray, " border"]:
        return border[self._form[0]] * self._form[1]

    @functools.cached_property
    def quadratic_form(self) -> Float[np.ndarray, "border border"]:
        """The constant Hessian of the standard normal densities and of the copies' side of their ties."""
        return np.diag(self._form[1])[:, self._form[0]]

    @functools.cached_property
    def constant(self) -> float:
        """The powers of 2 pi, from the integral and from the standard normal densities."""
        integrated = self.dual.size - 2 * self.dual.sum()
        return 0.5 * np.log(2 * np.pi) * (self.standard.size - integrated)
