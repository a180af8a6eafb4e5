"""An assessment as traced functions of flat vectors. They know nothing of the graph, so all graphs share them."""

import contextlib
import copy
import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

import cloudpickle
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from .._errors import ChangedCode, InputError
from ..compiler._programs import AnyArray
from ..compiler._recording import Recording, close, nudged
from ..compiler._tracing import Traced, outside_traces
from ..distributions import Distribution
from ..laplace._model import added, as_derived, dense_term, in_order, prior_components
from ..laplace.terms import _dense
from ..laplace.terms._declaration import Parameter
from ..laplace.terms._parameter_table import tabulate
from ..laplace.terms._problem import DenseTerm, Gather
from . import _densities
from ._contract import Assessment, Process
from ._declarations import (
    check_data,
    check_prediction,
    check_random,
    check_rows,
    checked_dict,
    checked_sd,
    checked_years,
    series_of,
)
from ._densities import Observed
from ._prediction import Observation, Prediction
from ._targets import as_reported, without_targets

Values = Float[AnyArray, " element"]
Inputs = Float[AnyArray, " input"]
Quantity = TypeVar("Quantity")


def without_processes(reported: Mapping[str, Quantity]) -> dict[str, Quantity]:
    """The assessment's own derived quantities, of all that `Population.report` gives."""
    return {name: value for name, value in without_targets(reported).items() if not name.startswith("process[")}


class Population:
    """The functions take the assessment's parameters, and as inputs each varying series and then the random
    parameters. A linked series is its deviations; one that keeps its own treatment is standardised, which
    stays smooth as its sd goes to 0.

    Attributes:
        assessment: A copy, which no later change to the user's arrays reaches.
        series: The process to which each series belongs. A process with labels has several.
        sds: The name in `table` of the sd of each series that needs one. Those that are not `declared` are
            borrowed from the DSEM, for a bias correction.
    """

    def __init__(self, assessment: Assessment, linked: Collection[str]) -> None:
        self.years = checked_years(assessment)
        self.assessment = assessment = copy.deepcopy(assessment)
        self.processes = checked_dict(assessment.processes(), "processes", Process)
        self.series = {one: name for name, process in self.processes.items() for one in series_of(name, process)}
        self.linked = [one for one in self.series if one in linked]
        own = {one: name for one, name in self.series.items() if one not in linked and self.processes[name]._varies}
        sds = {name: checked_sd(name, self.processes[name].sd) for name in own.values()}
        borrowed = {
            one: f"sd[{one}] by link" for one in self.linked if self.processes[self.series[one]].bias_correction
        }
        self.standardised = list(own)
        self.sds = {one: f"sd[{name}]" for one, name in own.items()} | borrowed

        parameters = checked_dict(assessment.parameters(), "parameters", object)
        parameters = {name: one if isinstance(one, Parameter) else Parameter(one) for name, one in parameters.items()}
        self.declared = {name: one for name, one in parameters.items() if not one.random}
        self.declared |= {f"sd[{name}]": sd for name, sd in sds.items()}
        self.table = tabulate(self.declared | dict.fromkeys(borrowed.values(), 1.0), years=self.years.tolist())
        self.random = tabulate({name: one for name, one in parameters.items() if one.random}, years=self.years.tolist())
        check_random(self.random)
        self.recording, self._first_horizon = Recording(), 0

    def __getstate__(self) -> dict[str, Any]:
        """Traced code does not pickle, and is rebuilt on demand."""
        return {name: value for name, value in vars(self).items() if name != "likelihood"}

    def equals(self, fresh: "Population") -> bool:
        """Whether the two are known to be the same, even in what only a forecast would read."""
        with contextlib.suppress(Exception):  # what does not pickle is not known to be the same
            one, other = (
                [cloudpickle.dumps(part) for part in (it.assessment, it.declared, it.random.start, it.series)]
                for it in (self, fresh)
            )
            return one == other and self.recording.equals(fresh.recording)
        return False

    @property
    def varying(self) -> list[str]:
        return self.linked + self.standardised

    def start(self, n_years: int) -> Float[np.ndarray, " input"]:
        return np.concatenate([np.zeros(len(self.varying) * n_years), self.random.start])

    def _series(self, params: Mapping[str, Any], inputs: Inputs, n_years: int) -> dict[str, Float[Array, " year"]]:
        """Each varying series, before any bias correction."""
        sizes = [n_years] * len(self.varying) + [self.random.start.size]
        return {
            name: jnp.abs(params[self.sds[name]]) * values if name in self.standardised else values
            for name, values in zip(self.varying, jax.lax.split(jnp.asarray(inputs), sizes), strict=False)
        }

    def _processes(self, params: Mapping[str, Any], series: Mapping[str, Array], n_years: int) -> dict[str, Array]:
        """The processes as `predict` takes them."""
        with outside_traces():
            # As data, so that whatever follows from a process at rest is worked out once, ahead of compiling.
            zero = jax.device_put(np.zeros(n_years))
        processes = {}
        for name, process in self.processes.items():
            columns = [
                series[one] - params[self.sds[one]] ** 2 / 2
                if process.bias_correction and one in series
                else series.get(one, zero)
                for one in series_of(name, process)
            ]
            processes[name] = columns[0] if process.labels is None else jnp.stack(columns, axis=1)
        return processes

    def _predict(self, values: Values, inputs: Inputs, n_years: int) -> tuple[Prediction, dict[str, Any]]:
        params = self.table.unflatten(values) | self.random.unflatten(inputs[len(self.varying) * n_years :])
        series = self._series(params, inputs, n_years)
        processes = self._processes(params, series, n_years)
        prediction = self.assessment.predict(params, processes, self.years[0] + np.arange(n_years))
        check_prediction(prediction)
        return prediction, series

    def _point(self, n_years: int) -> tuple[Values, Inputs]:
        return nudged(self.table.start), nudged(self.start(n_years))

    @property
    def components(self) -> Traced:
        """The likelihood by component, without the density of the processes, from values, inputs and data."""

        def components(values: Values, inputs: Inputs, data: Mapping[str, Observed]) -> dict[str, Float[Array, ""]]:
            prediction, _ = self._predict(values, inputs, self.years.size)
            return added(
                _densities.components(prediction, data, self._gaps),
                prior_components(self.table, values),
                prior_components(self.random, inputs[len(self.varying) * self.years.size :]),
            )

        point = *self._point(self.years.size), self.data
        return self.recording.get("likelihood", in_order(components), *point, smooth=True)

    @functools.cached_property
    def likelihood(self) -> Callable[[Mapping[str, Observed]], DenseTerm]:
        """The term, for given data. A coupled model says where its parameters and inputs lie."""
        every, inputs = Gather(np.arange(self.table.start.size)), np.arange(self.start(self.years.size).size)
        return dense_term(self.components, every, inputs)

    def record(self, n_years: int) -> None:
        """Trace all that a fit over that many years runs."""
        self._first_horizon = self._first_horizon or n_years
        _ = self.components, self._report(self._first_horizon)

    def report(self, n_years: int) -> Traced:
        """The derived quantities and targets over that many years, and each standardised process as "process[name]"."""
        self.record(n_years)
        if n_years not in self.recording:
            self.recording.keep(n_years, self._as_now(n_years).recording)
        return self._report(n_years)

    def projection(self, n_years: int) -> Traced:
        """The same with the forecast years as the user's code now has them, unless it has changed the past too."""
        self.record(n_years)
        try:
            return self._as_now(n_years)._report(n_years)
        except ChangedCode:
            if n_years not in self.recording:
                raise
            return self._report(n_years)

    def check_unchanged(self) -> None:
        """For whatever runs the assessment's own code again, where a fit has only its recording."""
        self._as_now(self._first_horizon or self.years.size)

    def _as_now(self, n_years: int) -> "Population":
        """This one traced again, over that many years, once it has shown the same results for the years with data."""
        fresh = Population(self.assessment, self.linked)
        fresh.record(n_years)
        was, now = self.components, fresh.components
        same = self.table.labels == fresh.table.labels and self.varying == fresh.varying
        if was.code.lasting:
            same = same and was.equals(now)
        if not (same and close(fresh._past(self), self._past(self))):
            raise ChangedCode(
                "The assessment's code, or a global that it reads, has changed since this fit was made, so the fit "
                "cannot be run over other years. Put the change back, or fit again."
            )
        return fresh

    def _past(self, at: "Population") -> list:
        """The likelihood, and the derived quantities of the years with data, at the other's trial point."""
        (values, inputs), years, horizon = at._point(self.years.size), self.years.size, self._first_horizon
        series, random = np.split(inputs, [len(self.varying) * years])
        longer = np.append(np.pad(series.reshape(len(self.varying), years), ((0, 0), (0, horizon - years))), random)
        derived = without_targets(self._report(horizon).plainly(values, longer))
        likelihood = self.components.plainly(values, inputs, self.data)
        # A single number may belong to the forecast, as its last year's biomass does.
        return [likelihood, {name: value[:years] for name, value in derived.items() if value.ndim}]

    def _report(self, n_years: int) -> Traced:
        def derived(values: Values, inputs: Inputs) -> dict[str, Array]:
            try:
                prediction, series = self._predict(values, inputs, n_years)
            except (LookupError, TypeError, ValueError) as error:
                if n_years > self.years.size:
                    error.add_note(
                        f"predict was given {n_years} years, of which {self.years.size} have data. If it works without "
                        "forecast years, extend its inputs, such as catch, to len(years)."
                    )
                raise
            quantities = as_derived(prediction.derived)
            for name, value in quantities.items():
                if value.ndim and len(value) not in (n_years, self.years.size):
                    raise InputError(
                        f"The derived quantity {name!r} has {len(value)} rows, but must be a number or have a row "
                        f"for each of the {n_years} years."
                    )
            quantities |= as_reported(prediction, quantities, self.years[0] + np.arange(n_years), self.years.size)
            return quantities | {f"process[{name}]": series[name] for name in self.standardised}

        return self.recording.get(n_years, derived, *self._point(n_years))

    @property
    def _observe(self) -> Traced:
        def arrays(values: Values, inputs: Inputs) -> tuple[dict, ...]:
            prediction, _ = self._predict(values, inputs, self.years.size)
            self._names = list(prediction.observations), list(prediction.priors)
            dated = {name: prior for name, prior in prediction.priors.items() if prior.years is not None}
            by_year = (
                {
                    name: (_array(part.years), _array(part.value), jax.tree.map(_array, part.distribution))
                    for name, part in parts.items()
                }
                for parts in (prediction.observations, dated)
            )
            priors = {
                name: (_array(prior.value), jax.tree.map(_array, eqx.filter(prior.distribution, _is_numeric)))
                for name, prior in prediction.priors.items()
            }
            return *by_year, priors

        return self.recording.get("observations", arrays, *self._point(self.years.size))

    def observe(
        self, values: Values, inputs: Inputs, compiled: bool = False
    ) -> tuple[dict[str, Observation], dict[str, Observation]]:
        """The assessment's observations, and its priors that have years. Compiling pays only over many calls."""
        code = self._observe
        observations, priors, _ = _dense.report(code, values, inputs) if compiled else code.plainly(values, inputs)
        return {k: Observation(*v) for k, v in observations.items()}, {k: Observation(*v) for k, v in priors.items()}

    def priors_at(self, values: Values, inputs: Inputs) -> dict[str, tuple[Float[np.ndarray, "..."], Distribution]]:
        """The value and the distribution of each prior and penalty that `predict` gives."""
        return self._observe.plainly(values, inputs)[2]

    @functools.cached_property
    def at_start(self) -> tuple[dict[str, Observation], dict[str, Observation]]:
        """`observe` at the starting values, checked."""
        inputs = self.start(self.years.size)
        observations, priors = self.observe(self.table.start, inputs)
        moved, _ = self.observe(nudged(self.table.start), inputs + 0.01)
        for name, part in (observations | priors).items():
            check_rows(name, part, self.years)
            if name in moved:
                check_data(name, part, moved[name])
        return observations, priors

    @property
    def observed(self) -> list[str]:
        """The names of the observations, in the assessment's order. JAX sorts the keys of what it traces."""
        _ = self._observe
        return self._names[0]

    @property
    def penalties(self) -> list[str]:
        """The names of the priors that `predict` gives."""
        _ = self._observe
        return self._names[1]

    @functools.cached_property
    def _gaps(self) -> dict[str, Bool[np.ndarray, "..."]]:
        return {name: ~_densities.present(part.value, part.distribution) for name, part in self.at_start[0].items()}

    @functools.cached_property
    def data(self) -> dict[str, Observed]:
        """The assessment's own data, and full weight for all that is not a gap."""
        observations, priors = self.at_start
        data = {
            name: Observed(np.asarray(part.value, float), 1.0 * ~self._gaps[name])
            for name, part in observations.items()
        }
        shapes = {name: _densities.batch_shape(part.value, part.distribution) for name, part in priors.items()}
        return data | {name: Observed(None, np.ones(shape)) for name, shape in shapes.items()}


def _is_numeric(value: Any) -> bool:
    return eqx.is_array_like(value) or isinstance(value, pd.Series | pd.DataFrame)


def _array(value: Any) -> Any:
    return jnp.asarray(np.asarray(value) if isinstance(value, pd.Series | pd.DataFrame | pd.Index | range) else value)
