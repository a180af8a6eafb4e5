"""Plots of fits and studies. Each returns a matplotlib figure, which a notebook shows and `.savefig(path)` writes."""

from ._data import data
from ._diagram import graph
from ._dot import dot
from ._effects import total_effects
from ._observations import compositions, indices, residuals
from ._review import profile
from ._series import compare, derived, states
from ._studies import peels, self_test

__all__ = [
    "compare",
    "compositions",
    "data",
    "derived",
    "dot",
    "graph",
    "indices",
    "peels",
    "profile",
    "residuals",
    "self_test",
    "states",
    "total_effects",
]
