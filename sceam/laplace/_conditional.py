"""The Laplace distribution of the states given the parameters, and how it moves with them."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from ._estimate import Estimate
from .marginal._choice import evaluate
from .marginal._structure import Point
from .terms._parameter_table import Vector
from .terms._problem import Problem
from .uncertainty._curvature import STEP, Curvature
from .uncertainty._derived import derive

Root = Float[np.ndarray, "element z"]


def point_of(problem: Problem, estimate: Estimate) -> Point:
    """The point at which an estimate of this problem ended."""
    return evaluate(problem, estimate.values[problem.table.free], np.array(estimate.unknowns))


def conditional_covariance(point: Point, places: Int[np.ndarray, " place"]) -> Float[np.ndarray, "place place"]:
    """The covariance of `point.states[places]` given the parameters. It takes one solve for each place."""
    places = np.ravel(places)
    scales = point.joint.scales(point.unknowns)
    covariance = np.zeros((places.size, places.size))
    for row, place in enumerate(places):
        if scales[place]:
            unit = np.where(np.arange(scales.size) == place, scales, 0.0)
            covariance[row] = scales[places] * point.mode.system.solve(unit)[places]
    return (covariance + covariance.T) / 2


def state_response(point: Point, root: Root) -> Float[np.ndarray, "state z"]:
    """The derivative of the mode of the states along each column of `root`, by the implicit function rule."""
    joint, unknowns = point.joint, np.asarray(point.unknowns)
    response = np.full((unknowns.size, root.shape[1]), np.nan)
    if np.isfinite(root).all():
        for column, d_values in enumerate(root.T):
            up, down = (type(joint)(joint.problem, joint.values + h * d_values).slope(unknowns) for h in (STEP, -STEP))
            cross = (up.unknowns - down.unknowns) / (2 * STEP)
            response[:, column] = joint.states_along(unknowns, d_values, -point.mode.system.solve(cross))[1]
    return response


def holding(problem: Problem, values: Vector) -> Problem:
    """The problem with these values for its starts, and so for the parameters that it does not estimate."""
    return dataclasses.replace(problem, table=dataclasses.replace(problem.table, start=values))


def estimate_at(point: Point, root: Root | None, original: Estimate) -> Estimate:
    """What a point says about states and derived quantities, if the parameters vary as `root @ z`.

    The parameters come from `original`, a fit to other data, whose verdict therefore stands. Without a root
    the standard errors are NaN.
    """
    table = point.problem.table
    curvature, variances = None, np.full(point.states.size, np.nan)
    if root is None:
        root = np.where(table.slot >= 0, np.nan, 0.0)[:, None]
    else:
        response = state_response(point, root)
        curvature = Curvature(np.zeros((0, 0)), root[table.free], response, ())
        variances = np.maximum(point.variances, 0.0) + np.sum(response**2, axis=1)
    return dataclasses.replace(
        original,
        labels=table.labels,
        values=np.asarray(table.expand(point.free)),
        root=root,
        nll=point.value,
        gradient=point.gradient,
        curvature=original.curvature if original.names == table.names else None,
        names=table.names,
        unknowns=np.array(point.unknowns),
        states=np.array(point.states),
        state_errors=np.sqrt(variances),
        derived=derive(point, root, curvature)[0],
        evaluations=1,
    )
