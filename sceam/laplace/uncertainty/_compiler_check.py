"""Checks that XLA compiled a model into what its author wrote, which it has been known not to do."""

import math
from typing import Any

import jax
import numpy as np

from ..marginal._structure import Point


def agree(first: Any, second: Any) -> bool:
    """Whether two pytrees of results are equal but for rounding."""
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        largest = np.max(np.abs(b), where=np.isfinite(b), initial=1.0)
        if not np.allclose(a, b, rtol=1e-7, atol=1e-8 * largest, equal_nan=True):
            return False
    return True


@np.errstate(all="ignore")
def compiled_correctly(start: Point, end: Point) -> bool:
    """Check each term's value and gradient against NumPy, and the Hessian against a second program.

    Halfway through the search and off the mode, zeros among the starts hide nothing and gradients exceed rounding.
    """
    problem = end.problem
    joint = end.structure.joint((start.free + end.free) / 2)
    unknowns = (start.unknowns + end.unknowns) / 2 + 1e-3 * problem.units * np.cos(np.arange(end.unknowns.size))
    if not np.isfinite(joint.slope(unknowns).value):
        joint, unknowns = start.joint, start.unknowns
    checks = [program.passes(agree, *arguments) for program, *arguments in joint.calls(unknowns)]
    # The search may have taken its value from another program.
    value = end.joint.slope(end.unknowns).value
    checks.append(math.isclose(end.mode.slope.value, value, rel_tol=1e-6, abs_tol=1e-4))
    if unknowns.size:
        # A wrong Hessian is far off; a sound one loses digits only to its condition.
        _, product = end.joint.curvature_along(end.unknowns, problem.units * np.cos(np.arange(unknowns.size)))
        _, again = end.joint.curvature_along(end.unknowns, end.mode.system.solve(product))
        error, size = (np.abs(problem.units * part).max() for part in (again - product, product))
        checks.append(bool(error <= 1e-5 * size))
    return all(checks)
