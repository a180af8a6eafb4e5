"""Which entries of a matrix are not zero, found from its products with a few vectors."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int

Places = Int[np.ndarray, " entry"]
Product = Callable[[Float[np.ndarray, "column seed"]], Float[np.ndarray, "row seed"]]

CROWDED = 256  # entries, beyond which a row counts as full
_AT_ONCE = 16
_PARTS = 4
_FEW = 100  # columns, up to which it takes longer to find their zeros than to work them all out


class Sparsity(NamedTuple):
    """The entries of the rows that are not `crowded`."""

    rows: Places
    columns: Places
    crowded: Bool[np.ndarray, " row"]


def coloured(rows: Places, columns: Places, count: int) -> Int[np.ndarray, " column"]:
    """A colour for each column, from 0, such that no two of one colour have an entry in the same row."""
    order = np.argsort(columns, kind="stable")
    listed, ends = rows[order].tolist(), np.cumsum(np.bincount(columns, minlength=count)).tolist()
    taken, colours = [0] * (rows.max(initial=0) + 1), []  # each row's colours, as bits
    for start, end in zip([0, *ends], ends, strict=False):
        own, used = listed[start:end], 0
        for row in own:
            used |= taken[row]
        bit = ~used & (used + 1)
        for row in own:
            taken[row] |= bit
        colours.append(bit.bit_length() - 1)
    return np.array(colours, dtype=int)


def read_entries(
    times: Product, weights: Float[np.ndarray, " column"], colours: Int[np.ndarray, " column"], rows: Places, of: Places
) -> Float[np.ndarray, " entry"]:
    """In each of `rows`, the weighted sum of the columns that have the colour `of`."""
    values = np.zeros(rows.size)
    for first in range(0, colours.max(initial=-1) + 1, _AT_ONCE):
        wanted = np.arange(first, min(first + _AT_ONCE, colours.max() + 1))
        here = np.flatnonzero((of >= first) & (of < first + _AT_ONCE))
        values[here] = times(weights[:, None] * (colours[:, None] == wanted))[rows[here], of[here] - first]
    return values


def find_sparsity(times: Product, height: int, sizes: Float[np.ndarray, " column"]) -> Sparsity:
    """Probe ever narrower groups of columns, and together those that are known to share no row.

    The number of products grows with the logarithm of the width. `sizes` scale the columns, and NaN counts as an entry.
    """
    count = sizes.size
    weights = sizes * np.random.default_rng(0).uniform(0.5, 1.0, count)  # so that no two entries cancel
    width = _PARTS ** int(np.ceil(np.log(max(count, 2)) / np.log(_PARTS)))
    rows, groups, crowded = np.arange(height), np.zeros(height, dtype=int), np.zeros(height, dtype=bool)
    while width > 1 and rows.size:
        width //= _PARTS
        rows, groups = np.repeat(rows, _PARTS), (_PARTS * groups[:, None] + np.arange(_PARTS)).ravel()
        rows, groups = rows[groups * width < count], groups[groups * width < count]
        if count <= _PARTS * width and width > 1:  # so few groups would tell next to nothing
            continue
        colours = coloured(rows, groups, -(-count // width))
        kept = read_entries(times, weights, colours[np.arange(count) // width], rows, colours[groups]) != 0
        crowded |= np.bincount(rows[kept], minlength=height) > CROWDED
        rows, groups = rows[kept & ~crowded[rows]], groups[kept & ~crowded[rows]]
    return Sparsity(rows, groups, crowded)


def sparse_matrix(times: Product, height: int, sizes: Float[np.ndarray, " column"]) -> scipy.sparse.csc_array:
    """The matrix itself, column by column if it has few of them or a full row."""
    if sizes.size <= _FEW or (pattern := find_sparsity(times, height, sizes)).crowded.any():
        return scipy.sparse.csc_array(times(np.diag(sizes)) / sizes)
    rows, columns, _ = pattern
    colours = coloured(rows, columns, sizes.size)
    entries = read_entries(times, sizes, colours, rows, colours[columns]) / sizes[columns]
    return scipy.sparse.csc_array((entries, (rows, columns)), shape=(height, sizes.size))


def symmetric(rows: Places, columns: Places, size: int) -> scipy.sparse.csr_array:
    """The pattern with these entries, their mirror images and the diagonal."""
    every = np.arange(size)
    places = np.concatenate([rows, columns, every]), np.concatenate([columns, rows, every])
    return scipy.sparse.csr_array((np.ones(places[0].size, dtype=bool), places), shape=(size, size))


def hubs(pattern: scipy.sparse.csr_array) -> Bool[np.ndarray, " row"]:
    """The rows with so many entries that it pays to treat them apart, as a border."""
    counts = np.diff(pattern.indptr)
    order = np.argsort(-counts, kind="stable")
    result = np.zeros(counts.size, dtype=bool)
    result[order[: np.argmin(2 * np.arange(counts.size + 1) + np.append(counts[order], 0))]] = True
    return result
