"""A general age-structured assessment, with any number of fleets and indices."""

from ._asap import read_asap3
from ._asap_writer import write_asap3
from ._curves import ByAge, DoubleLogistic, Logistic
from ._data import Data
from ._deviations import Deviations
from ._fields import Discards, Fleet, Index
from ._harvest import Harvest
from ._model import Assessment
from ._recruitment import StockRecruit
from ._synthetic import synthetic

__all__ = [
    "Assessment",
    "ByAge",
    "Data",
    "Deviations",
    "Discards",
    "DoubleLogistic",
    "Fleet",
    "Harvest",
    "Index",
    "Logistic",
    "StockRecruit",
    "read_asap3",
    "synthetic",
    "write_asap3",
]
