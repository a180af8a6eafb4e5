"""Models: what `sceam.fit` takes."""

import abc
import contextlib
import copy
import dataclasses
import functools
import inspect
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._errors import InputError, listed
from ..compiler._plus_group import warn_if_unprotected
from ..compiler._programs import AnyArray
from ..compiler._recording import Recording, nudged
from ..compiler._stages import staged
from ..compiler._tracing import Traced, check_float64, outside_traces
from ._estimate import Estimate
from .marginal._probing import Probe
from .marginal._traced import traced_marginal
from .terms._declaration import Parameter
from .terms._parameter_table import Table, tabulate
from .terms._problem import DenseTerm, Gather, Problem, Report
from .uncertainty._verdict import Verdict

Scalar = Float[Array, ""]
NONE = np.zeros(0, dtype=int)


class BaseModel(abc.ABC):
    """What a bare function, a DSEM and a coupled model have in common.

    The private methods run the user's code as it was recorded. The public ones, and a fit, go through `_now`.
    """

    _table: Table
    _recording: Recording
    _latest: Any = None  # the last result of `_now` that was not this model

    @property
    def params(self) -> PyTree:
        """The starting values of the parameters."""
        return self._table.unflatten(self._table.start.copy())

    @property
    @abc.abstractmethod
    def random_effects(self) -> PyTree:
        """The starting values of the random effects."""

    def joint_nll(self, params: PyTree, random_effects: PyTree) -> Scalar:
        """The joint negative log-likelihood, priors included: a pure JAX function."""
        return self._now()._joint_nll(params, random_effects)

    def _joint_nll(self, params: PyTree, random_effects: PyTree) -> Scalar:
        return sum(self._components(params, random_effects).values(), jnp.zeros(()))

    def marginal_nll(self, params: PyTree) -> Scalar:
        """The Laplace approximation to the marginal negative log-likelihood: a pure JAX function.

        It can be jitted, differentiated and handed to an optimiser. Fixed parameters keep their declared values
        and the elements of a shared one count by their mean; bounds are not enforced. It is NaN where the random
        effects have no mode.
        """
        warn_if_unprotected()
        return self._now()._marginal_nll(params)

    def _marginal_nll(self, params: PyTree) -> Scalar:
        table = self._table
        sums = jax.ops.segment_sum(table.flatten(params, jnp), table.slot + 1, table.free.size + 1)[1:]
        return self._marginal(table.expand(sums / table.collect(np.ones(table.start.size)), jnp))

    @functools.cached_property
    def _marginal(self) -> Callable[[Any], Scalar]:
        with outside_traces():
            problem = self._problem
            _ = problem.dual
        return jax.jit(functools.partial(traced_marginal, problem))

    @functools.cached_property
    def _problem(self) -> Problem:
        return self._build_problem()

    def __getstate__(self) -> dict[str, Any]:
        """Traced code does not pickle, and is rebuilt on demand."""
        return {name: value for name, value in vars(self).items() if name not in ("_problem", "_marginal", "_latest")}

    def _now(self) -> Self:
        """The model as the user's code and arrays now make it: this one if nothing has changed, or else another."""
        check_float64()
        with outside_traces():
            if (fresh := self._rebuilt()) is self:
                return self
            fresh._record()
        if not self._recording:  # so no fit has it yet
            self.__dict__ = fresh.__dict__
            return self
        for known in (self, self._latest):
            if known is not None and known._equals(fresh):
                return known
        self._latest = fresh
        return fresh

    def _rebuilt(self) -> Self:
        """The same declaration with nothing recorded, or this very model if it runs no code of the user's."""
        fresh = copy.copy(self)
        fresh._recording = Recording()
        return fresh

    @abc.abstractmethod
    def _record(self) -> object:
        """Trace all of the user's code that a fit runs."""

    def _equals(self, fresh: Self) -> bool:
        return self._recording.equals(fresh._recording)

    def _cautions(self, estimate: Estimate) -> tuple[str, ...]:
        """Reasons to distrust estimates that the engine has found, each with its cure."""
        return ()

    def _reviewed(self, estimate: Estimate) -> Verdict:
        """The engine's verdict, with what only the model can tell."""
        return dataclasses.replace(estimate.verdict, cautions=self._cautions(estimate))

    @abc.abstractmethod
    def _components(self, params: PyTree, random_effects: PyTree) -> dict[str, Scalar]:
        """The joint negative log-likelihood, by component."""

    def _derived(self, params: PyTree, random_effects: PyTree) -> dict[str, Float[Array, "..."]]:
        """The derived quantities: a pure JAX function."""
        return {}

    @abc.abstractmethod
    def _build_problem(self) -> Problem:
        """The same likelihood, in the engine's form."""

    @abc.abstractmethod
    def _random_effects_at(self, values: Float[np.ndarray, " element"], states: Float[np.ndarray, " state"]) -> PyTree:
        """The random effects that the engine's states stand for."""


def added(*parts: Mapping[str, Scalar]) -> dict[str, Scalar]:
    """Components together. Those of one name add up, as a user's may have the name that sceam gives to another."""
    result: dict[str, Scalar] = {}
    for part in parts:
        result |= {name: result[name] + value if name in result else value for name, value in part.items()}
    return result


def prior_components(table: Table, values: Float[AnyArray, " element"]) -> dict[str, Scalar]:
    """The priors declared with the parameters. A shared parameter counts once, a fixed one as a constant."""
    components = {}
    for name, prior in table.priors.items():
        index = table.elements[name]
        counted = (table.owner[index] == index) | (table.owner[index] < 0)
        components[f"prior[{name}]"] = -jnp.sum(jnp.where(counted, prior.log_prob(values[index]), 0.0))
    return components


def in_order(components: Callable[..., Mapping[str, Scalar]]) -> Callable[..., OrderedDict]:
    """JAX sorts the keys of a plain dict that it traces."""
    return lambda *arguments: OrderedDict(components(*arguments))


def dense_term(components: Traced, parameters: Gather, inputs: np.ndarray) -> Callable[[PyTree], DenseTerm]:
    """From a smooth trace of `components(parameters, inputs, data)`, which gives parts of a likelihood by name.

    The result makes the term for any data of the same shapes.
    """
    bind = staged(components)
    return lambda data: DenseTerm(bind(data), parameters, inputs, components.names)


def as_derived(quantities: object) -> dict[str, Float[Array, "..."]]:
    if not isinstance(quantities, Mapping):
        raise InputError("Derived quantities must come as a dict by name, such as {'ssb': ssb}.")
    if wrong := [name for name, value in quantities.items() if value is None or isinstance(value, str | Mapping)]:
        raise InputError(f"The derived quantity {listed(wrong)} must be a number or an array of numbers.")
    return {str(name): jnp.asarray(value, dtype=float) for name, value in quantities.items()}


def _takes_two(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function, follow_wrapped=False).bind(None, None)
    except TypeError:
        return False
    except ValueError:  # it shows no signature
        pass
    return True


class Model(BaseModel):
    """Any joint negative log-likelihood. If its Hessian in the random effects is sparse, that is found and used.

    Args:
        joint_nll: `joint_nll(params, random_effects)`, written with `jax.numpy`. It returns a number, or a dict of
            named components that add up to it.
        params: Starting values in any pytree: nested dicts, tuples or Equinox modules of numbers and arrays. Write a
            `Parameter` in place of a value to fix, bound or share it, or to give it a prior.
        random_effects: Starting values of what is integrated out, in any pytree; None if there is nothing.
        derived: `derived(params, random_effects)` gives a dict of quantities to report with standard errors.

    Example:
        def joint_nll(params, random_effects):
            return -sceam.distributions.Normal(params["mean"], 1.0).log_prob(np.array([1.2, 0.4, 2.0])).sum()

        sceam.fit(sceam.Model(joint_nll, {"mean": 0.0})).parameters
    """

    def __init__(
        self,
        joint_nll: Callable[[Any, Any], Float[ArrayLike, ""] | Mapping[str, Float[ArrayLike, ""]]],
        params: PyTree,
        random_effects: PyTree = None,
        *,
        derived: Callable[[Any, Any], Mapping[str, Float[ArrayLike, "..."]]] | None = None,
    ) -> None:
        if not callable(joint_nll):
            raise InputError("Model needs a function first: sceam.Model(joint_nll, params, random_effects).")
        if derived is not None and not callable(derived):
            raise InputError(
                f"`derived` is one function that returns a dict, not a {type(derived).__name__}. Write "
                "derived=lambda params, random_effects: {'ssb': ssb(params, random_effects)}."
            )
        for what, function in (("joint_nll", joint_nll), ("derived", derived)):
            if function is not None and not _takes_two(function):
                raise InputError(f"`{what}` must take two arguments, used or not: {what}(params, random_effects).")
        if any(isinstance(leaf, Parameter) for leaf in jax.tree.leaves(random_effects)):
            raise InputError("Random effects take plain starting values, not Parameter(...).")
        if any(isinstance(leaf, Parameter) and leaf.random for leaf in jax.tree.leaves(params)):
            raise InputError("In a Model, move a Parameter(random=True) to `random_effects`, as a plain value.")
        self._function = joint_nll
        self._derive = derived
        self._table = tabulate(params)
        self._random = tabulate(random_effects, "random_effects")
        self._recording = Recording()

    @property
    def random_effects(self) -> PyTree:
        return self._random.unflatten(self._random.start.copy())

    def joint_nll(self, params: PyTree, random_effects: PyTree) -> Scalar:
        """The joint negative log-likelihood, priors included: a pure JAX function."""
        # The function may allow what a fit does not: other shapes, Python's `if`, or values of an outer trace.
        with contextlib.suppress(InputError):
            return super().joint_nll(params, random_effects)
        return sum(self._run(params, random_effects).values(), jnp.zeros(()))

    def _run(self, params: PyTree, random_effects: PyTree) -> dict[str, Scalar]:
        result = self._function(params, random_effects)
        parts = dict(result) if isinstance(result, Mapping) else {"joint_nll": result}
        wrong = [name for name, part in parts.items() if part is None or isinstance(part, tuple) or jnp.shape(part)]
        if wrong or not parts:
            raise InputError(
                f"joint_nll must return one number, or a dict of them, but {listed(wrong) or 'its result'} is not. "
                "Add its terms up with jnp.sum, and check that the function ends in `return`."
            )
        priors = prior_components(self._table, self._table.flatten(params, jnp)) if self._table.priors else {}
        return added(*({str(name): jnp.asarray(part, dtype=float)} for name, part in parts.items()), priors)

    def _record(self) -> tuple[Traced, Traced | None]:
        table, random, derive = self._table, self._random, self._derive
        point = nudged(table.start), nudged(random.start)
        components = in_order(lambda p, u, _: self._run(table.unflatten(p), random.unflatten(u)))
        likelihood = self._recording.get("likelihood", components, *point, None, smooth=True)
        if derive is None:
            return likelihood, None
        return likelihood, self._recording.get(
            "derived", lambda p, u: as_derived(derive(table.unflatten(p), random.unflatten(u))), *point
        )

    def _flat(self, params: PyTree, random_effects: PyTree) -> tuple[Array, Array]:
        return self._table.flatten(params, jnp), self._random.flatten(random_effects, jnp)

    def _components(self, params: PyTree, random_effects: PyTree) -> dict[str, Scalar]:
        return dict(self._record()[0](*self._flat(params, random_effects)))

    def _derived(self, params: PyTree, random_effects: PyTree) -> dict[str, Float[Array, "..."]]:
        code = self._record()[1]
        return code(*self._flat(params, random_effects)) if code else {}

    def _build_problem(self) -> Problem:
        table, random, (likelihood, derived) = self._table, self._random, self._record()
        every, inputs = Gather(np.arange(table.start.size)), np.arange(random.start.size)
        term = Probe(dense_term(likelihood, every, inputs), table, random.start)(None)
        report = Report(derived, every, inputs) if derived else None
        return Problem(table, None, (term,), random.start, random.labels, NONE, NONE, report=report)

    def _random_effects_at(self, values: Float[np.ndarray, " element"], states: Float[np.ndarray, " state"]) -> PyTree:
        return self._random.unflatten(states.copy())
