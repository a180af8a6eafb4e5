"""A general age-structured assessment, with any number of fleets and indices."""

from ._asap import read_asap3
from ._asap_writer import write_asap3
from ._curves import ByAge, DoubleLogistic, Logistic
from ._data import Data
from ._fields import Fleet, Index
from ._harvest import Harvest
from ._model import Assessment
from ._synthetic import synthetic

__all__ = [
    "Assessment",
    "ByAge",
    "Data",
    "DoubleLogistic",
    "Fleet",
    "Harvest",
    "Index",
    "Logistic",
    "read_asap3",
    "synthetic",
    "write_asap3",
]
