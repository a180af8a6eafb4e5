"""The state-space assessment model SAM (Nielsen and Berg 2014; Berg and Nielsen 2016), from the ICES files."""

from ._config import Config, read_config
from ._files import read_stock
from ._forecast import forecast
from ._model import Assessment
from ._stock import Stock, Survey
from ._synthetic import synthetic

__all__ = ["Assessment", "Config", "Stock", "Survey", "forecast", "read_config", "read_stock", "synthetic"]
