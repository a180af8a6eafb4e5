"""Where a term's Hessian is not zero, and the few products with it that give all those entries."""

import dataclasses
import functools
from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from ...compiler._programs import AnyArray
from ...linalg._sparsity import Places, Product, coloured, find_sparsity, hubs, symmetric
from ._dense import WIDTH

Products = Float[AnyArray, "input seed"]


@dataclasses.dataclass(frozen=True, eq=False)
class Pattern:
    """An entry off the diagonal is listed once, in the row in which the product with its column's colour shows it."""

    rows: Places
    columns: Places
    colours: Int[np.ndarray, " input"]

    @classmethod
    def of(cls, matrix: scipy.sparse.csr_array) -> "Pattern":
        hub, (rows, columns) = hubs(matrix), matrix.tocoo().coords
        rank = np.arange(hub.size) - hub.size * hub
        within = ~hub[rows] & ~hub[columns]
        colours = coloured(rows[within], columns[within], hub.size)
        colours[hub] = colours[~hub].max(initial=-1) + 1 + np.arange(hub.sum())
        listed = rank[rows] >= rank[columns]
        return cls(rows[listed].astype(int), columns[listed].astype(int), colours)

    @classmethod
    def full(cls, size: int) -> "Pattern":
        return cls(*np.tril_indices(size), np.arange(size))

    @classmethod
    def probed(cls, times: Product, size: int) -> "Pattern | None":
        """What the Hessian shows at one point. None if it is dense."""
        rows, columns, crowded = find_sparsity(times, size, np.ones(size))
        if crowded.sum() > size / 4:
            return None
        full = np.flatnonzero(crowded)
        every = np.repeat(full, size), np.tile(np.arange(size), full.size)
        return cls.of(symmetric(np.append(rows, every[0]), np.append(columns, every[1]), size))

    def __or__(self, other: "Pattern") -> "Pattern":
        rows, columns = np.append(self.rows, other.rows), np.append(self.columns, other.columns)
        return Pattern.of(symmetric(rows, columns, self.colours.size))

    @property
    def count(self) -> int:
        return int(self.colours.max(initial=-1)) + 1

    def seeds(self, units: Float[np.ndarray, " input"]) -> Float[np.ndarray, "input seed"]:
        """A column for each colour, and last a random one, whose product shows whether an entry is missing."""
        seeds, rng = 1.0 * (self.colours[:, None] == np.arange(self._width)), np.random.default_rng(0)
        seeds[:, -1] = units * rng.uniform(0.5, 1.0, units.size) * rng.choice([-1, 1], units.size)
        return seeds

    @property
    def _width(self) -> int:
        return WIDTH * (self.count // WIDTH + 1)

    @functools.cached_property
    def places(self) -> Places:
        """Where each entry lies in the flattened products with the seeds."""
        return self.rows * self._width + self.colours[self.columns]

    @functools.cached_property
    def _mirrored(self) -> tuple[Places, Places, Places]:
        """All entries: the row, the column and the place in the list."""
        off = np.flatnonzero(self.rows != self.columns)
        rows, columns = np.append(self.rows, self.columns[off]), np.append(self.columns, self.rows[off])
        return rows, columns, np.append(np.arange(self.rows.size), off)

    def error(self, backend: Any, products: Products, seed: Float[np.ndarray, " input"]) -> Float[AnyArray, ""]:
        """The largest share of a row of the last product that the entries fail to explain."""
        (rows, columns, listed), xp, found = self._mirrored, backend.np, products[:, -1]
        terms = products.ravel()[self.places][listed] * seed[columns]
        size = backend.sums(rows, xp.abs(terms), seed.size) + xp.abs(found)
        excess = xp.abs(backend.sums(rows, terms, seed.size) - found)
        # A row that is all rounding error is judged against the others.
        return xp.max(excess / (size + 1e-8 * xp.mean(size * np.abs(seed)) / np.abs(seed) + 1e-300))
