"""Plots of fits and studies. Each returns a matplotlib figure, which a notebook shows and `.savefig(path)` writes."""

from ._advice import catch_options, kobe
from ._closed_loop import trade_off, trajectories
from ._data import data
from ._diagram import graph
from ._dot import dot
from ._effects import total_effects
from ._observations import compositions, indices, residuals
from ._review import held_out, leave_out, placebo, profile
from ._series import compare, derived, states
from ._studies import peels, self_test

__all__ = [
    "catch_options",
    "compare",
    "compositions",
    "data",
    "derived",
    "dot",
    "graph",
    "held_out",
    "indices",
    "kobe",
    "leave_out",
    "peels",
    "placebo",
    "profile",
    "residuals",
    "self_test",
    "states",
    "total_effects",
    "trade_off",
    "trajectories",
]
