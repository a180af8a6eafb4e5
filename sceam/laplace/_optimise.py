"""The outer problem: quasi-Newton steps within bounds, from a good first guess at the Hessian."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ._line_search import line_search, mode_tolerance, rounding
from ._marginal import Point, evaluate
from ._preconditioner import Matrix, precondition
from ._steps import QuasiNewton, free_gradient, propose
from ._table import Free

_GRADIENT = 1e-5  # a tenth of what the verdict asks
_DECREASE = 1e-10  # also required, since a parameter in large units has a small gradient anywhere
_ITERATIONS = 1000
_NEAR, _NEARLY_DONE = 3.0, 1e-6  # a step that promises a fall between these starts the use of lagged values
_MOST_LAGGED, _LAGGED_GAIN = 10, 1e-2  # steps, or the fall in what a step promises, before an exact value
_REMEMBERED = 8  # steps whose curvature survives a refresh


class Optimum(NamedTuple):
    point: Point
    curvature: Matrix  # a positive definite stand-in for the Hessian
    evaluations: int


class _Anchoring:
    """When a search on lagged values takes an exact one, and whether lagged ones deserve trust."""

    def __init__(self, point: Point | None, decrease: float) -> None:
        self.point, self._decrease, self._steps = point, decrease, 0

    def due(self, point: Point, decrease: float, done: bool) -> bool:
        """`decrease` is what the next step promises."""
        if self.point is None or point is self.point:
            self._decrease, self._steps = decrease, 0
            return False
        self._steps += 1
        return done or self._steps >= _MOST_LAGGED or decrease < _LAGGED_GAIN * self._decrease

    def renew(self, point: Point, decrease: float) -> Point:
        """The exact point from which to go on. If lagged steps led uphill, that is their start, and they end."""
        assert self.point
        exact = evaluate(point.joint.problem, point.free, point, mode_tolerance(decrease))
        if exact.finite and exact.value < self.point.value + rounding(exact):
            self.point = exact
            return exact
        last, self.point = self.point, None
        return last


@np.errstate(all="ignore")
def minimise(point: Point, curvature: Matrix | None, progress: Callable[[float], None]) -> Optimum:
    """Descend from a finite point. `curvature` is an earlier fit's, if there is one."""
    problem, evaluations = point.joint.problem, 1

    def tick(value: float) -> None:
        nonlocal evaluations
        evaluations += 1
        progress(value)

    anchoring, may_lag = _Anchoring(None, np.nan), problem.can_lag
    model = QuasiNewton(precondition(point) if curvature is None else curvature)
    history: list[tuple[Free, Free]] = []
    radius, age, patience, value_at_refresh, failed = 1.0, 0, 3 + point.free.size // 50, point.value, False
    best, stagnant, precise = (np.inf, np.inf), 0, False
    for _ in range(_ITERATIONS):
        gradient = free_gradient(point)
        step, held = propose(point, model, radius) if gradient.any() else (gradient, False)
        largest, decrease = np.abs(gradient).max(initial=0.0), -step @ gradient
        done = largest < _GRADIENT and decrease < _DECREASE
        if anchoring.due(point, decrease, done):
            tick(point.value)
            point, precise = anchoring.renew(point, 0.0 if done else decrease), done
            continue
        if done:
            break
        precise = False
        if may_lag and _NEAR > decrease > _NEARLY_DONE:
            anchoring, may_lag = _Anchoring(point, decrease), False
        improved = point.value < best[0] - 1e-8 or largest < best[1] / 2
        best, stagnant = ((point.value, largest), 0) if improved else (best, stagnant + 1)
        trial, length = line_search(point, step, anchoring.point, tick) if step.any() else (None, 0.0)
        if anchoring.point and (trial is None or stagnant > 30):
            point, anchoring.point, stagnant = anchoring.renew(point, decrease), None, 0
            continue
        if stagnant > 30 or (trial is None and failed):
            break
        failed = trial is None
        if trial is None:
            history.clear()
        else:
            history.append((trial.free - point.free, trial.gradient - point.gradient))
            model.update(*history[-1])
            taken = np.max(np.abs(history[-1][0]) / np.maximum(1, np.abs(point.free)))
            radius = max(taken, radius / 4, 0.05) if length < 1 else min(radius * (2 if held else 1), 4.0)
            point, age = trial, age + 1
        # The Hessian goes out of date while the likelihood falls by much. A large one is renewed less often.
        if failed or (age >= patience and value_at_refresh - point.value > 5):
            if anchoring.point:
                point = anchoring.renew(point, decrease)
            model = QuasiNewton(precondition(point))
            for pair in history[-min(age, _REMEMBERED) :] if age > 5 else []:
                model.update(*pair)
            age, patience, value_at_refresh = 0, 2 * patience, point.value
    if not precise:
        exact = evaluate(problem, point.free, point)
        point = exact if exact.finite else anchoring.point or point  # never a lagged value
    return Optimum(point, model.matrix, evaluations)
