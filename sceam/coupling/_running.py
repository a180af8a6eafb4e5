"""What an assessment declares, and how its `predict` is run from two flat vectors."""

import copy
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._errors import InputError
from ..compiler._programs import AnyArray
from ..compiler._tracing import outside_traces
from ..laplace.terms._declaration import Parameter
from ..laplace.terms._parameter_table import tabulate
from ._columns import Column
from ._contract import Assessment
from ._declarations import check_prediction, check_random, checked_dict, checked_sd, checked_years, series_of
from ._densities import without_gaps
from ._prediction import Prediction
from ._processes import Process, State
from ._transitions import Cells, Equations, Transitions, filled

Values = Float[AnyArray, " element"]
Inputs = Float[AnyArray, " input"]
Series = dict[str, Float[AnyArray, " year"]]

GAIN = "recruitment_gain"


class Run(NamedTuple):
    prediction: Prediction
    params: Mapping[str, Any]
    series: Series  # the linked and standardised ones, before any bias correction
    cells: Cells  # of the stepped ones
    means: Cells  # of those, but for their own deviations
    processes: Mapping[str, Any]  # as `predict` took them


def _for_fitting(assessment: Assessment) -> Assessment:
    method = getattr(assessment, "for_fitting", None)
    form = method() if callable(method) else assessment
    if not isinstance(form, Assessment) or not np.array_equal(form.years, assessment.years):
        raise InputError("`for_fitting` must return an assessment with the same years.")
    return form


def _parameters(assessment: Assessment) -> dict[str, Parameter]:
    given = checked_dict(assessment.parameters(), "parameters", object)
    return {name: one if isinstance(one, Parameter) else Parameter(one) for name, one in given.items()}


def _same_as(declared: Mapping[str, Parameter], others: Mapping[str, Parameter]) -> Mapping[str, Parameter]:
    one, other = ({name: np.shape(part.start) for name, part in both.items()} for both in (declared, others))
    if one != other:
        raise InputError("`for_fitting` must return an assessment with the same parameters.")
    return others


class Runner:
    """The values are the assessment's parameters. The inputs are each varying series and then the random parameters.

    A linked series is its deviations. Plain noise is standardised, which stays smooth as its sd goes to 0. A stepped
    series is itself in the years with data, and its standardised innovation in a forecast year.

    Attributes:
        assessment: A copy, which no later change to the user's arrays reaches.
        form: What is run: the assessment, or what its `for_fitting` gives.
        guesses: Where that form would have the search start, by parameter.
        series: The process to which each series belongs. A process with labels has several.
        linkable: The same, without those that only the form has.
        sds: The name in `table` of the sd of each series that needs one. Those that are not `declared` are
            borrowed from the DSEM, for a bias correction or a stationary start.
        recruiting: The series that are added to log recruitment. If any is linked, `table` has their `GAIN` too.
        stepped: The columns of the states, and the deviations that are correlated or have an sd each.
    """

    def __init__(self, assessment: Assessment, linked: Collection[str], as_declared: bool = False) -> None:
        if not isinstance(assessment, Assessment):
            raise InputError(f"Expected an instance of a subclass of sceam.Assessment first, not {assessment!r:.80}.")
        self.years = checked_years(assessment)
        self.assessment = assessment = copy.deepcopy(assessment)
        self.form = assessment if as_declared else _for_fitting(assessment)
        both = checked_dict(self.form.processes(), "processes", Process, State)
        self.processes = {name: one for name, one in both.items() if isinstance(one, Process)}
        self.series = {one: name for name, process in self.processes.items() for one in series_of(name, process)}
        declared = both if self.form is assessment else assessment.processes()
        self.linkable = {one: name for one, name in self.series.items() if name in declared}
        self.linked = [one for one in self.series if one in linked]
        states = {name: one for name, one in both.items() if isinstance(one, State)}
        self.transitions = transitions = Transitions(states, self.processes, self.linked, self.years.size)
        self.stepped, self._of_states = transitions.labels, {name for one in states.values() for name in one._names}

        own = {one: name for one, name in self.series.items() if one not in linked and name not in self._of_states}
        own = {one: name for one, name in own.items() if self.processes[name]._varies and self.processes[name]._plain}
        sds = {f"sd[{name}]": checked_sd(name, self.processes[name].sd) for name in own.values()}
        corrected = [one for one in self.linked if self.processes[self.series[one]].bias_correction]
        borrowed = {one: f"sd[{one}] by link" for one in corrected + transitions.borrowing}
        self.standardised = list(own)
        self.recruiting = [series_of(name, one)[0] for name, one in self.processes.items() if one.recruits]
        self.sds = {one: f"sd[{name}]" for one, name in own.items()} | borrowed

        parameters, self.guesses = _parameters(assessment), {}
        if self.form is not assessment:
            others = _same_as(parameters, _parameters(self.form))
            self.guesses = {name: one.start for name, one in others.items() if not one.random}
            parameters |= {name: one for name, one in others.items() if one.random}
        self.declared = {name: one for name, one in parameters.items() if not one.random} | sds | transitions.declared
        lent = dict.fromkeys(borrowed.values(), 1.0) | ({GAIN: 0.0} if {*self.recruiting} & {*self.linked} else {})
        if GAIN in lent and GAIN in parameters:
            raise InputError(f"{GAIN!r} is what a linked recruitment gives to predict. Rename that parameter.")
        self.table = tabulate(self.declared | lent, years=self.years.tolist())
        self.random = tabulate({name: one for name, one in parameters.items() if one.random}, years=self.years.tolist())
        check_random(self.random)

    @property
    def varying(self) -> list[str]:
        return self.linked + self.standardised + self.stepped

    @property
    def followed(self) -> list[str]:
        """The series that are reported as "process[name]": the own deviations, and then the states."""
        columns = self.transitions.columns
        return [
            *self.standardised,
            *(c.series for c in columns if c.own),
            *(c.label for c in columns if self.shows(c)),
        ]

    def shows(self, column: Column) -> bool:
        return bool(column.state and self.transitions.states[column.state].reported)

    def start(self, n_years: int) -> Float[np.ndarray, " input"]:
        stepped = np.pad(self.transitions.start, ((0, n_years), (0, 0)))[:n_years].T.ravel()
        return np.concatenate([np.zeros(len(self.linked + self.standardised) * n_years), stepped, self.random.start])

    def stepped_span(self, n_years: int) -> slice:
        """Where the stepped series lie among the inputs, one after the other."""
        return slice(len(self.linked + self.standardised) * n_years, len(self.varying) * n_years)

    def cells_in(self, inputs: Inputs, n_years: int) -> Cells:
        return inputs[self.stepped_span(n_years)].reshape(len(self.stepped), n_years).T

    def with_cells(self, inputs: Inputs, cells: Cells) -> Inputs:
        span = self.stepped_span(len(cells))
        return jnp.concatenate([inputs[: span.start], cells.T.ravel(), inputs[span.stop :]])

    def _series(self, params: Mapping[str, Any], inputs: Inputs, n_years: int) -> Series:
        names = self.linked + self.standardised
        sizes = [n_years] * len(names) + [np.size(inputs) - n_years * len(names)]
        return {
            name: jnp.abs(params[self.sds[name]]) * values if name in self.standardised else values
            for name, values in zip(names, jax.lax.split(jnp.asarray(inputs), sizes), strict=False)
        }

    def _run(self, params: Mapping[str, Any], series: Series, cells: Cells) -> Run:
        n_years, transitions = len(cells), self.transitions
        with outside_traces():
            # As data, so that whatever follows from a process at rest is worked out once, ahead of compiling.
            zero = jax.device_put(np.zeros(n_years))
        taken = {
            one: values - params[self.sds[one]] ** 2 / 2 if self.processes[self.series[one]].bias_correction else values
            for one, values in series.items()
        }
        processes, linked = transitions.as_taken(cells), {one: taken[one] for one in self.linked if one in taken}
        if gaining := [taken[one][: self.years.size] for one in self.recruiting if one in linked]:
            # Where the graph has no long run, the years with data stand in for it.
            so_far = jnp.log(jnp.mean(jnp.exp(sum(gaining))))
            params = {**params, GAIN: jnp.where(jnp.isnan(params[GAIN]), so_far, params[GAIN])}
        if deviations := [place for place, column in enumerate(transitions.columns) if not column.state]:
            corrected = cells - transitions.corrections(params, n_years)
            taken |= {self.stepped[place]: corrected[:, place] for place in deviations}
        for name, process in self.processes.items():
            if name not in self._of_states:
                columns = [taken.get(one, zero) for one in series_of(name, process)]
                processes[name] = columns[0] if process.labels is None else jnp.stack(columns, axis=1)
        prediction = self.form.predict(params, processes, self.years[0] + np.arange(n_years))
        check_prediction(prediction)
        means = cells
        if self.stepped or prediction.expected:
            means = transitions.expected(prediction.expected, n_years) + transitions.shifts(params, linked, n_years)
        return Run(without_gaps(prediction), params, series, cells, means, processes)

    def run(self, values: Values, inputs: Inputs, n_years: int) -> Run:
        params = self.table.unflatten(values) | self.random.unflatten(inputs[len(self.varying) * n_years :])
        series, known, transitions = self._series(params, inputs, n_years), self.years.size, self.transitions
        cells = self.cells_in(inputs, n_years)
        if self.stepped and n_years > known:
            noise = jnp.pad(transitions.future_noise(params, cells[known:]), ((known, 0), (0, 0)))
            later = np.broadcast_to(np.arange(n_years)[:, None] >= known, cells.shape)
            cells = filled(
                lambda cells: transitions.centres(params, cells, self._run(params, series, cells).means) + noise,
                jnp.where(later, cells[known - 1], cells),
                later,
            )
        return self._run(params, series, cells)

    def equations(self, run: Run) -> Equations:
        """Of a run over the years with data."""
        transitions, params = self.transitions, run.params

        def second_year(row: Float[Array, " column"]) -> Float[Array, " column"]:
            at_rest = self._run(params, {}, jnp.broadcast_to(row, run.cells.shape))
            return transitions.expected(at_rest.prediction.expected, self.years.size)[1]

        borrowed = [
            params[self.sds[c.series]] if c.series in transitions.borrowing else 0.0 for c in transitions.columns
        ]
        return transitions.equations(params, run.cells, run.means, second_year, jnp.array(borrowed))

    def followed_in(self, run: Run) -> Series:
        """A state's deviation is NaN in a first year that has none."""
        result = {name: run.series[name] for name in self.standardised}
        if self.stepped:
            has_first = np.array([isinstance(c.first, str) and c.first == "process" for c in self.transitions.columns])
            deviations = jnp.where((np.arange(len(run.cells)) > 0)[:, None] | has_first, run.cells - run.means, jnp.nan)
            for column, own, state in zip(
                self.transitions.columns, *map(jnp.unstack, (deviations.T, run.cells.T)), strict=True
            ):
                result |= {column.series: own} if column.own else {}
                result |= {column.label: state} if self.shows(column) else {}
        return result
