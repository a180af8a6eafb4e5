"""An assessment as traced functions of flat vectors. They know nothing of the graph, so all graphs share them."""

import contextlib
import functools
from collections.abc import Collection, Mapping
from typing import Any, TypeVar

import cloudpickle
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.sparse
from jaxtyping import Array, Bool, Float, Int

from .._errors import ChangedCode, InputError
from ..compiler._recording import Recording, close, nudged
from ..compiler._tracing import Traced, outside_traces, trace
from ..distributions import Distribution
from ..laplace._model import added, as_derived, dense_term, in_order, prior_components
from ..laplace.marginal._probing import Probe
from ..laplace.terms import _dense
from ..laplace.terms._problem import Gather
from . import _densities
from ._causality import within_year_depth
from ._contract import Assessment
from ._declarations import check_data, check_rows
from ._densities import Observed
from ._prediction import Observation
from ._running import Inputs, Runner, Values
from ._targets import as_reported, without_targets
from ._transitions import Cells, Mask, filled

_REBUILT = ("likelihood", "components", "filling")  # traced code, which does not pickle
Quantity = TypeVar("Quantity")


def without_processes(reported: Mapping[str, Quantity]) -> dict[str, Quantity]:
    """The assessment's own derived quantities, of all that `Population.report` gives."""
    return {name: value for name, value in without_targets(reported).items() if not name.startswith("process[")}


class Population(Runner):
    """Each function runs the user's code as it was when it was first traced."""

    def __init__(self, assessment: Assessment, linked: Collection[str], as_declared: bool = False) -> None:
        super().__init__(assessment, linked, as_declared)
        self.recording, self._first_horizon = Recording(), 0

    @functools.cached_property
    def as_declared(self) -> "Population":
        """With the random effects that the assessment declares, where its form for fitting has states instead."""
        if self.form is self.assessment or not self.transitions.states:
            return self
        return Population(self.assessment, self.linked, as_declared=True)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _REBUILT}

    def equals(self, fresh: "Population") -> bool:
        """Whether the two are known to be the same, even in what only a forecast would read."""
        with contextlib.suppress(Exception):  # what does not pickle is not known to be the same
            one, other = (
                [cloudpickle.dumps(part) for part in (it.assessment, it.declared, it.start(it.years.size), it.series)]
                for it in (self, fresh)
            )
            return one == other and self.recording.equals(fresh.recording)
        return False

    def _point(self, n_years: int) -> tuple[Values, Inputs]:
        return nudged(self.table.start), nudged(self.start(n_years))

    @property
    def parts(self) -> Traced:
        """From values, inputs and data: the likelihood by component, but for the series' own densities, and the
        equations of the stepped ones.
        """

        def parts(values: Values, inputs: Inputs, data: Mapping[str, Observed]) -> tuple:
            run = self.run(values, inputs, self.years.size)
            components = in_order(added)(
                _densities.components(run.prediction, data, self._gaps),
                prior_components(self.table, values),
                prior_components(self.random, inputs[len(self.varying) * self.years.size :]),
                self.transitions.first_densities(run.cells),
            )
            return components, self.equations(run) if self.stepped else None

        return self.recording.get("likelihood", parts, *self._point(self.years.size), self.data, smooth=True)

    def _from_parts(self, function: Any, *examples: Any) -> Traced:
        with outside_traces():
            return trace(function, self.table.start, *examples, smooth=self.parts.code.rules, moment=Population)

    @functools.cached_property
    def components(self) -> Traced:
        """The likelihood by component, without the density of the linked and standardised series."""

        def components(values: Values, inputs: Inputs, data: Mapping[str, Observed]) -> dict[str, Float[Array, ""]]:
            own, equations = self.parts(values, inputs, data)
            return added(own, self.transitions.densities(self.cells_in(inputs, self.years.size), equations))

        return (
            self._from_parts(in_order(components), self.start(self.years.size), self.data)
            if self.stepped
            else self.parts.first()
        )

    @functools.cached_property
    def likelihood(self) -> Probe:
        """The term, for given data. The multipliers of the stepped series follow its inputs."""
        start, transitions = self.start(self.years.size), self.transitions

        def lagrangian(values: Values, both: Inputs, data: Mapping[str, Observed]) -> dict[str, Float[Array, ""]]:
            inputs, multipliers = jnp.split(both, [start.size])
            own, equations = self.parts(values, inputs, data)
            cells = self.cells_in(inputs, self.years.size)
            return added(own, {"the expected states": transitions.lagrangian(cells, equations, multipliers)})

        both = np.pad(start, (0, transitions.bound.sum()))
        code = self._from_parts(in_order(lagrangian), both, self.data) if self.stepped else self.components
        term = dense_term(code, Gather(np.arange(self.table.start.size)), np.arange(both.size))
        return Probe(term, self.table, both, self.data)

    @functools.cached_property
    def depth(self) -> int:
        """The most sweeps that settle one year's states. It refuses states that do not follow from earlier ones."""
        if not self.transitions.states:
            return 1
        hessian, size, bound = (
            self.likelihood.lower_triangle(),
            self.start(self.years.size).size,
            self.transitions.bound,
        )
        cell = np.full(hessian.shape[0], -1)
        cell[self.cells_in(np.arange(size), self.years.size).ravel()], cell[size:] = (
            np.arange(bound.size),
            np.flatnonzero(bound),
        )
        kept = (hessian.row >= size) & (hessian.col < size) & (cell[hessian.col] >= 0)
        places = cell[hessian.row[kept]], cell[hessian.col[kept]]
        return within_year_depth(
            self.transitions, scipy.sparse.coo_array((hessian.data[kept], places), (bound.size,) * 2), self.years
        )

    def _filled(self, values: Values, inputs: Inputs, noise: Cells, unknown: Mask, sweeps: int | None = None) -> Inputs:
        def following(cells: Cells) -> Cells:
            return self.parts(values, self.with_cells(inputs, cells), self.data)[1].centres + noise

        return self.with_cells(inputs, filled(following, self.cells_in(inputs, self.years.size), unknown, sweeps))

    @functools.cached_property
    def filling(self) -> Traced:
        """From values, and inputs with each cell's innovation: the inputs with the cells that have an equation set."""
        bound = self.transitions.bound
        return self._from_parts(
            lambda values, given: self._filled(values, given[0], given[1], bound), (self.start(len(bound)), 0.0 * bound)
        )

    def completed(self, values: Values, inputs: Inputs) -> Inputs:
        """With the cells set that the others determine, as a link or a variance of 0 does. It can be differentiated."""
        if (free := self.transitions.free).all():
            return inputs
        return self._filled(values, inputs, 0.0, ~free, self.depth * int((~free).any(axis=1).sum()))

    def record(self, n_years: int) -> None:
        """Trace all that a fit over that many years runs."""
        self._first_horizon = self._first_horizon or n_years
        _ = self.parts, self._report(self._first_horizon)

    def report(self, n_years: int) -> Traced:
        """The derived quantities and targets over that many years, and each followed series as "process[name]"."""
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
        was, now = self.parts, fresh.parts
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
        likelihood = self.parts.plainly(values, inputs, self.data)
        # A single number may belong to the forecast, as its last year's biomass does.
        return [likelihood, {name: value[:years] for name, value in derived.items() if value.ndim}]

    def _report(self, n_years: int) -> Traced:
        def derived(values: Values, inputs: Inputs) -> dict[str, Array]:
            try:
                run = self.run(values, inputs, n_years)
            except (LookupError, TypeError, ValueError) as error:
                if n_years > self.years.size:
                    error.add_note(
                        f"predict was given {n_years} years, of which {self.years.size} have data. If it works without "
                        "forecast years, extend its inputs, such as catch, to len(years)."
                    )
                raise
            quantities = as_derived(run.prediction.derived)
            for name, value in quantities.items():
                if value.ndim and len(value) not in (n_years, self.years.size):
                    raise InputError(
                        f"The derived quantity {name!r} has {len(value)} rows, but must be a number or have a row "
                        f"for each of the {n_years} years."
                    )
            quantities |= as_reported(run.prediction, quantities, self.years[0] + np.arange(n_years), self.years.size)
            return quantities | {f"process[{name}]": series for name, series in self.followed_in(run).items()}

        return self.recording.get(n_years, derived, *self._point(n_years))

    @property
    def _observe(self) -> Traced:
        def arrays(values: Values, inputs: Inputs) -> tuple[dict, ...]:
            prediction = self.run(values, inputs, self.years.size).prediction
            self._names = list(prediction.observations), list(prediction.priors), list(prediction.notes)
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

    @property
    def notes(self) -> tuple[str, ...]:
        _ = self._observe
        return tuple(self._names[2])

    @functools.cached_property
    def _gaps(self) -> dict[str, Bool[np.ndarray, "..."]]:
        return {name: ~_densities.present(part.value, part.distribution) for name, part in self.at_start[0].items()}

    @property
    def cut_rows(self) -> dict[str, Int[np.ndarray, " row"]]:
        """The years whose observation is left out for a gap in some of its cells."""
        parts = {
            name: (np.asarray(part.years), _densities.partly_seen(part.value, part.distribution))
            for name, part in self.at_start[0].items()
        }
        return {name: years[np.nonzero(cut)[0]] for name, (years, cut) in parts.items() if cut.any()}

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
