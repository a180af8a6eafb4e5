"""A self-test's priors, moved to each replicate's truth.

A prior acts as one more observation of its parameter. Simulating the data but not that observation leaves its pull in
every replicate, where it shows as bias. Centring sets it to the truth, and redrawing simulates it like the rest.
"""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._errors import InputError, listed
from ...compiler._recording import identical
from ...coupling._contract import Assessment
from ...coupling._coupled import Coupled
from ...coupling._population import Population
from ...coupling._prediction import Prediction, Prior
from ...coupling._processes import Process, State
from ...distributions import Beta, Distribution, Gamma, LogNormal, Normal
from ...fitting._tables import dsem_of
from ...fitting._variants import with_dsem, with_table
from ...laplace._model import BaseModel
from ...laplace.terms._declaration import Parameter
from ...laplace.terms._parameter_table import Vector

CHOICES = ("declared", "centred", "redrawn")
_KINDS = (Normal, LogNormal, Gamma, Beta)
_ARGUMENTS = "the arguments of {}"


def moved(prior: Any, truth: Float[np.ndarray, "..."], rng: np.random.Generator | None) -> Float[np.ndarray, "2 ..."]:
    """The arguments of a prior of the same kind and strength, whose mode is the truth or a draw about it."""
    truth, first, second = np.broadcast_arrays(truth, *(getattr(prior, f.name) for f in dataclasses.fields(prior)))
    if isinstance(prior, Normal):
        return np.array([rng.normal(truth, second) if rng else truth, second])
    if isinstance(prior, LogNormal):
        return np.array([(truth * rng.lognormal(0.0, second) if rng else truth) * np.exp(second**2), second])
    if isinstance(prior, Gamma):
        shape = second**-2.0
        mode = truth / rng.gamma(shape, 1 / shape) if rng else truth
        return np.array([mode * (shape + 1) / shape, (shape + 1) ** -0.5])
    count = first + second
    mode = rng.beta(count * truth, count * (1 - truth)) if rng else truth
    return np.array([1 + count * mode, 1 + count * (1 - mode)])


class _Movable(Assessment):
    """An assessment in which some priors take their arguments from fixed parameters, so that one trace serves all."""

    years: Int[np.ndarray, " year"]
    inner: Assessment
    own: Mapping[str, tuple[type, tuple[int, ...]]]  # the kind and shape of those that `predict` gives
    counted: Mapping[str, tuple[type, Bool[np.ndarray, "..."]]]  # of a parameter's, its kind and the elements it is on

    def _without_prior(self, name: str, one: Any) -> Any:
        return dataclasses.replace(one, prior=None) if name in self.counted else one

    def parameters(self) -> dict[str, Any]:
        shapes = {name: shape for name, (_, shape) in self.own.items()}
        shapes |= {f"prior[{name}]": counted.shape for name, (_, counted) in self.counted.items()}
        declared = {name: self._without_prior(name, one) for name, one in self.inner.parameters().items()}
        return declared | {_ARGUMENTS.format(k): Parameter(np.ones((2, *v)), fixed=True) for k, v in shapes.items()}

    def processes(self) -> dict[str, Process | State]:
        processes = dict(self.inner.processes())
        for name, field in itertools.product(list(processes), ("sd", "rho_years", "rho_labels")):
            if f"{field}[{name}]" in self.counted and isinstance(
                one := getattr(processes[name], field, None), Parameter
            ):
                one = dataclasses.replace(
                    one, prior=None, lower=np.maximum(one.lower, 0.0) if field == "sd" else one.lower
                )
                processes[name] = dataclasses.replace(processes[name], **{field: one})  # type: ignore[arg-type]
        return processes

    def predict(
        self, params: Mapping[str, Array], processes: Mapping[str, Array], years: Int[np.ndarray, " year"]
    ) -> Prediction:
        prediction = self.inner.predict(params, processes, years)
        priors = dict(prediction.priors)
        for name, (kind, _) in self.own.items():
            priors[name] = Prior(priors[name].value, kind(*params[_ARGUMENTS.format(name)]))
        for name, (kind, counted) in self.counted.items():
            at, arguments = np.flatnonzero(counted), params[_ARGUMENTS.format(f"prior[{name}]")].reshape(2, -1)
            priors[f"prior[{name}]"] = Prior(jnp.ravel(params[name])[at], kind(*arguments[:, at]))
        return dataclasses.replace(prediction, priors=priors)


class Priors:
    """The priors of the model that a self-test refits, sorted by whether the truth says where they belong.

    Attributes:
        movable: The names of those that it does.
        others: Penalties by year, those with an estimated argument, and those of parameters that the truth lacks.
    """

    def __init__(self, model: BaseModel, known: set[str]) -> None:
        self._model, table, dsem = model, model._table, dsem_of(model)
        self._known = np.isin(table.labels, list(known))
        self._of_graph: dict[str, Distribution] = {}
        self._declared: dict[str, Distribution] = {}
        self._predicted: dict[str, Distribution] = {}
        self.others: list[str] = []
        for name, prior in {**table.priors, **(dsem._priors if dsem else {})}.items():
            index = table.elements.get(name)
            if index is not None and (table.owner[index] < 0).all():
                continue
            if not (name in known if index is None else self._known[index].all()):
                self.others.append(name)
            else:
                (self._of_graph if dsem and name in dsem._priors else self._declared)[name] = prior
        if isinstance(model, Coupled):
            self._sort_predicted(model)
        self._every = self._of_graph | self._declared | self._predicted
        self.movable = list(self._every)

    def _sort_predicted(self, model: Coupled) -> None:
        population, table = model._population, model._table
        values, inputs = table.start, population.start(population.years.size)
        shifted = table.expand((values * (1 + 0.01 * np.sin(1.0 + np.arange(values.size))) + 0.003)[table.free])
        first, with_states, with_unknown, with_all = (
            population.priors_at(model._own(one), inputs + size * np.sin(1.0 + np.arange(inputs.size)))
            for one, size in ((values, 0), (values, 0.01), (np.where(self._known, values, shifted), 0), (shifted, 0))
        )
        for name, (value, prior) in first.items():
            if not identical(first[name], with_states[name]) or identical(first[name], with_all[name]):
                continue  # a density of random effects, or a constant
            dated = name in population.at_start[1]
            if dated or not identical(prior, with_all[name][1]) or not identical(value, with_unknown[name][0]):
                self.others.append(name)
            else:
                self._predicted[name] = prior

    def prepare(self) -> None:
        """Build what `about` needs."""
        if unknown := [name for name, prior in self._every.items() if type(prior) not in _KINDS]:
            raise InputError(
                f"The prior {listed(unknown)} cannot be moved to the truth, as only a Normal, LogNormal, Gamma or Beta "
                "can. Use one of those, or priors='declared'."
            )
        self._population, model = None, self._model
        if isinstance(model, Coupled) and (self._declared or self._predicted):
            population, table = model._population, model._table
            values = population.priors_at(population.table.start, population.start(population.years.size))
            own = {name: (type(prior), values[name][0].shape) for name, prior in self._predicted.items()}
            counted = {
                name: (type(prior), table.owner[table.elements[name]] == table.elements[name])
                for name, prior in self._declared.items()
            }
            population.check_unchanged()
            self._population = Population(_Movable(population.years, population.form, own, counted), model.links)
            self._population.record(model.years.size)

    def about(self, model: BaseModel, truth: Mapping[str, float], rng: np.random.Generator | None) -> BaseModel:
        """The model of one replicate, with its priors centred on the truth or, given `rng`, drawn about it."""
        if (dsem := dsem_of(model)) and self._of_graph:
            # As arrays, which are arguments of compiled code where single numbers would be part of it.
            new = {k: type(v)(*moved(v, np.array([truth[k]]), rng)) for k, v in self._of_graph.items()}
            model = with_dsem(model, dsem._replace(priors=dsem._priors | new))
        if not (self._population and isinstance(model, Coupled)):
            return model
        table, population = model._table, model._population
        values: Vector = np.array([truth.get(k, v) for k, v in zip(table.labels, table.start, strict=True)])
        values = table.expand(values[table.free])
        true = population.priors_at(model._own(values), population.start(population.years.size))
        arguments = {name: moved(prior, true[name][0], rng) for name, prior in self._predicted.items()}
        arguments |= {f"prior[{k}]": moved(v, values[table.elements[k]], rng) for k, v in self._declared.items()}
        movable = self._population
        model = Coupled(movable.assessment, movable, model.dsem, model.links, model._forecast_years, model._data)
        start = model._table.start.copy()
        for name, array in arguments.items():
            start[model._table.elements[_ARGUMENTS.format(name)]] = array
        return with_table(model, dataclasses.replace(model._table, start=start))
