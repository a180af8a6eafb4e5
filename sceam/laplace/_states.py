"""The states that the engine's unknowns stand for: each is an affine function of its unknown, whose slope may be 0."""

import jax
import numpy as np
from jaxtyping import Array, Float

from ._band import Linked
from ._joint import Joint, Unknowns
from ._programs import Program
from ._table import Vector

States = Float[np.ndarray, " state"]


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
