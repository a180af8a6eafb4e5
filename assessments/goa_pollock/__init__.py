"""The Gulf of Alaska pollock assessment, with its ecosystem indicators and causal graphs."""

from ._dat import read_dat
from ._fetch import fetch
from ._graphs import GRAPHS
from ._indicators import read_indicators
from ._model import Assessment
from ._synthetic import synthetic

__all__ = ["GRAPHS", "Assessment", "fetch", "read_dat", "read_indicators", "synthetic"]
