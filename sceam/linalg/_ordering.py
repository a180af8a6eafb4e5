"""An order of elimination that keeps the front of a sparse symmetric matrix narrow."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Bool, Float, Int
from scipy.sparse import csgraph

from ._sparsity import hubs

Keys = Float[np.ndarray, " unknown"]

_FEW = 64


def _filled(pattern: scipy.sparse.csr_array, keys: Keys) -> Keys:
    """Each missing key as the mean of its neighbours'. What is joined to no key goes last, in a band of its own."""
    keys, missing = keys.copy(), np.isnan(keys)
    component = csgraph.connected_components(pattern, directed=False)[1]
    joined = np.isin(component, component[~missing])
    if (wanted := np.flatnonzero(missing & joined)).size:
        rows = pattern[wanted].astype(float)
        laplacian = scipy.sparse.diags_array(rows.sum(axis=1)) - rows[:, wanted]
        keys[wanted] = scipy.sparse.linalg.spsolve(laplacian.tocsc(), rows @ np.nan_to_num(keys))
    if (apart := np.flatnonzero(~joined)).size:
        order = csgraph.reverse_cuthill_mckee(pattern[apart][:, apart], symmetric_mode=True)
        keys[apart[order]] = keys[joined].max(initial=0.0) + 1 + np.arange(apart.size)
    return keys


def ranks(
    pattern: scipy.sparse.csr_array, keys: Keys, dual: Bool[np.ndarray, " unknown"]
) -> Int[np.ndarray, " unknown"]:
    """The turn of each unknown, from 0. Those of one turn must be eliminated together.

    Args:
        keys: What is known of the order. Equal keys go together, infinite ones last, and NaN wherever suits.
        dual: Multipliers. An unknown without a key waits for those that read it, as it may have no other curvature.
    """
    size, known = keys.size, np.isfinite(keys)
    nodes = size + np.arange(size)
    nodes[known] = np.unique(keys[known], return_inverse=True)[1]
    read = np.isnan(keys) & (pattern @ dual)
    last = np.isin(nodes, nodes[hubs(pattern) | np.isinf(keys) | (read & (read.sum() <= _FEW))])
    inner, place = np.flatnonzero(~last), np.full(size, np.inf)
    if inner.size:
        place[inner] = _filled(pattern[inner][:, inner], keys[inner])
    readers = np.maximum.reduceat(np.where(dual & ~last, place, -np.inf)[pattern.indices], pattern.indptr[:-1])
    order = np.lexsort((nodes, np.where(read, np.maximum(place, readers), place)))
    result = np.empty(size, dtype=int)
    result[order] = np.cumsum(np.diff(nodes[order], prepend=nodes[order[0]]) != 0)
    return result
