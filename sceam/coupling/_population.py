"""An assessment as traced functions of flat vectors. They know nothing of the graph, so all graphs share them."""

import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from .._errors import InputError
from ..laplace import _dense
from ..laplace._model import added, as_derived, dense_term, prior_components
from ..laplace._parameter import Parameter
from ..laplace._problem import DenseTerm, Gather
from ..laplace._programs import AnyArray
from ..laplace._table import tabulate
from ..laplace._tracing import Traced, trace
from . import _densities
from ._contract import Assessment, Observation, Prediction, Process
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

Values = Float[AnyArray, " element"]
Inputs = Float[AnyArray, " input"]
Quantity = TypeVar("Quantity")


def nudged(values: Any) -> Float[np.ndarray, "..."]:
    """Off the starting values, whose zeros could hide a term or a fault."""
    return values + 0.01 * np.cos(np.arange(np.size(values))).reshape(np.shape(values))


def without_processes(reported: Mapping[str, Quantity]) -> dict[str, Quantity]:
    """The assessment's own derived quantities, of all that `Population.report` gives."""
    return {name: value for name, value in reported.items() if not name.startswith("process[")}


class Population:
    """The functions take the assessment's parameters, and as inputs each varying series and then the random
    parameters. A linked series is its deviations; one that keeps its own treatment is standardised, which
    stays smooth as its sd goes to 0.

    Attributes:
        series: The process to which each series belongs. A process with labels has several.
        sds: The name in `table` of the sd of each series that needs one. Those that are not `declared` are
            borrowed from the DSEM, for a bias correction.
    """

    def __init__(self, assessment: Assessment, linked: Collection[str]) -> None:
        self.assessment = assessment
        self.years = checked_years(assessment)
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
        self._reports: dict[int, Traced] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Traced code does not pickle, and is rebuilt on demand."""
        return {k: v for k, v in vars(self).items() if k not in ("likelihood", "_observe")} | {"_reports": {}}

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
        with jax.core.eval_context():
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

    def components(self, values: Values, inputs: Inputs, data: Mapping[str, Observed]) -> dict[str, Float[Array, ""]]:
        """The likelihood by component, without the density of the processes."""
        prediction, _ = self._predict(values, inputs, self.years.size)
        return added(
            _densities.components(prediction, data, self._gaps),
            prior_components(self.table, values),
            prior_components(self.random, inputs[len(self.varying) * self.years.size :]),
        )

    @functools.cached_property
    def likelihood(self) -> Callable[[Mapping[str, Observed]], DenseTerm]:
        """The term, for given data. A coupled model says where its parameters and inputs lie."""
        every, inputs = Gather(np.arange(self.table.start.size)), np.arange(self.start(self.years.size).size)
        return dense_term(self.components, every, inputs, self.data)

    def report(self, n_years: int) -> Traced:
        """The derived quantities over that many years, and each standardised process as "process[name]"."""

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
            return quantities | {f"process[{name}]": series[name] for name in self.standardised}

        if n_years not in self._reports:
            self._reports[n_years] = trace(derived, self.table.start, self.start(n_years))
        return self._reports[n_years]

    @functools.cached_property
    def _observe(self) -> Traced:
        def arrays(values: Values, inputs: Inputs) -> tuple[dict, dict]:
            prediction, _ = self._predict(values, inputs, self.years.size)
            self._names = list(prediction.observations), list(prediction.priors)
            dated = {name: prior for name, prior in prediction.priors.items() if prior.years is not None}
            return tuple(  # type: ignore[return-value]
                {
                    name: (_array(part.years), _array(part.value), jax.tree.map(_array, part.distribution))
                    for name, part in parts.items()
                }
                for parts in (prediction.observations, dated)
            )

        return trace(arrays, self.table.start, self.start(self.years.size))

    def observe(
        self, values: Values, inputs: Inputs, compiled: bool = False
    ) -> tuple[dict[str, Observation], dict[str, Observation]]:
        """The assessment's observations, and its priors that have years. Compiling pays only over many calls."""
        code = self._observe
        observations, priors = _dense.report(code, values, inputs) if compiled else code.plainly(values, inputs)
        return {k: Observation(*v) for k, v in observations.items()}, {k: Observation(*v) for k, v in priors.items()}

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


def _array(value: Any) -> Any:
    return jnp.asarray(np.asarray(value) if isinstance(value, pd.Series | pd.DataFrame | pd.Index | range) else value)
