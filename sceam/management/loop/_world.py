"""The operating model: the true stock of each replicate, and the random numbers that all procedures share."""

import dataclasses
import functools
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..._errors import InputError
from ...coupling._coupled import Coupled
from ...dsem._long_run import LongRun
from ...fitting._result import Fit
from ...forecasting._scenarios import given_cells
from ...forecasting._sources import Noise, Sources
from .._basis import Basis
from .._points import Reference
from .._programs import Programs
from .._stock import Ahead, Stock, at_estimates, programs_of, stock_of
from ._sampling import Design


class Remade:
    """What it caches holds traced code, and is made again in a worker."""

    def __getstate__(self) -> dict[str, Any]:
        cached = functools.cached_property
        return {name: one for name, one in vars(self).items() if not isinstance(getattr(type(self), name, 0), cached)}


@dataclasses.dataclass(eq=False)
class World(Remade):
    """`given` has the tables of future values, which the replicates take in turn."""

    fit: Fit
    steps: int
    seed: int
    basis: Basis
    given: Sequence[pd.DataFrame | None]
    sampling: Mapping[str, Any]
    implementation_sd: float
    parameter_uncertainty: bool
    process_error: bool
    stationary: bool

    @property
    def model(self) -> Coupled:
        assert isinstance(self.fit.model, Coupled)
        return self.fit.model

    @functools.cached_property
    def programs(self) -> Programs:
        return programs_of(self.fit, "mse")

    @functools.cached_property
    def fitted(self) -> Stock:
        """At the estimates, which everyone knows."""
        return stock_of(self.model, self.programs, at_estimates(self.fit, 1))

    @functools.cached_property
    def sources(self) -> Sources:
        return Sources(self.fit, self.steps, self.parameter_uncertainty, every_cell=True)

    @property
    def times(self) -> np.ndarray:
        return self.sources.times.to_numpy()

    @functools.cached_property
    def futures(self) -> list:
        sources = self.sources
        return [sources.given(given_cells(sources.graph, table, sources.times[-1])) for table in self.given]

    @functools.cached_property
    def _long_run(self) -> LongRun | None:
        """Of the linked columns, if the draws must have one."""
        if not (self.stationary and self.model.dsem):
            return None
        long_run = LongRun(self.model.dsem, list(self.model.links.values()))
        if np.isnan(long_run.covariance(self.fitted.coefficients)).any():
            raise InputError(
                "stationary=True needs a graph that settles at its estimates. In this one, a cause of the linked "
                "columns is a random walk, is explosive or has a moderator. Use stationary=False."
            )
        return long_run

    def noise(self, replicate: int) -> Noise:
        def settles(noise: Noise) -> bool:
            if not self._long_run:
                return True
            stock = stock_of(self.model, self.programs, self.futures[0](noise))
            return not np.isnan(self._long_run.covariance(stock.coefficients)).any()

        return self.sources.noise(self.seed, replicate, settles)

    def last_biomass(self, noise: Noise) -> dict[str, float]:
        name = self.programs.shape.biomass
        return {name: stock_of(self.model, self.programs, self.futures[0](noise)).last(name)}

    def reference_for(self, basis: Basis) -> Reference:
        reference = Reference(basis, self.model, self.programs)
        reference.check(self.fitted)
        return reference

    @functools.cached_property
    def reference(self) -> Reference:
        return self.reference_for(self.basis)

    @functools.cached_property
    def design(self) -> Design:
        stock = self.fitted
        offered = self.programs.observe(stock.past, stock.state, np.zeros(len(self.programs.runner.series)), 0.1)
        return Design(self.model, self.times, self.sampling, offered)


class Truth:
    """One replicate. Its draws depend on the seed and on its number alone."""

    def __init__(self, world: World, replicate: int) -> None:
        self._world, self._replicate = world, replicate
        self._drawn, noise = world.futures[replicate % len(world.futures)], world.noise(replicate)
        self._noise = noise if world.process_error else world.sources.until(noise, 0) * world.parameter_uncertainty
        self.first = stock_of(world.model, world.programs, self._drawn(self._noise), calm=not world.process_error)
        self.deviations = self.first.ahead(self.first.drawn)

    def stream(self, step: int, purpose: str) -> np.random.Generator:
        key = self._replicate, step, zlib.crc32(purpose.encode())
        return np.random.default_rng(np.random.SeedSequence(self._world.seed, spawn_key=key))

    def expected(self, known: int) -> Ahead:
        """The deviations, where those after the first `known` years are only what could be expected then."""
        return self.first.ahead(self._drawn(self._world.sources.until(self._noise, known)))

    def errors(self, purpose: str, sd: float, rho: float = 0.0) -> Float[np.ndarray, " step"]:
        """Lognormal factors with a mean of 1."""
        noise = self.stream(0, purpose).standard_normal(self._world.steps)
        for step in range(1, noise.size) if rho else ():
            noise[step] = rho * noise[step - 1] + np.sqrt(1 - rho**2) * noise[step]
        return np.exp(sd * noise - sd**2 / 2)
