"""A fit that was loaded without its model."""

import functools
import numbers
from collections.abc import Mapping
from typing import Any, NoReturn

import pandas as pd

from .._errors import InputError
from ..dsem._data import names_of
from ..laplace._estimate import Estimate
from ._fit_arguments import Names, columns_of
from ._labels import Labels
from ._result import Fit

_CURE = (
    "Build the model as you did for the fit, or get a project's from sceam.cli.project_model, and write "
    "sceam.load(path, model)."
)


class Detached(Fit):
    """It hands out the tables that were saved. Whatever has to run the model is refused."""

    _saved: Mapping[str, Any]

    def __init__(self, estimate: Estimate, labels: Labels, inputs: dict[str, Any], tables: Mapping[str, Any]) -> None:
        vars(self).update(_estimate=estimate, _given_labels=labels, _inputs=inputs, _saved=tables)

    @property
    def model(self) -> NoReturn:
        raise InputError(f"This needs the model, and the fit was loaded without it. {_CURE}")

    @property
    def parameters(self) -> pd.DataFrame:
        return self._saved["parameters"].copy()

    @property
    def paths(self) -> pd.DataFrame:
        return self._saved["paths"].copy()

    @property
    def states(self) -> pd.DataFrame:
        return self._saved["states"].copy()

    def _derived(self, name: str) -> pd.DataFrame:
        return self._saved["derived"][name].copy()

    @functools.cached_property
    def _components(self) -> pd.Series:
        return self._saved["components"]["nll"]

    def _saved_effects(self, source: Names, target: Names, max_lag: int | None) -> pd.DataFrame:
        """Some rows of the table of `total_effects` that was saved."""
        table = self._saved["total_effects"]
        if table is None:
            raise InputError(f"No total effects were saved with this fit. If it has a graph, they need it. {_CURE}")
        if max_lag is not None:
            if not isinstance(max_lag, numbers.Integral) or not 0 <= int(max_lag) <= table["lag"].max():
                raise InputError(f"Total effects were saved for a `max_lag` from 0 to {table['lag'].max()}. {_CURE}")
            table = table[table["lag"].abs() <= max_lag]
        known = list(self._inputs["series"])
        chosen = []
        for argument, names in (("source", source), ("target", target)):
            empty = names is not None and not (names := names_of(names))
            chosen.append([] if empty else [known[column] for column in columns_of(known, argument, names)])
        keys = ["source", "target", "lag"]
        rows = pd.MultiIndex.from_product([*chosen, table["lag"].unique()], names=keys)
        return table.set_index(keys).reindex(rows).reset_index()
