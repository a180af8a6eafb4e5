"""Determinants from factors that are at hand."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ..compiler._programs import AnyArray


def determinant(xp: Any, factor: tuple) -> tuple[Float[AnyArray, ""], Float[AnyArray, ""]]:
    """The log of the absolute determinant, and its sign, from LU factors."""
    diagonal, pivots = factor[0].diagonal(), factor[1]
    flips = (diagonal < 0).sum() + (pivots != np.arange(pivots.size)).sum()
    return xp.log(xp.abs(diagonal)).sum(), 1 - 2 * (flips % 2)
