"""The Hessian of a DSEM's Lagrangian, written out.

Automatic differentiation would find the same blocks at five times the cost, and every fit checks these against
it. Each piece is a half: the Hessian is the pieces plus their transposes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..laplace._tridiagonal import Blocks
from ._observations import Observations
from ._process import Coefficients, Process, States, shifted

Piece = Float[Array, "#time variable variable"]


class Halves(NamedTuple):
    """Rows belong to time t. Under lag l, columns belong to the states of time t - l."""

    states: dict[int, Piece]
    multipliers: dict[int, Piece]
    between_multipliers: Piece  # both at time t


def by_lag(process: Process, coefficients: Coefficients, states: States, multipliers: States) -> Halves:
    """The part that comes from the process."""
    size = process.size
    of_states = {0: jnp.zeros((1, size, size))}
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
            return process.moving_logdets(coefficients, states) - square / 2

        probed = jax.jacfwd(lambda step: jax.grad(within, (0, 1))(states + step, multipliers))(jnp.zeros(size))
        of_states[0] += probed[0] / 2
        of_multipliers[0] += probed[1]
    return Halves(of_states, of_multipliers, -process.variances(coefficients, states) / 2)


def with_observations(
    halves: Halves, observations: Observations, coefficients: Coefficients, unknowns: States
) -> Halves:
    """Change from states to the engine's unknowns, and add the density of the data."""
    scales = observations.scales(coefficients)
    of_states = {
        lag: scales[:, :, None] * piece * shifted(scales, lag)[:, None] for lag, piece in halves.states.items()
    }
    of_multipliers = {lag: piece * shifted(scales, lag)[:, None] for lag, piece in halves.multipliers.items()}

    slope = jax.grad(lambda z: observations.standardised_nll(coefficients, observations.states(coefficients, z), z))
    _, curvature = jax.jvp(slope, (unknowns,), (jnp.ones_like(unknowns),))
    of_states[0] += curvature[:, :, None] * jnp.eye(scales.shape[1]) / 2
    return Halves(of_states, of_multipliers, halves.between_multipliers)


def in_blocks(
    halves: Halves, inherited: Float[Array, "cell cell"] | None, groups: int, reach: int
) -> tuple[Blocks, Blocks]:
    """Lay the pieces out as the band's blocks at (t, t) and (t, t - 1)."""
    steps, size, _ = halves.multipliers[0].shape
    width, count = size // groups, -(-steps // reach)

    def grouped(piece: Piece, past_end: float = 0.0) -> Float[Array, "block reach width width"]:
        """The entries within each group. Past the last time the diagonal is `past_end`."""
        piece = jnp.broadcast_to(piece, (steps, size, size))
        filler = np.broadcast_to(past_end * np.eye(width), (count * reach - steps, width, width))
        own = (piece[:, at : at + width, at : at + width] for at in range(0, size, width))
        return jnp.concatenate([part for one in own for part in (one, filler)]).reshape(-1, reach, width, width)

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
            grids[0][2 * row + 1][2 * column + 1] -= first * grouped(piece)[:, 0] / 2

    own, lower = jnp.block(grids[0]), jnp.block(grids[-1])
    if min(halves.multipliers) < 0:
        lower += jnp.roll(jnp.swapaxes(jnp.block(grids[1]), 1, 2), 1, axis=0)
    return own + jnp.swapaxes(own, 1, 2), lower
