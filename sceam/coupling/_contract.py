"""The Assessment contract: what a population model tells sceam about itself."""

import abc
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._errors import InputError, listed, suggest
from ..laplace.terms._declaration import Parameter
from ._declarations import check_prediction
from ._densities import components, without_gaps
from ._prediction import Prediction
from ._processes import Process, State


class Assessment(eqx.Module):
    """A population model with its data. Subclass it, and write `parameters`, `processes` and `predict`.

    The subclass needs `years`, the consecutive years with data, as a field or a property. It may also have
    `forecast_years`, the number of years that a fit projects by default, and a method `as_of(year)`, which gives a
    peel the assessment without the structure and starting values that come from later data. A method `for_fitting()`
    may give the same model in a form that suits the search better: in states, or with nearer starting values. A
    method `extended(catch)` lets a closed loop refit it: it gives the assessment with a further year for each catch,
    and with any valid value for each observation in those years.

    Example:
        class Walk(sceam.Assessment):
            years: np.ndarray
            index: np.ndarray

            def parameters(self):
                return {"log_start": 0.0}

            def processes(self):
                return {"growth": sceam.Process(sd=sceam.Parameter(0.2))}

            def predict(self, params, processes, years):
                ssb = jnp.exp(params["log_start"] + jnp.cumsum(processes["growth"]))
                errors = sceam.distributions.LogNormal(ssb[: len(self.years)], 0.1)
                survey = sceam.Observation(self.years, self.index, errors)
                return sceam.Prediction({"survey": survey}, derived={"ssb": ssb})

        fit = sceam.fit(Walk(np.arange(2019, 2025), np.array([1.0, 1.4, 2.1, 1.6, 0.9, 1.2])))
    """

    years: eqx.AbstractVar[Int[np.ndarray, " year"]]

    @abc.abstractmethod
    def parameters(self) -> Mapping[str, Parameter | Float[ArrayLike, "..."]]:
        """Each parameter by name: a starting value, or a `Parameter`."""

    def processes(self) -> Mapping[str, Process | State]:
        """Each process that a DSEM may drive, and each state, by name."""
        return {}

    @abc.abstractmethod
    def predict(
        self,
        params: Mapping[str, Float[Array, "..."]],
        processes: Mapping[str, Float[Array, "year ..."]],
        years: Int[np.ndarray, " year"],
    ) -> Prediction:
        """Run the model over `years`: its own, followed by any forecast years.

        Each process and state has a value for each of them. Use `jax.numpy` on `params` and `processes`; the data in
        `self`, and `years`, stay ordinary NumPy or pandas objects.
        """

    def nll(
        self, params: Mapping[str, Float[Array, "..."]], processes: Mapping[str, Float[Array, "year ..."]]
    ) -> Float[Array, ""]:
        """The negative log-likelihood given each process over `years`, for composing a `Model` by hand.

        Give `parameters()` to that model, which applies their bounds and priors. The processes' own density, and any
        bias correction, are yours to add. A process that is zero without a link may be left out.
        """
        known: Mapping[str, Any] = self.processes()
        if states := [name for name, one in known.items() if isinstance(one, State)]:
            raise InputError(f"`nll` would lack the density of the state {listed(states)}. Use sceam.couple instead.")
        n_years = np.size(self.years)
        still = {name: jnp.zeros(one._shape(n_years)) for name, one in known.items() if not one._varies}
        processes = still | dict(processes)
        for name in known.keys() ^ processes.keys():
            cure = f"Give a series for each of: {listed(known)}." if name in known else suggest(name, known)
            raise InputError(f"The process {name!r} is {'missing' if name in known else 'unknown'}. {cure}")
        for name, series in processes.items():
            if jnp.shape(series) != known[name]._shape(n_years):
                raise InputError(
                    f"The process {name!r} has shape {jnp.shape(series)}, but needs one value for each of the "
                    f"{n_years} years{'' if known[name].labels is None else ' and each of its labels'}. "
                    "Pick them by label: states[dsem.times.get_indexer(stock.years)]."
                )
        prediction = self.predict(params, processes, np.asarray(self.years))
        check_prediction(prediction)
        return sum(components(without_gaps(prediction)).values(), jnp.zeros(()))
