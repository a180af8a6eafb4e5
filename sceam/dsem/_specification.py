"""What a user says of a DSEM: its graph, data and options, checked and in arrays."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from .. import _gap_codes
from .._arguments import as_dict, check_flags
from .._errors import InputError, listed, suggest
from ..compiler._recording import Recording
from ..distributions import Distribution
from ..laplace._model import BaseModel
from ..laplace.terms._parameter_table import tabulate
from . import _column_units, _data, _parameters
from ._families import Family, Fixed
from ._graph import Graph
from ._observations import observe
from ._process import GraphProcess
from .notation._arrows import parse, variables_in

Columns = bool | str | Iterable[str]


class Specification(BaseModel):
    """`DSEM` adds the likelihood to this, and describes the arguments."""

    _real: bool | tuple[float, ...] = ()
    _seen_codes: tuple[float, ...] = ()

    def __init__(
        self,
        sem: str,
        data: pd.DataFrame,
        *,
        family: Family | Mapping[str, Family] | None = None,
        latent: str | Iterable[str] = (),
        estimate_mu: Columns | None = None,
        estimate_delta0: Columns = False,
        reml: bool = False,
        constant_variance: str = "conditional",
        stationary: Columns = False,
        covs: str | Iterable[str] = (),
        log_variance_moderators: bool = False,
        priors: Mapping[str, Distribution] | None = None,
        bounds: _parameters.Bounds | None = None,
        real: _gap_codes.Real = (),
    ) -> None:
        if not isinstance(sem, str):
            raise InputError(f"The graph comes first, as text: DSEM('x -> y, 0, b', data). Got a {type(sem).__name__}.")
        check_flags(reml=reml, log_variance_moderators=log_variance_moderators)
        if constant_variance not in (choices := ("conditional", "marginal", "diagonal")):
            raise InputError(
                f"constant_variance cannot be {constant_variance!r}. {suggest(constant_variance, choices)}"
            )
        table = _data.as_table(with_time_index(data, sem), _data.names_of(latent))
        self._families = _data.families_of(family, table)
        table = _data.on_steps(table)
        sds = _data.known_sds(self._families, table)
        _data.check_values(self._families, table, sds)
        self._real = _gap_codes.real_of(real, data)
        self._seen_codes = _gap_codes.warn_of_codes(_data.with_sds(table, sds), self._real, "the data", "DSEM")
        self._sem, self._times = sem, table.index
        self._values, self._known_sd = table.to_numpy(), sds.to_numpy()
        self._graph = graph = Graph(tuple(table.columns), parse(sem, table.columns, covs := _data.names_of(covs)))

        observed = table.columns[table.notna().any()]
        means = self._columns("estimate_mu", observed if estimate_mu is None else estimate_mu)
        delta0 = self._columns("estimate_delta0", estimate_delta0)
        self._stationary = self._columns("stationary", stationary)
        self._priors, bounds = (
            as_dict("priors", priors, "{'b': sceam.distributions.Normal(0, 1)}"),
            as_dict("bounds", bounds, "{'b': (0, None)}"),
        )
        self._settings: dict[str, Any] = {
            "family": self._families,
            "estimate_mu": means,
            "estimate_delta0": delta0,
            "reml": reml,
            "constant_variance": constant_variance,
            "stationary": self._stationary,
            "covs": covs,
            "log_variance_moderators": log_variance_moderators,
            "priors": self._priors,
            "bounds": bounds,
        }
        graph.check(len(table), self._stationary, constant_variance != "conditional")
        for name in observed.intersection(graph.exact):
            if isinstance(self._families[name], Fixed):
                raise InputError(
                    f"{name!r} has data, no variance of its own and the Fixed family, which leaves no room for error. "
                    f"Give it a family such as sceam.Normal(), or estimate its variance: `{name} <-> {name}, 0, sd`."
                )

        rough = np.column_stack(
            [f.rough_states(v) for f, v in zip(self._families.values(), self._values.T, strict=True)]
        )
        signs = graph.sign_groups({*self._priors, *bounds})
        signs |= {
            n: None if n in {*self._priors, *bounds} else () for n in _parameters.measurement_deviations(self._families)
        }
        declared = _parameters.starting_values(graph, self._families, self._values, rough, means, delta0)
        self._units = _column_units.column_units(graph, rough, means, log_variance_moderators)
        self._scales = _column_units.parameter_scales(
            graph, self._families, self._values, self._units, declared, log_variance_moderators
        )
        declared = _parameters.constrain(
            declared, self._priors, bounds, [name for name in signs if signs[name] is None]
        )
        centres = [declared[f"mu[{name}]"].start if name in means else 0.0 for name in self.variables]
        self._rough_states = np.where(np.isnan(rough), np.array(centres), rough)
        self._deviations = tuple((name, *(others or ())) for name, others in signs.items())
        self._integrated = {name: declared.pop(name).start for name in (f"mu[{v}]" for v in means if reml)}
        if bounded := bounds.keys() & self._integrated.keys():
            raise InputError(
                f"REML integrates {listed(bounded)} out, so it cannot be bounded. Give it a prior instead."
            )
        self._declared = declared
        self._table, self._recording = tabulate(declared).scaled(self._scales), Recording()

        self._observations = observe(list(self._families.values()), self._values, self._known_sd)
        self._deterministic = graph.deterministic(len(table), self._stationary)
        self._free = ~self._deterministic & ~(self._observations.gaussian & ~self._observations.noisy)

    def _columns(self, argument: str, value: Columns) -> list[str]:
        if isinstance(value, bool | np.bool_):
            return list(self.variables) if value else []
        if not (value is None or isinstance(value, Iterable)):
            raise InputError(f"`{argument}` is True, False or the names of columns, not {value!r:.60}.")
        names = _data.names_of(value)
        for name in names:
            if name not in self.variables:
                raise InputError(f"`{argument}` names {name!r}, which is not a column. {suggest(name, self.variables)}")
        return [name for name in self.variables if name in names]

    @property
    def sem(self) -> str:
        """The graph, as it was given."""
        return self._sem

    @property
    def variables(self) -> tuple[str, ...]:
        return self._graph.variables

    @property
    def times(self) -> pd.Index:
        """The label of each time step."""
        return self._times.copy()

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the data, with a row for every time step and a column for every variable."""
        table = pd.DataFrame(self._values, index=self.times, columns=list(self.variables), copy=True)
        if self._real or self._seen_codes:
            table.attrs["real"] = self._real is True or (*(self._real or ()), *self._seen_codes)
        return table

    def _structure(self, order: Sequence[str | None]) -> GraphProcess:
        constant = self._settings["constant_variance"] != "conditional"
        logs = self._settings["log_variance_moderators"]
        return _parameters.structure(self._graph, order, self._stationary, constant, bool(logs), self._units)

    @functools.cached_property
    def _process(self) -> GraphProcess:
        return self._structure(self.variables)

    @property
    def _first_states(self) -> Float[np.ndarray, "time variable"]:
        """Where a search starts. A column without data starts at its mean, if that has not been bounded."""
        means = [self._scales.get(f"mu[{name}]") for name in self.variables]
        first = self._rough_states.copy()
        for column, (name, mean) in enumerate(zip(self.variables, means, strict=True)):
            if mean and np.isnan(self._values[:, column]).all() and f"mu[{name}]" not in self._settings["bounds"]:
                first[:, column] = mean.guess
        return first

    @property
    def _mean_scales(self) -> Float[np.ndarray, "2 mean"]:
        """The start and the unit of each mean that REML integrates out."""
        return np.array([self._scales[name][:2] for name in self._integrated]).reshape(-1, 2).T


def with_time_index(data: Any, sem: str) -> Any:
    """A table whose rows are merely numbered is indexed by its year or time column, unless the graph uses that."""
    if isinstance(data, pd.DataFrame) and data.index.name is None:
        labels = [name for name in data if str(name).lower() in ("year", "time") and name not in variables_in(sem)]
        if labels:
            return data.set_index(labels[0])
    return data
