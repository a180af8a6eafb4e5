"""The outer problem: quasi-Newton steps within bounds, from a good first guess at the Hessian."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..marginal._structure import Point, StandIn, Trial
from ..terms._parameter_table import Free
from ._line_search import line_search, mode_tolerance, rounding
from ._preconditioner import Matrix, precondition
from ._quasi_newton import QuasiNewton, free_gradient, propose, scaled_gradient

_GRADIENT = 1e-5  # a tenth of what the verdict asks
_DECREASE = 1e-10  # also required, since a parameter that the data say little about has a small gradient anywhere
_ITERATIONS = 1000
_NEAR, _NEARLY_DONE = 3.0, 1e-6  # from default starts, lagged values begin when a step promises a fall between these
_MOST_LAGGED, _LAGGED_GAIN = 10, 1e-2  # steps, or the fall in what a step promises, before an exact value
_FAR = 20.0  # the fall that the first step of a refit promises
_REMEMBERED = 8  # steps whose curvature survives a refresh


class Optimum(NamedTuple):
    point: Point
    curvature: Matrix  # a positive definite stand-in for the Hessian
    evaluations: int


class _Lagging:
    """When a search uses a stand-in's lagged values, when it takes an exact one, and whether they deserve trust."""

    def __init__(self, within: float) -> None:
        """The first step that promises a fall of less than `within` starts their use."""
        self.anchor: StandIn | None = None
        self._within = within
        self._decrease, self._steps = np.nan, 0

    def due(self, point: Trial, decrease: float, done: bool) -> bool:
        """Whether it is time for an exact value. `decrease` is what the next step promises."""
        if isinstance(point, Point):
            if _NEARLY_DONE < decrease < self._within:
                self.anchor, self._within = point.structure.stand_in(point), 0.0
            self._decrease, self._steps = decrease, 0
            return False
        self._steps += 1
        assert self.anchor
        return done or self.anchor.worn or self._steps >= _MOST_LAGGED or decrease < _LAGGED_GAIN * self._decrease

    def exact(self, point: Trial, decrease: float) -> Point:
        """The exact point from which to go on. If lagged steps led uphill, that is their start, and they end."""
        if isinstance(point, Point):
            return point
        assert self.anchor
        start, exact = self.anchor.point, self.anchor.exact(point, mode_tolerance(decrease))
        descended = exact.finite and exact.value < start.value + rounding(exact)
        self.anchor = exact.structure.stand_in(exact) if descended else None
        return exact if self.anchor else start

    def recover(self, point: Trial, decrease: float, for_good: bool) -> Point:
        """The same, after lagged values led nowhere. They end unless a new anchor may help."""
        exact = self.exact(point, decrease)
        if for_good or exact is point:
            self.anchor = None
        return exact


@np.errstate(all="ignore")
def minimise(start: Point, curvature: Matrix | None, progress: Callable[[float], None]) -> Optimum:
    """Descend from a finite point. `curvature` is an earlier fit's, if there is one."""
    point: Trial = start
    evaluations = 1

    def tick(value: float) -> None:
        nonlocal evaluations
        evaluations += 1
        progress(value)

    lagging = _Lagging(_NEAR if curvature is None else np.inf)
    model = QuasiNewton(precondition(start) if curvature is None else curvature)
    history: list[tuple[Free, Free]] = []
    radius, slack = 1.0, 1.0
    refit = curvature is not None and free_gradient(start).any()
    if refit and -propose(start, model, 1e3)[0] @ start.gradient > _FAR:
        # For very different data the inherited Hessian is too bold in places, and will soon be renewed.
        model.stiffen(2.0)
        radius, slack = 0.3, 4.0
    age, patience, value_at_refresh, failed = 0, 3 + point.free.size // 50, point.value, False
    best, stagnant, precise = (np.inf, np.inf), 0, False
    for _ in range(_ITERATIONS):
        gradient = free_gradient(point)
        step, held = propose(point, model, radius, slack) if gradient.any() else (gradient, False)
        largest, decrease = scaled_gradient(point).max(initial=0.0), -step @ gradient
        done = largest < _GRADIENT and decrease < _DECREASE
        if lagging.due(point, decrease, done):
            tick(point.value)
            point = lagging.exact(point, 0.0 if done else decrease)
            precise = done and lagging.anchor is not None
            continue
        if done:
            break
        precise = False
        improved = point.value < best[0] - 1e-8 or largest < best[1] / 2
        best, stagnant = ((point.value, largest), 0) if improved else (best, stagnant + 1)
        trial, length = line_search(point, step, lagging.anchor, tick) if step.any() else (None, 0.0)
        if lagging.anchor and (trial is None or stagnant > 30):
            point, stagnant = lagging.recover(point, decrease, stagnant > 30), 0
            continue
        if stagnant > 30 or (trial is None and failed):
            break
        failed = trial is None
        if trial is None:
            history.clear()
        else:
            history.append((trial.free - point.free, trial.gradient - point.gradient))
            model.update(*history[-1])
            taken = np.max(np.abs(history[-1][0]) / point.problem.table.size(point.free))
            radius = max(taken, radius / 4, 0.05) if length < 1 else min(radius * (2 if held else 1), 4.0)
            point, age = trial, age + 1
        # The Hessian goes out of date while the likelihood falls by much. A large one is renewed less often.
        if failed or (age >= patience and value_at_refresh - point.value > 5):
            point = lagging.exact(point, decrease)
            lasting = point.structure.lasting_slots[: 0 if curvature is None else None]
            model = QuasiNewton(precondition(point, lasting, model.profiled(lasting)))
            for pair in history[-min(age, _REMEMBERED) :] if age > 5 else []:
                model.update(*pair)
            age, patience, value_at_refresh = 0, 2 * patience, point.value
    end = lagging.exact(point, 0.0)
    if not precise and (again := end.structure.evaluate(end.free, end)).finite:
        end = again
    return Optimum(end, model.matrix, evaluations)
