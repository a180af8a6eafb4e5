"""The result of a fit."""

import copy
import dataclasses
import functools
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import PyTree

from .. import _outputs
from .._errors import InputError, suggest
from ..compiler._tracing import trace
from ..coupling._population import without_processes
from ..laplace import _conditional
from ..laplace._estimate import Estimate
from ..laplace._model import BaseModel, in_order
from . import _tables
from ._inputs import inputs_of
from ._labels import Labels, labels_of


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model, from `sceam.fit`. It cannot be changed, and every table that it hands out is a copy.

    Standard errors include the uncertainty in the parameters, as those of TMB's `sdreport` do. They are NaN
    where they were skipped or the Hessian is not positive definite.

    Example:
        print(fit.summary())
        fit.paths  # each arrow with its estimate and test
        fit.derived("ssb")
    """

    model: BaseModel
    _estimate: Estimate
    _given_labels: Labels | None = None

    @property
    def converged(self) -> bool:
        return self._estimate.verdict.converged

    @property
    def message(self) -> str:
        """The verdict on convergence, with the parameters involved and what to try."""
        return str(self._estimate.verdict)

    @property
    def max_gradient(self) -> float:
        """The largest absolute gradient, leaving out parameters that rest on a bound."""
        return self._estimate.verdict.max_gradient

    @property
    def zero_variances(self) -> tuple[str, ...]:
        """The standard deviations that were estimated at zero."""
        return self._estimate.verdict.zero_variances

    @property
    def nll(self) -> float:
        """The marginal negative log-likelihood, priors included."""
        return self._estimate.nll

    @property
    def n_fixed(self) -> int:
        """The number of estimated parameters (fixed effects)."""
        return len(self._estimate.names)

    @property
    def aic(self) -> float:
        return 2 * self.nll + 2 * self.n_fixed

    @property
    def params(self) -> PyTree:
        """The estimates, laid out like `model.params`."""
        return self.model._table.unflatten(self._estimate.values.copy())

    @property
    def random_effects(self) -> PyTree:
        """The mode of the random effects, laid out like `model.random_effects`."""
        return self.model._random_effects_at(self._estimate.values, self._estimate.states)

    @property
    def parameters(self) -> pd.DataFrame:
        """Every parameter by name: estimate, std_error, gradient and fixed."""
        return _tables.parameters(self.model, self._estimate)

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance matrix of the estimated parameters."""
        names, rows = list(self._estimate.names), {label: row for row, label in enumerate(self._estimate.labels)}
        root = self._estimate.root[[rows[name] for name in names]]
        return pd.DataFrame(root @ root.T, index=names, columns=names)

    @property
    def paths(self) -> pd.DataFrame:
        """Each arrow: path, lag, name, estimate, std_error, z_value and p_value. Empty without a DSEM."""
        return _tables.paths(self.model, self._estimate)

    @property
    def states(self) -> pd.DataFrame:
        """Each state: time, variable, estimate, std_error and the value observed, if any."""
        return _tables.states(self.model, self._estimate)

    def state_covariance(self, time: Any) -> pd.DataFrame:
        """The covariance at one time of a DSEM's variables and each `State`, with the uncertainty in the parameters."""
        places, estimate = _tables.places_at(self.model, time), self._estimate
        if not np.isfinite(estimate.root).all():
            raise InputError("The covariance of the states needs a converged fit with standard errors.")
        point, at = _conditional.point_of(self.model._problem, estimate), np.array(list(places.values()))
        moves = _conditional.state_response(point, estimate.root)[at]
        return pd.DataFrame(
            _conditional.conditional_covariance(point, at) + moves @ moves.T, list(places), list(places)
        )

    @property
    def derived_names(self) -> tuple[str, ...]:
        return tuple(without_processes(self._estimate.derived))

    def derived(self, name: str) -> pd.DataFrame:
        """A derived quantity: estimate and std_error. An assessment's has a row for each year, forecast included."""
        if name not in self.derived_names:
            raise InputError(f"There is no derived quantity {name!r}. {suggest(name, self.derived_names)}")
        return self._derived(name)

    def _derived(self, name: str) -> pd.DataFrame:
        return _tables.derived(self.model, *self._estimate.derived[name])

    @property
    def components(self) -> pd.Series:
        """The joint negative log-likelihood at the mode, by component."""
        return self._components.copy()

    @functools.cached_property
    def _components(self) -> pd.Series:
        components = trace(in_order(lambda: self.model._components(self.params, self.random_effects))).plainly()
        return pd.Series(np.array(list(components.values())), index=list(components), name="nll")

    @functools.cached_property
    def _inputs(self) -> dict[str, Any]:
        return inputs_of(self.model)

    @property
    def _labels(self) -> Labels:
        return self._given_labels or labels_of(self.model)

    def labelled(
        self, title: str | None = None, *, units: Mapping[str, str] | None = None, synthetic: bool | None = None
    ) -> "Fit":
        """The same fit with words for its plots and its report. What you leave out stays as it was.

        Args:
            title: Such as the name of the stock.
            units: By the name of a variable, an observation or a derived quantity, such as {"sst": "°C"}.
            synthetic: True marks every output as made from synthetic data.
        """
        observed = [
            form.format(name) for name in self._inputs.get("observations", ()) for form in ("{}", "observation[{}]")
        ]
        known = [*self.states["variable"].unique(), *self.derived_names, *observed]
        result = copy.copy(self)
        object.__setattr__(result, "_given_labels", self._labels.changed(title, units, synthetic, known))
        return result

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the inputs, estimates and tables as plain data, for `sceam.load`.

        An earlier saved fit is replaced, in one step. Any other file is kept unless `overwrite` is True.
        """
        _outputs.save(self, path, overwrite)

    def summary(self) -> str:
        """The verdict, the likelihood and the estimates, as text."""
        parts = (part if isinstance(part, str) else _tables.as_text(part, index=False) for part in self._summary())
        return "\n\n".join([repr(self), *parts])

    def _summary(self) -> list[pd.DataFrame | str]:
        parameters, paths = self.parameters, self.paths
        others = parameters[~parameters["fixed"] & ~parameters.index.isin(paths["name"])][["estimate", "std_error"]]
        long = _tables.in_long_vector(others.index) & (len(others) > 40)
        parts = [paths, others[~long].reset_index(), f"{long.sum()} more are in fit.parameters." * bool(long.any())]
        return [part for part in [*parts, self._latest()] if len(part)]

    def _latest(self) -> pd.DataFrame:
        """The derived quantities that are one number, or one number in the last year with data."""
        rows = []
        for name in self.derived_names:
            table, label = self.derived(name), self._labels.with_unit(name)
            if table.index.names == ["year"]:
                rows.append([f"{label} in {(year := self._inputs['years'][-1])}", *table.loc[year]])
            elif len(table) == 1:
                rows.append([label, *table.iloc[0]])
        return pd.DataFrame(rows, columns=["derived", "estimate", "std_error"])

    def _repr_html_(self) -> str:
        return _outputs.in_notebook(self)

    def __repr__(self) -> str:
        size = f"nll {self.nll:.4f}, AIC {self.aic:.2f}, {self.n_fixed} parameters estimated."
        return "\n".join(filter(None, [self.message, str(self._labels), size]))
