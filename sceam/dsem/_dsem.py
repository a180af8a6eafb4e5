"""The DSEM class: its likelihood as a JAX function, and as the engine takes it."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._errors import InputError, listed
from ..compiler._recording import nudged
from ..compiler._tracing import Traced
from ..laplace._estimate import Estimate
from ..laplace._model import NONE, dense_term, in_order
from ..laplace.terms._parameter_table import Table, tabulate
from ..laplace.terms._problem import DenseTerm, Gather, Problem
from ..laplace.uncertainty._verdict import Verdict
from . import _density, _parameters, _review
from ._band_layout import Layout, gather
from ._masking import without_trailing
from ._process import Coefficients, Scalar, States
from ._specification import Specification

Params = Mapping[str, Any]


class DSEM(Specification):
    """A dynamic structural equation model: a causal graph over time series, with lags and gaps.

    Args:
        sem: The graph, with one `arrow, lag, name, start` on each line.
        data: A DataFrame indexed by time, with NaN for gaps. Every column is modelled, with arrows or without.
        family: One family for all columns with data, or a dict by column. The default is `Fixed()`.
        latent: Columns without data. A column of NaN works too.
        estimate_mu: The columns whose mean is estimated; by default, those with data. The others have mean 0.
        estimate_delta0: Whether, or for which columns, to estimate how far the first time is from the mean.
        reml: Integrate the means out. The AIC then compares only models that estimate the same means.
        constant_variance: With "conditional", each sd is that of the innovations. With "marginal" (or "diagonal"), it
            is that of the variable itself at every time.
        stationary: Whether, or which, columns start from their stationary distribution and not at their mean.
        covs: Groups such as "A, B, C", within which all innovations covary.
        log_variance_moderators: A column that serves as a standard deviation is its log.
        priors: A distribution for each of some parameters, by name.
        bounds: (lower, upper) for each of some parameters, by name. Equal bounds fix the parameter.
        real: Numbers such as 99.99 that are data, though they look like codes for a gap, or True for all. They get no
            warning here, nor in new data for a prediction or a forecast.

    Example:
        dsem = sceam.DSEM("sst -> prey, 0, effect", covariates, family=sceam.Normal(sd=0.1))
        print(sceam.fit(dsem).paths)
    """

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

    @functools.cached_property
    def _layout(self) -> Layout:
        return Layout(self)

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
        none = np.zeros(self._values.shape, bool)
        return _review.reviewed(estimate.verdict, self, self._problem, estimate, none, none)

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
