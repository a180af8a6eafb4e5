"""The Assessment contract: what a population model tells sceam about itself."""

import abc
import dataclasses
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._arguments import check_flags
from .._errors import InputError, listed, suggest
from ..laplace.terms._declaration import Parameter
from ._densities import components
from ._prediction import Prediction


@dataclasses.dataclass(frozen=True, eq=False)
class Process:
    """A series of yearly deviations that a DSEM column may drive.

    Args:
        sd: What happens while no column is linked. The deviations are then independent normal random
            effects, whose standard deviation is estimated (a `Parameter`) or known (a number). The default,
            0, keeps them at zero.
        labels: Makes it several series with one sd, such as one for each age. `predict` gets a column for each
            label, and each is reported and linked as "name[label]".
        bias_correction: `predict` gets the deviations less half their variance, so that their exponential has
            mean 1. For a linked series that is the variance of its column's own innovations, or under
            `constant_variance="marginal"` of the column itself.
    """

    sd: Parameter | float = 0.0
    _: dataclasses.KW_ONLY
    labels: Sequence[int | str] | None = None
    bias_correction: bool = False

    def __post_init__(self) -> None:
        check_flags(bias_correction=self.bias_correction)

    @property
    def _varies(self) -> bool:
        """Whether it has deviations of its own."""
        return isinstance(self.sd, Parameter) or self.sd != 0

    def _shape(self, n_years: int) -> tuple[int, ...]:
        return (n_years,) if self.labels is None else (n_years, len(self.labels))


class Assessment(eqx.Module):
    """A population model with its data. Subclass it, and write `parameters`, `processes` and `predict`.

    The subclass needs `years`, the consecutive years with data, as a field or a property. It may also have
    `forecast_years`, the number of years that a fit projects by default, and a method `as_of(year)`, which gives a
    peel the assessment without the structure and starting values that come from later data.
    """

    years: eqx.AbstractVar[Int[np.ndarray, " year"]]

    @abc.abstractmethod
    def parameters(self) -> Mapping[str, Parameter | Float[ArrayLike, "..."]]:
        """Each parameter by name: a starting value, or a `Parameter`."""

    def processes(self) -> Mapping[str, Process]:
        """Each process that a DSEM may drive, by name."""
        return {}

    @abc.abstractmethod
    def predict(
        self,
        params: Mapping[str, Float[Array, "..."]],
        processes: Mapping[str, Float[Array, "year ..."]],
        years: Int[np.ndarray, " year"],
    ) -> Prediction:
        """Run the model over `years`: its own, followed by any forecast years.

        Each process has a value for each of them. Use `jax.numpy` on `params` and `processes`; the data in
        `self`, and `years`, stay ordinary NumPy or pandas objects.
        """

    def nll(
        self, params: Mapping[str, Float[Array, "..."]], processes: Mapping[str, Float[Array, "year ..."]]
    ) -> Float[Array, ""]:
        """The negative log-likelihood given each process over `years`, for composing a `Model` by hand.

        Give `parameters()` to that model, which applies their bounds and priors. The processes' own density, and any
        bias correction, are yours to add. A process that is zero without a link may be left out.
        """
        known, n_years = self.processes(), np.size(self.years)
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
        return sum(components(self.predict(params, processes, np.asarray(self.years))).values(), jnp.zeros(()))
