"""An assessment's observations at a fit's estimates, and what they add to the Hessian."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ...coupling._coupled import Coupled
from ...coupling._prediction import Observation
from ...distributions import Distribution
from ...distributions._selecting import selected
from ...fitting._result import Fit
from ...laplace.marginal._choice import joint_of
from ...laplace.marginal._structure import Point


class Fitted(NamedTuple):
    """The observations of one name that have weight in the fit. A number is a row with one bin."""

    name: str
    distribution: Distribution  # with one entry for each row, or one for all
    values: Float[np.ndarray, "row bin"]
    years: Int[np.ndarray, " row"]
    bins: Int[np.ndarray, "row bin"]  # the place within the year, from 1; 0 where a year has one number

    def table(self, **columns: Float[np.ndarray, "row bin"]) -> pd.DataFrame:
        """A row for each bin."""
        bins = pd.array(self.bins.ravel(), dtype="Int64")
        bins[bins == 0] = pd.NA
        labels = {"time": np.repeat(self.years, self.values.shape[1]), "variable": self.name, "bin": bins}
        values = {name: np.broadcast_to(one, self.values.shape).ravel() for name, one in columns.items()}
        return pd.DataFrame({"source": "assessment", **labels, "observed": self.values.ravel(), **values})


def arguments_at(fit: Fit, model: Coupled) -> tuple[Float[np.ndarray, " own"], Float[np.ndarray, " input"]]:
    """The population's parameters and inputs, as estimated."""
    return model._own(fit._estimate.values), fit._estimate.states[model._places(model._population.years.size)]


def fitted_parts(model: Coupled, observations: Mapping[str, Observation]) -> list[Fitted]:
    """The model's own data, which in a simulation or a peel are not the assessment's, in the assessment's order."""
    parts = []
    for name in model._population.observed:
        values, weight = (np.asarray(array) for array in model._data[name])
        rows = np.flatnonzero(weight > 0)
        if rows.size:
            years = np.repeat(np.asarray(observations[name].years), weight[0].size).astype(int)
            bins = np.broadcast_to(np.arange(values[0].size).reshape(values[0].shape) + (values.ndim > 1), values.shape)
            distribution = selected(observations[name].distribution, values.shape, rows)
            values, bins = (array.reshape(weight.size, -1)[rows] for array in (values, bins))
            parts.append(Fitted(name, distribution, values, years[rows], bins))
    return parts


def fitted(fit: Fit, model: Coupled) -> list[Fitted]:
    return fitted_parts(model, model._population.observe(*arguments_at(fit, model))[0])


def data_derivatives(
    model: Coupled, point: Point, linearised: bool = False
) -> tuple[Float[np.ndarray, " input"], Float[np.ndarray, "input input"]]:
    """The gradient and Hessian of the observations' nll: what the joint ones lose when those get no weight.

    If `linearised`, the Hessian also has what the joint one owes to the curvature of the states' expected values.
    """
    unweighted = {
        name: model._data[name]._replace(weight=0.0 * model._data[name].weight) for name in model._population.observed
    }
    without = joint_of(model._replace(data={**model._data, **unweighted})._problem, point.joint.values)
    places, unknowns = model._places(model._population.years.size), point.mode.unknowns
    hessian, straight = np.zeros((places.size, places.size)), np.array(unknowns)
    straight[point.problem.cells + point.problem.duals] *= not linearised
    for row, place in enumerate(places):
        unit = 1.0 * (np.arange(unknowns.size) == place)
        full, bare = (
            joint.curvature_along(at, unit)[1] for joint, at in ((point.joint, unknowns), (without, straight))
        )
        hessian[row] = (full - bare)[places]
    return np.asarray(point.joint.slope(unknowns).unknowns - without.slope(unknowns).unknowns)[places], hessian
