"""A check for second derivatives that JAX gets wrong.

Within `scan`, it keeps a custom rule for the first derivative alone, and differentiates the rule's own function for the
second. That of a root finder gives 0, so the Hessian, and with it the Laplace approximation, is wrong without a sign.
"""

import functools

import numpy as np

from ...compiler._digests import Code, has_rule
from ...compiler._jaxprs import nested, within
from ..marginal._structure import Point

WRONG_CURVATURE = (
    "The model's second derivatives are wrong, since JAX drops a custom derivative (custom_root, custom_jvp) inside "
    "jax.lax.scan. Use assessments.population.solve_f, a fixed number of Newton steps, or a Python loop over the years."
)

_STEP, _CLOSE = 1e-6, 1e-3


@functools.lru_cache(64)
def _has_rule_in_loop(code: Code) -> bool:
    loops = (equation for equation in nested(code.jaxpr) if equation.primitive.name == "scan")
    return any(has_rule(inner) for loop in loops for inner in within(loop))


@np.errstate(all="ignore")
def curvature_is_wrong(point: Point) -> bool:
    """Whether a term with such a rule has a Hessian that differences of its gradient contradict."""
    problem = point.problem
    waves = problem.units * np.cos(np.arange(point.unknowns.size))
    unknowns = np.where(np.isfinite(point.unknowns), point.unknowns, problem.start) + 1e-3 * waves  # off any kink
    for at in point.joint.dense:
        if (places := problem.cells + at.term.inputs).size and _has_rule_in_loop(at.term.function.finish.code):
            inputs, direction, units = unknowns[places], waves[places], problem.units[places]
            product = point.joint.term_along(at, inputs, direction)[1]
            up, down = (at.slope(inputs + step * direction).inputs for step in (_STEP, -_STEP))
            error, size = (np.abs(units * part).max() for part in ((up - down) / (2 * _STEP) - product, product))
            if error > _CLOSE * size + 1e-12 * np.abs(units * up).max() / _STEP:
                return True
    return False
