"""The order in which a sparse engine eliminates the unknowns of an assessment: a year at a time.

Without a DSEM it goes back from the last year. Each state then follows all that reads it, and the pivots are those of a
minimum. A DSEM must go forward, as a Kalman filter does, since a datum whose variance nears 0 needs the
uncertainty of earlier times. A first year without a density of its own then has to wait until the end.
"""

import numpy as np
from jaxtyping import Float, Int

from ..dsem._dsem import DSEM
from ._running import Runner


def elimination_order(
    population: Runner, dsem: DSEM | None, years: Int[np.ndarray, " year"]
) -> Float[np.ndarray, " unknown"]:
    """For the DSEM's cells and means, the multipliers of the links, the inputs, and the multipliers of the states."""
    links, own, bound = (
        len(population.linked),
        len(population.varying) - len(population.linked),
        population.transitions.bound,
    )
    within = np.append(np.zeros(links), np.arange(1, own + 1) / (own + 1))  # a link goes with the DSEM's cells
    keys = (1.0 if dsem else -1.0) * (years + within[:, None])
    stepped = keys[len(keys) - len(population.stepped) :, : len(bound)].T
    stepped[~bound] = np.inf
    of_dsem = (
        [dsem.times[0] + dsem._layout.steps, np.full(len(dsem._integrated), np.inf), keys[:links].ravel()]
        if dsem
        else []
    )
    return np.concatenate([*of_dsem, keys.ravel(), np.full(population.random.start.size, np.nan), stepped[bound]])
