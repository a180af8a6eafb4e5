"""Square roots of symmetric matrices."""

import numpy as np
import scipy.linalg
from jaxtyping import Float

Squares = Float[np.ndarray, "*batch n n"]


_ROUNDING = 1e-13


def signed_roots(matrices: Squares) -> tuple[Squares, Squares]:
    """P and N with P P' - N N' equal to each symmetric matrix, whatever the units of its rows."""
    scale = np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)))[..., None]
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(matrices / scale / np.swapaxes(scale, -1, -2))
    values = np.where(np.abs(values) > _ROUNDING, values, 0.0)[..., None, :]
    vectors = scale * vectors * np.abs(matrices).any(axis=-1, keepdims=True)
    # The symmetric root does not depend on how LAPACK orders or signs the vectors, so neither does a draw.
    back = np.swapaxes(vectors / scale, -1, -2)
    return vectors * np.sqrt(np.maximum(values, 0)) @ back, vectors * np.sqrt(np.maximum(-values, 0)) @ back


def covariance_root(covariance: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
    """A matrix whose product with its transpose is the covariance, even if a variance is at zero."""
    root, failed = scipy.linalg.lapack.dpotrf(covariance, lower=True)
    if failed:
        values, vectors = np.linalg.eigh(np.nan_to_num(covariance, posinf=0.0, neginf=0.0))
        root = vectors * np.sqrt(np.maximum(values, 0.0)) * np.where(np.isfinite(covariance).all(), 1.0, np.nan)
    return root
