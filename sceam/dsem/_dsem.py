"""The DSEM class."""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from .. import _codes
from .._arguments import as_dict, check_flags
from .._errors import InputError, listed, suggest
from ..distributions import Distribution
from ..laplace._estimate import Estimate
from ..laplace._model import NONE, BaseModel, dense_term, in_order
from ..laplace._problem import DenseTerm, Gather, Problem
from ..laplace._recording import Recording, nudged
from ..laplace._table import Table, tabulate
from ..laplace._tracing import Traced
from ..laplace._verdict import Verdict
from . import _data, _density, _parameters, _review, _units
from ._families import Family, Fixed
from ._graph import Graph
from ._layout import Layout, gather
from ._masking import without_trailing
from ._notation import parse, variables_in
from ._observations import observe
from ._process import Coefficients, Process, Scalar, States

Params = Mapping[str, Any]
Columns = bool | str | Iterable[str]


class DSEM(BaseModel):
    """A dynamic structural equation model: a causal graph over time series, with lags and gaps.

    Args:
        sem: The graph, with one `arrow, lag, name, start` on each line.
        data: A DataFrame indexed by time, with NaN for gaps. Every column is modelled, with arrows or without.
        family: One family for all columns with data, or a dict by column. The default is `Fixed()`.
        latent: Columns without data. A column of NaN works too.
        estimate_mu: The columns whose mean is estimated; by default, those with data. The others have mean 0.
        estimate_delta0: Whether, or for which columns, to estimate how far the first time is from the mean.
        reml: Integrate the means out. The AIC then compares only models that estimate the same means.
        constant_variance: With "conditional", each sd is that of the innovations. With "marginal" (or
            "diagonal"), it is that of the variable itself at every time.
        stationary: Whether, or which, columns start from their stationary distribution and not at their mean.
        covs: Groups such as "A, B, C", within which all innovations covary.
        log_variance_moderators: A column that serves as a standard deviation is its log.
        priors: A distribution for each of some parameters, by name.
        bounds: (lower, upper) for each of some parameters, by name. Equal bounds fix the parameter.
        real: Numbers such as 99.99 that are data, though they look like codes for a gap, or True for all. They
            get no warning here, nor in new data for a prediction or a forecast.
    """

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
        real: _codes.Real = (),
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
        self._real = _codes.real_of(real, data)
        self._seen_codes = _codes.warn_of_codes(_data.with_sds(table, sds), self._real, "the data", "DSEM")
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
        self._units = _units.column_units(graph, rough, means, log_variance_moderators)
        self._scales = _units.parameter_scales(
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

    @property
    def random_effects(self) -> dict[str, Float[np.ndarray, "..."]]:
        """Starting values: "states" holds the cells that are integrated out, time by time; REML adds the means."""
        return {
            "states": self._rough_states[self._free],
            **{k: np.asarray(v) for k, v in self._integrated.items()},
        }

    def states(self, params: Params, random_effects: Params) -> dict[str, Float[Array, " time"]]:
        """Each column over `times`, mean included: a pure JAX function, for use in any other likelihood."""
        states = self._all_states(self._coefficients(params, random_effects), random_effects)
        return {name: states[:, column] for column, name in enumerate(self.variables)}

    def __repr__(self) -> str:
        return f"<DSEM of {listed(self.variables)}, {self._times[0]} to {self._times[-1]}>"

    def _replace(self, **changes: Any) -> "DSEM":
        """The same model but for some arguments. Its data are not searched for codes again."""
        other = DSEM(**({"sem": self._sem, "data": self.data, "real": True} | self._settings | changes))
        other._real, other._seen_codes = self._real, self._seen_codes
        if "priors" not in changes and other._prior_names == self._prior_names:
            other._recording = self._recording
        return other

    def _structure(self, order: Sequence[str | None]) -> Process:
        constant = self._settings["constant_variance"] != "conditional"
        logs = self._settings["log_variance_moderators"]
        return _parameters.structure(self._graph, order, self._stationary, constant, bool(logs), self._units)

    @functools.cached_property
    def _process(self) -> Process:
        return self._structure(self.variables)

    @functools.cached_property
    def _layout(self) -> Layout:
        return Layout(self)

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

    @property
    def _band_size(self) -> int:
        """How many of the engine's states are the band's. The border follows them."""
        return math.prod(self._layout._saddle.shape)

    @property
    def _mean_places(self) -> dict[str, int]:
        """Where each mean that REML integrates out lies among the engine's states: they head the border."""
        return {name: place for place, name in enumerate(self._integrated, self._band_size)}

    @functools.cached_property
    def _slots(self) -> tuple[Table, Gather]:
        """The parameters with any integrated means, and how the coefficients follow from them."""
        table = tabulate(dict.fromkeys([*self._declared, *self._integrated], 0.0))
        return table, gather(_parameters.slots(self._graph, self._families, self.variables, table.labels), table)

    def _coefficients(self, params: Params, random_effects: Params, xp: Any = jnp) -> Coefficients:
        if missing := [name for name in self._declared if name not in params]:
            raise InputError(f"`params` lacks {listed(missing)}. Start from dsem.params and change what you need.")
        values = {name: params[name] for name in self._declared} | {
            name: random_effects[name] for name in self._integrated
        }
        table, fill = self._slots
        return self._process.unpack(fill(table.flatten(values, xp), xp))

    def _all_states(self, coefficients: Coefficients, random_effects: Params) -> States:
        if jnp.shape(random_effects["states"]) != (self._free.sum(),):
            raise InputError(f"random_effects['states'] needs {self._free.sum()} values, like dsem.random_effects.")
        states = jnp.asarray(self._rough_states).at[self._free].set(random_effects["states"])
        return _density.filled(self._graph, self._process, coefficients, states, self._deterministic)

    @property
    def _prior_names(self) -> tuple[list[str], list[str]]:
        """The parameters with a prior, and the integrated means with one."""
        return [n for n in self._priors if n in self._declared], [n for n in self._priors if n in self._integrated]

    def _rebuilt(self) -> "DSEM":
        return super()._rebuilt() if self._priors else self

    def _record(self) -> Traced | None:
        """The priors' components, from those parameters and those means."""
        if not self._priors:
            return None
        fixed, random = self._prior_names

        def components(parameters: Array, means: Array, _: None) -> dict[str, Scalar]:
            values = dict(zip([*fixed, *random], [*parameters, *means], strict=True))
            return {f"prior[{name}]": -jnp.sum(prior.log_prob(values[name])) for name, prior in self._priors.items()}

        point = (nudged(np.full(len(names), 0.5)) for names in (fixed, random))
        return self._recording.get("priors", in_order(components), *point, None, smooth=True)

    def _prior_terms(self, table: Table) -> tuple[DenseTerm, ...]:
        """The priors on parameters and on integrated means, which head the border."""
        if (code := self._record()) is None:
            return ()
        fixed, random = self._prior_names
        inputs = np.array([list(self._integrated).index(name) for name in random], dtype=int)
        return (dense_term(code, Gather(np.array([table.elements[n] for n in fixed], dtype=int)), inputs)(None),)

    def _prior_components(self, values: Params) -> dict[str, Scalar]:
        code = self._record()
        return code(*(jnp.array([values[n] for n in names], float) for names in self._prior_names)) if code else {}

    def _components(self, params: Params, random_effects: Params) -> dict[str, Scalar]:
        coefficients = self._coefficients(params, random_effects)
        states = self._all_states(coefficients, random_effects)
        return {
            "dsem_process": _density.process_nll(self._graph, self._process, coefficients, states, self._deterministic),
            "dsem_observations": self._observations.nll(coefficients, states),
            **self._prior_components({**params, **random_effects}),
        }

    def _reviewed(self, estimate: Estimate) -> Verdict:
        return _review.reviewed(estimate.verdict, self, self._problem, estimate, np.zeros(self._values.shape, bool))

    def _build_problem(self) -> Problem:
        band, priors = self._layout.band(self._table, NONE), self._prior_terms(self._table)
        means, units = self._mean_scales
        problem = Problem(
            self._table, band, priors, means, tuple(self._integrated), NONE, NONE, self._deviations, border_units=units
        )
        return without_trailing(problem, self, np.zeros(self._values.shape, dtype=bool))

    def _random_effects_at(self, values: np.ndarray, states: np.ndarray) -> dict[str, np.ndarray]:
        means = {name: np.asarray(states[place]) for name, place in self._mean_places.items()}
        return {"states": states[self._layout.cells][self._free], **means}


def with_time_index(data: Any, sem: str) -> Any:
    """A table whose rows are merely numbered is indexed by its year or time column, unless the graph uses that."""
    if isinstance(data, pd.DataFrame) and data.index.name is None:
        labels = [name for name in data if str(name).lower() in ("year", "time") and name not in variables_in(sem)]
        if labels:
            return data.set_index(labels[0])
    return data
