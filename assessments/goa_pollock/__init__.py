"""The Gulf of Alaska pollock assessment, with its ecosystem indicators and causal graphs."""

from ._dat import read_dat
from ._graphs import GRAPHS
from ._model import Assessment

__all__ = ["GRAPHS", "Assessment", "read_dat"]
