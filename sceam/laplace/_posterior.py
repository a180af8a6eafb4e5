"""The Laplace distribution of the states given the parameters, and how it moves with them.

The engine's unknowns are not all states: a state is an affine function of its unknown, whose slope may be 0.
"""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ._band import Linked
from ._estimate import Estimate, derive
from ._joint import Joint, Unknowns
from ._marginal import Point, evaluate
from ._problem import Problem
from ._programs import Program
from ._table import Vector
from ._uncertainty import STEP, Curvature

States = Float[np.ndarray, " state"]
Root = Float[np.ndarray, "element z"]


@Program
def _band_states(term: Linked, point: tuple, direction: tuple) -> tuple[Float[Array, "block cell"], ...]:
    return jax.jvp(lambda parameters, cells: term.band.states(term.band.prepare(parameters), cells), point, direction)


def states_along(joint: Joint, unknowns: Unknowns, d_values: Vector, d_unknowns: Unknowns) -> tuple[States, States]:
    """The states that the unknowns stand for, and their derivative along a direction."""
    band, cells = joint.problem.band, joint.problem.cells
    if band is None:
        return np.array(unknowns), np.array(d_unknowns)
    direction = (band.parameters.direction(d_values), joint.band_point(d_unknowns)[1])
    states, moves = _band_states(band.term, joint.band_point(unknowns)[:2], direction)
    return np.append(states, unknowns[cells:]), np.append(moves, d_unknowns[cells:])


def states_and_scales(joint: Joint, unknowns: Unknowns) -> tuple[States, States]:
    """The states, and the derivative of each in its own unknown."""
    return states_along(joint, unknowns, np.zeros(joint.problem.table.start.size), np.ones(unknowns.size))


def point_of(problem: Problem, estimate: Estimate) -> Point:
    """The point at which an estimate of this problem ended."""
    return evaluate(problem, estimate.values[problem.table.free], np.array(estimate.unknowns))


def conditional_covariance(point: Point, places: Int[np.ndarray, " place"]) -> Float[np.ndarray, "place place"]:
    """The covariance of `point.states[places]` given the parameters. It takes one solve for each place."""
    places = np.ravel(places)
    scales = states_and_scales(point.joint, point.mode.unknowns)[1]
    covariance = np.zeros((places.size, places.size))
    for row, place in enumerate(places):
        if scales[place]:
            unit = np.where(np.arange(scales.size) == place, scales, 0.0)
            covariance[row] = scales[places] * point.mode.system.solve(unit)[places]
    return (covariance + covariance.T) / 2


def state_response(point: Point, root: Root) -> Float[np.ndarray, "state z"]:
    """The derivative of the mode of the states along each column of `root`, by the implicit function rule."""
    joint, unknowns = point.joint, np.asarray(point.mode.unknowns)
    response = np.full((unknowns.size, root.shape[1]), np.nan)
    if np.isfinite(root).all():
        for column, d_values in enumerate(root.T):
            up, down = (Joint(joint.problem, joint.values + h * d_values).slope(unknowns) for h in (STEP, -STEP))
            cross = (up.unknowns - down.unknowns) / (2 * STEP)
            response[:, column] = states_along(joint, unknowns, d_values, -point.mode.system.solve(cross))[1]
    return response


def holding(problem: Problem, values: Vector) -> Problem:
    """The problem with these values for its starts, and so for the parameters that it does not estimate."""
    return dataclasses.replace(problem, table=dataclasses.replace(problem.table, start=values))


def estimate_at(point: Point, root: Root | None, original: Estimate) -> Estimate:
    """What a point says about states and derived quantities, if the parameters vary as `root @ z`.

    The parameters come from `original`, a fit to other data, whose verdict therefore stands. Without a root
    the standard errors are NaN.
    """
    table = point.joint.problem.table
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
        unknowns=np.array(point.mode.unknowns),
        states=np.array(point.states),
        state_errors=np.sqrt(variances),
        derived=derive(point, root, curvature)[0],
        evaluations=1,
    )
