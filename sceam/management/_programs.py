"""An assessment's `Dynamics` as compiled functions of flat vectors. They serve every draw, year and rule."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from .._errors import InputError, listed, suggest
from ..compiler._recording import Recording, nudged
from ..coupling._declarations import series_of
from ..coupling._densities import check_distribution
from ..coupling._dynamics import Dynamics
from ..coupling._running import Inputs, Run, Runner, Values
from ..distributions import Distribution
from ..laplace.terms import _dense
from ..laplace.uncertainty._compiler_check import agree
from ..laplace.uncertainty._verdict import MISCOMPILED
from . import _equilibrium
from ._deviations import Noise, noise_of
from ._roots import Scalar, crossing

Flat = Float[np.ndarray, " cell"]
BySeries = Float[np.ndarray, " series"]
Quantities = dict[str, float]


class Order(NamedTuple):
    """What is asked of one year: a `catch`, or else an F that falls linearly below a `trigger` of the biomass."""

    f: float = 0.0
    catch: float = np.nan
    trigger: float = 0.0
    cut_off: float = 0.0  # the share of the trigger at which F reaches 0
    closure: float = 0.0  # the biomass below which there is no fishing


class Past(NamedTuple):
    """An assessment's parameters and inputs, and the row of its last year with data."""

    values: Values
    inputs: Inputs
    last: Any  # a whole number, which may be traced


class Shape(NamedTuple):
    """All of a `Dynamics` that is not a number."""

    biomass: str
    f: str
    catch: str
    recruitment: str | None  # None for a model without reference points by SPR
    has_recruits: bool
    has_curve: bool
    recent_years: int
    most_f: float
    check: bool
    fish: np.ndarray  # which cells of the flat state are fish


class Programs:
    """Each is traced when it is first needed, and checked against NumPy when it first runs."""

    def __init__(self, runner: Runner) -> None:
        self.runner, self._recording = runner, Recording()
        self.start = Past(nudged(runner.table.start), nudged(runner.start(runner.years.size)), runner.years.size - 1)
        self._checked: set[str] = set()

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("runner", "_recording", "start")} | {"_checked": set()}

    def dynamics(self, past: Past) -> tuple[Run, Dynamics]:
        """Under a trace, like `stepper`."""
        run = self.runner.run(past.values, past.inputs, self.runner.years.size)
        if not callable(run.prediction.dynamics) or not isinstance(one := run.prediction.dynamics(past.last), Dynamics):
            raise InputError(
                f"{type(self.runner.assessment).__name__} does not say how its stock goes on. In predict, give "
                "Prediction(..., dynamics=lambda row: sceam.Dynamics(state, step)), as help(sceam.Dynamics) shows."
            )
        return run, one

    def _by_process(self, deviations: BySeries) -> dict[str, Any]:
        result, first = {}, 0
        for name, process in self.runner.processes.items():
            own = deviations[first : (first := first + len(series_of(name, process)))]
            result[name] = own[0] if process.labels is None else own
        return result

    def _call(self, name: str, function: Callable[..., PyTree], past: Past, *arguments: Any) -> Any:
        def flat(values: Values, rest: tuple) -> PyTree:
            return function(Past(values, *rest[:2]), *rest[2:])

        examples = (np.full(np.shape(one), 0.1) for one in arguments) if name not in self._checked else ()
        code = self._recording.get(name, flat, self.start.values, (*self.start[1:], *examples))
        rest = (past.inputs, int(past.last), *arguments)
        if name not in self._checked and not _dense.report.passes(agree, code, past.values, rest):
            raise RuntimeError(MISCOMPILED)
        self._checked.add(name)
        return _dense.report(code, past.values, rest)

    def _history(self, past: Past) -> tuple[dict[str, Array], Array, Noise]:
        (run, one), years = self.dynamics(past), self.runner.years.size
        yearly = {name: jnp.asarray(value) for name, value in run.prediction.derived.items()}
        yearly = {name: value for name, value in yearly.items() if value.shape == (years,)}
        recruitment = one.recruitment if one.per_recruit else None
        for field, name in {"biomass": one.biomass, "f": one.f, "catch": one.catch, "recruitment": recruitment}.items():
            if name is not None and name not in yearly:
                raise InputError(
                    f"Dynamics takes {name!r} for its {field}, but predict derives no such series. Derive it with a "
                    f"value for each year, or give Dynamics({field}=...) its name. {suggest(name, yearly)}"
                )
        state = _equilibrium.flat_state(one)[0]
        fish = ravel_pytree(one.state[0])[0].size if isinstance(one.state, tuple) else state.size
        self._shape = Shape(
            one.biomass,
            one.f,
            one.catch,
            recruitment,
            has_recruits=one.recruits is not None,
            has_curve=callable(one.recruits),
            recent_years=int(one.recent_years),
            most_f=float(one.most_f),
            check=bool(one.check),
            fish=np.arange(state.size) < fish,
        )
        return yearly, state, noise_of(self.runner, run, past.last)

    @property
    def shape(self) -> Shape:
        if "_shape" not in vars(self):
            self.history(self.start)
        return self._shape

    def history(self, past: Past) -> tuple[dict[str, Float[np.ndarray, " year"]], Flat, Noise]:
        """The yearly derived series, the state after the last year, and how the deviations go on."""
        return self._call("history", self._history, past)

    def stepper(self, one: Dynamics, state: Flat | None, deviations: BySeries) -> Callable[[Scalar], tuple]:
        """From F to the next flat state, the year's quantities and its observations. None is its own state."""
        own, unravel = _equilibrium.flat_state(one)
        before = unravel(own if state is None else state)

        def step(f: Scalar) -> tuple:
            result = one.step(before, f, self._by_process(deviations))
            if not (isinstance(result, tuple) and len(result) in (2, 3) and isinstance(result[1], Mapping)):
                raise InputError("The step of a Dynamics must return the next state, and then a dict of quantities.")
            after, quantities = ravel_pytree(result[0])[0], {**result[1], one.f: f}
            needed = [one.biomass, one.catch, *[one.recruitment] * bool(one.per_recruit)]
            if lacking := [name for name in needed if name not in quantities]:
                raise InputError(f"The step of a Dynamics must give {listed(lacking)} among its quantities.")
            if after.shape != own.shape or any(np.ndim(value) for value in quantities.values()):
                raise InputError(
                    "A step must give a state shaped like the one it took, and one number for each quantity."
                )
            return after, quantities, dict(*result[2:])

        return step

    def _advance(self, past: Past, state: Flat, deviations: BySeries, asked: Float[np.ndarray, "5"]) -> Array:
        one, order = self.dynamics(past)[1], Order(*asked)
        stepper = self.stepper(one, state, deviations)
        step, by_catch = jax.jit(lambda f: stepper(f)[:2]), ~jnp.isnan(order.catch)

        def excess(f: Scalar) -> Scalar:
            quantities = step(f)[1]
            biomass = quantities[one.biomass]
            ramp = jnp.clip((biomass / order.trigger - order.cut_off) / (1 - order.cut_off), 0.0, 1.0)
            share = jnp.where(biomass < order.closure, 0.0, jnp.where(order.trigger == 0, 1.0, ramp))
            return jnp.where(by_catch, quantities[one.catch] - order.catch, f - order.f * share)

        after, quantities = step(
            crossing(excess, 0.0, jnp.where(by_catch, one.most_f, jnp.minimum(order.f, one.most_f)))
        )
        self._names = list(quantities)
        return jnp.concatenate([after, jnp.array(list(quantities.values()), dtype=float)])

    def advance(self, past: Past, state: Flat, deviations: BySeries, order: Order) -> tuple[Flat, Quantities]:
        """One year. Its F is that of the order, at the biomass which this same F leaves."""
        result = self._call("advance", self._advance, past, state, deviations, np.array(order, dtype=float))
        return result[: state.size], dict(zip(self._names, result[state.size :].tolist(), strict=True))

    def _observe(self, past: Past, state: Flat, deviations: BySeries, f: Scalar) -> list[Array]:
        observations = self.stepper(self.dynamics(past)[1], state, deviations)(f)[2]
        for name, distribution in observations.items():
            check_distribution(name, distribution)
        arrays, others = eqx.partition(observations, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)
        self._rebuilt = lambda leaves: eqx.combine(jax.tree.unflatten(structure, leaves), others)
        return [jnp.asarray(leaf) for leaf in leaves]

    def observe(self, past: Past, state: Flat, deviations: BySeries, f: float) -> dict[str, Distribution]:
        """The distribution of each observation in the year that follows a state."""
        leaves = self._call("observe", self._observe, past, state, deviations, np.float64(f))
        return self._rebuilt(leaves)

    def _points(self, kind: Callable[..., dict], past: Past, deviations: BySeries, number: Scalar) -> dict[str, Array]:
        return kind(self.dynamics(past)[1], self._by_process(deviations), number)

    def by_spr(self, past: Past, deviations: BySeries, multiplier: float, spr: float) -> Quantities:
        function, numbers = functools.partial(self._points, _equilibrium.by_spr), np.array([multiplier, spr])
        return {name: float(one) for name, one in self._call("spr", function, past, deviations, numbers).items()}

    def by_msy(self, past: Past, deviations: BySeries, multiplier: float) -> Quantities:
        function, number = functools.partial(self._points, _equilibrium.by_msy), np.float64(multiplier)
        return {name: float(one) for name, one in self._call("msy", function, past, deviations, number).items()}
