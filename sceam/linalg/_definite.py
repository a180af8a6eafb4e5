"""The nearest thing to a symmetric matrix that is positive definite."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ..compiler._programs import AnyArray

Matrix = Float[np.ndarray, "n n"]


def positive_definite(matrix: Matrix, size: Float[np.ndarray, " n"]) -> Matrix:
    """The matrix with its eigenvalues made positive, in units that make its diagonal 1."""
    matrix = np.where(np.isfinite(matrix), matrix, 0.0)
    diagonal = np.abs(np.diagonal(matrix))
    flat = diagonal * size**2 < 1e-12
    scale = np.sqrt(np.where(flat, size**-2, diagonal))
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale) + np.diag(1.0 * flat))
    vectors = vectors * scale[:, None]
    return (vectors * np.maximum(np.abs(values), 1e-9 * np.abs(values).max(initial=1.0))) @ vectors.T


def convex(xp: Any, units: Float[np.ndarray, " input"], hessian: Float[AnyArray, "input input"]) -> AnyArray:
    """The Hessian with its eigenvalues made positive, which turns a step to a saddle into one away from it."""
    scale = np.outer(units, units)
    values, vectors = xp.linalg.eigh(xp.nan_to_num(hessian, posinf=0.0, neginf=0.0) * scale)
    return (vectors * xp.abs(values)) @ vectors.T / scale
