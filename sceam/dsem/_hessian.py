"""The Hessian of a DSEM's Lagrangian, written out.

Automatic differentiation would find the same blocks at five times the cost, and every fit checks these against
it. Each piece is a half: the Hessian is the pieces plus their transposes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..linalg._block_tridiagonal import Blocks, Corners
from ._observations import Observations
from ._process import Coefficients, GraphProcess, States, shifted

Piece = Float[Array, "#time variable variable"]
Grouped = Float[Array, "group #time width width"]


class Halves(NamedTuple):
    """Rows belong to time t. Under lag l, columns belong to the states of time t - l.

    The pieces are `Grouped` once `with_observations` has made them so.
    """

    states: dict[int, Piece]
    multipliers: dict[int, Piece]
    between_multipliers: Piece  # both at time t


def by_lag(process: GraphProcess, coefficients: Coefficients, states: States, multipliers: States) -> Halves:
    """The part that comes from the process."""
    size = process.size
    of_states: dict[int, Piece] = {}
    of_multipliers = {lag: -paths[None] for lag, paths in zip(process.lags, coefficients.paths, strict=True)}
    of_multipliers[0] += jnp.eye(size)
    if process.slopes:
        column, sources, target = process.slopes

        def weighted(weights: Float[Array, "time moderator"], rows: Array, columns: Array) -> Piece:
            return (weights @ (rows[:, :, None] * columns[:, None, :]).reshape(len(rows), -1)).reshape(-1, size, size)

        for lag, source in zip(process.lags, sources, strict=True):
            of_multipliers[lag] -= weighted(states @ column.T, target, source)
            of_multipliers[0] -= weighted(shifted(states - coefficients.mu, lag) @ source.T, target, column)
            of_states[lag] = -weighted(multipliers @ target.T, column, source)

    if process.spreads or (process.slopes and process.loops != "none"):
        # These terms stay within a time, so one direction probes a variable at all times at once.
        def within(states: States, multipliers: States) -> Array:
            square = process.weighted_square(coefficients, states, multipliers)
            return process.placing_logdets(coefficients, states) - square / 2

        probed = jax.jacfwd(lambda step: jax.grad(within, (0, 1))(states + step, multipliers))(jnp.zeros(size))
        of_states[0] = of_states.get(0, 0.0) + probed[0] / 2
        of_multipliers[0] += probed[1]
    return Halves(of_states, of_multipliers, -process.variances(coefficients, states) / 2)


def _within_groups(piece: Piece, groups: int) -> Grouped:
    """The entries between variables of one group. No others can differ from 0."""
    if groups == 1:
        return piece[None]
    width, place = piece.shape[-1] // groups, np.arange(groups)
    return piece.reshape(len(piece), groups, width, groups, width)[:, place, :, place]


def with_observations(
    halves: Halves, observations: Observations, coefficients: Coefficients, unknowns: States, groups: int
) -> Halves:
    """Change from states to the engine's unknowns, group by group, and add the density of the data."""

    def by_group(table: States) -> Float[Array, "group time width"]:
        # XLA can miscompile a transposition with axes of length 1, so one group gets none.
        return table[None] if groups == 1 else table.reshape(len(table), groups, -1).swapaxes(0, 1)

    def columns_scaled(pieces: dict[int, Piece]) -> dict[int, Grouped]:
        return {
            lag: _within_groups(piece, groups) * by_group(shifted(scales, lag))[:, :, None]
            for lag, piece in pieces.items()
        }

    scales = observations.scales(coefficients)
    of_states = {lag: by_group(scales)[..., None] * piece for lag, piece in columns_scaled(halves.states).items()}
    slope = jax.grad(lambda z: observations.standardised_nll(coefficients, observations.states(coefficients, z), z))
    _, curvature = jax.jvp(slope, (unknowns,), (jnp.ones_like(unknowns),))
    own = by_group(curvature)[..., None] * np.eye(scales.shape[1] // groups) / 2
    of_states[0] = of_states[0] + own if 0 in of_states else own
    return Halves(of_states, columns_scaled(halves.multipliers), _within_groups(halves.between_multipliers, groups))


def in_blocks(halves: Halves, inherited: Float[Array, "cell cell"] | None, reach: int) -> tuple[Blocks, Corners]:
    """Lay the grouped pieces out as the band's blocks at (t, t) and (t, t - 1)."""
    groups, steps, width, _ = halves.multipliers[0].shape
    size, count = groups * width, -(-steps // reach)

    def grouped(piece: Grouped, past_end: float = 0.0) -> Float[Array, "block reach width width"]:
        """Past the last time the diagonal is `past_end`."""
        piece = jnp.broadcast_to(piece, (groups, steps, width, width))
        filler = np.broadcast_to(past_end * np.eye(width), (groups, count * reach - steps, width, width))
        return (jnp.concatenate([piece, filler], axis=1) if filler.size else piece).reshape(-1, reach, width, width)

    zero = jnp.zeros((groups * count, width, width))
    # For each block's offset from the diagonal, a grid of the pieces between its rows and columns.
    grids = {offset: [[zero] * 2 * reach for _ in range(2 * reach)] for offset in (-1, 0, 1)}
    for kind, pieces in enumerate(halves[:2]):
        for lag, piece in pieces.items():
            piece = grouped(piece, float(kind == 1 and lag == 0))
            for row in range(reach):
                offset, column = divmod(row - lag, reach)
                grids[offset][2 * row + kind][2 * column] = piece[:, row]
    between = grouped(halves.between_multipliers, -0.5)
    for row in range(reach):
        grids[0][2 * row + 1][2 * row + 1] = between[:, row]
    if inherited is not None:
        first = (np.arange(groups * count) % count == 0)[:, None, None]
        for row, column in np.ndindex((len(inherited) // size,) * 2):
            piece = inherited[None, row * size : (row + 1) * size, column * size : (column + 1) * size]
            grids[0][2 * row + 1][2 * column + 1] -= first * grouped(_within_groups(piece, groups))[:, 0] / 2

    own = jnp.block(grids[0])
    if min(halves.multipliers) < 0:
        lower = jnp.block(grids[-1]) + jnp.roll(jnp.swapaxes(jnp.block(grids[1]), 1, 2), 1, axis=0)
    elif max(halves.states) > 0:
        lower = jnp.block(grids[-1])
    else:  # only multipliers reach back, and only to states
        lower = jnp.block([row[:-1] for row in grids[-1][1:]])
    return own + jnp.swapaxes(own, 1, 2), lower
