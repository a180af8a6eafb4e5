"""The Laplace approximation to the marginal likelihood and its exact gradient, behind the interface of a structure.

The search, the uncertainty and the verdict know a problem through `Structure` alone. This base class takes the
Hessian of the random effects as dense. `_choice.py` chooses among those that know better.
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float, Int

from ...compiler._programs import AnyArray
from ...linalg._square_roots import covariance_root
from ..terms._parameter_table import Free
from ..terms._problem import Problem
from ._backends import HOST
from ._joint import Joint, States, System, Unknowns
from ._mode import TOLERANCE, Mode, find_mode, follow_mode

Covariance = Float[np.ndarray, "..."]  # as `System.covariance` gives it
Values = Float[np.ndarray, " value"]
Slopes = Callable[[Float[np.ndarray, " place"]], Values]


@dataclasses.dataclass(frozen=True)
class Trial:
    """The marginal likelihood, or a stand-in for it, at one value of the estimated parameters. NaN without a mode."""

    structure: "Structure"
    free: Free
    value: float
    gradient: Free
    joint: Joint
    unknowns: Unknowns

    @property
    def problem(self) -> Problem:
        return self.joint.problem

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())


@dataclasses.dataclass(frozen=True)
class Point(Trial):
    """The marginal likelihood itself."""

    mode: Mode
    covariance: Covariance  # given the parameters
    states: States  # the band's states, flattened, then the border
    variances: States  # given the parameters
    through_hessians: Free | float = 0.0  # the part of the gradient that comes from changes in the dense Hessians
    shortfall: float = 0.0  # the part of the value that makes up for the mode's error


class StandIn(Protocol):
    """Cheap values near an exact point, which agree with it to first order."""

    point: Point
    worn: bool  # whether it has failed to lead to a mode

    def evaluate(self, free: Free, near: Trial, tolerance: float, ceiling: float = np.inf) -> Trial: ...

    def exact(self, trial: Trial, tolerance: float) -> Point: ...


class Inverse(NamedTuple):
    """What follows from the inverse Hessian at a mode, apart from the dense terms' share of the log-determinant."""

    offset: Float[AnyArray, ""] | float
    slopes: list  # each term's gradient in its own parameters
    of_unknowns: Unknowns  # the gradient in those
    states: States
    variances: States


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """How one problem's marginal likelihood is worked out."""

    problem: Problem
    joint_class: ClassVar[type[Joint]] = Joint

    @np.errstate(all="ignore")  # overflow on a trial step is an answer, not an accident
    def evaluate(
        self,
        free: Free,
        near: Point | Float[np.ndarray, " unknown"] | None = None,
        tolerance: float = TOLERANCE,
        ceiling: float = np.inf,
    ) -> Point:
        """Find the mode, from a nearby point or from given unknowns, and differentiate implicitly.

        A mode that is off by `tolerance` leaves an error of that order in the gradient, and of its square in the
        value. A value above `ceiling` is of no use to the caller, and gets no gradient.
        """
        if not isinstance(near, Point):
            joint, start = self.joint(free), self.problem.start if near is None else near
            mode = find_mode(joint, start) if tolerance == TOLERANCE else self.mode_near(joint, start, None, tolerance)
            return self.at_mode(free, joint, mode, ceiling)
        # At full precision and the same parameters, starting afresh removes any rounding error.
        afresh = tolerance <= TOLERANCE and np.array_equal(free, near.free)
        joint = self.joint(free, None if afresh else near.joint)
        return self.at_mode(free, joint, self.mode_near(joint, near.unknowns, near.mode.system, tolerance), ceiling)

    def at_mode(self, free: Free, joint: Joint, mode: Mode, ceiling: float = np.inf) -> Point:
        """The value and the gradient, once the search for the mode has ended."""
        problem, unknowns, no_gradient = self.problem, np.asarray(mode.unknowns), np.full(free.size, np.nan)
        if not mode.found:
            missing = np.full(unknowns.size, np.nan)
            return Point(self, free, np.nan, no_gradient, joint, unknowns, mode, missing, missing, missing)
        covariance = mode.system.covariance()
        inverse = self.inverse(joint, mode, covariance)
        value = float(mode.slope.value + mode.system.logdet / 2 + problem.constant + inverse.offset)
        found = joint, unknowns, mode, covariance, inverse.states, inverse.variances
        if value > ceiling:
            return Point(self, free, value, no_gradient, *found)
        further, shortfall = self.through_hessians(joint, mode, covariance, inverse.of_unknowns)
        return Point(
            self, free, value + shortfall, problem.collect(inverse.slopes) + further, *found, further, shortfall
        )

    # The steps of those two, which another structure may replace.

    def joint(self, free: Free, earlier: Joint | None = None) -> Joint:
        """The joint likelihood at these parameters. It may take over work from an `earlier` one."""
        return self.joint_class(self.problem, np.asarray(self.problem.table.expand(free)))

    def mode_near(self, joint: Joint, start: Unknowns, stale: System | None, tolerance: float) -> Mode:
        return follow_mode(joint, start, stale, tolerance)

    def inverse(self, joint: Joint, mode: Mode, covariance: Covariance) -> Inverse:
        border = np.asarray(mode.unknowns)[self.problem.cells :]
        return Inverse(0.0, list(mode.slope.parameters), np.array(mode.slope.unknowns), border, np.diagonal(covariance))

    def through_hessians(
        self, joint: Joint, mode: Mode, covariance: Covariance, of_unknowns: Unknowns
    ) -> tuple[Free | float, float]:
        """The part of the gradient that comes from changes in the Hessian, and what the mode's error costs the value.

        `of_unknowns` is the gradient in the unknowns so far, to which the dense terms add their log-determinant's.
        """
        problem, direct = joint.problem, []
        for place, at in enumerate(joint.dense):
            slope = at.term.no_extra
            if at.term.inputs.size:
                slope, of_inputs = self.logdet_slope(joint, mode, covariance, place)
                of_unknowns = HOST.add_at(of_unknowns, problem.cells + at.term.inputs, of_inputs)
            direct.append(slope)
        # The mode moves with the parameters, and the log-determinant with the mode: one more solve covers it.
        shift = -mode.system.solve(of_unknowns)
        parts = joint.curvature_along(mode.unknowns, shift)[0]
        for place, at in enumerate(joint.dense, -len(direct)):  # from the end, as a band may come first
            inputs, own = mode.unknowns[problem.cells + at.term.inputs], mode.slope.parameters[place]
            parts[place] = (at.slope(inputs, direct[place] + parts[place]).parameters if inputs.size else own) - own
        return problem.collect(parts), float(shift @ mode.slope.unknowns)

    def logdet_slope(self, joint: Joint, mode: Mode, covariance: Covariance, term: int) -> list:
        """A dense term's share of the gradient of half the log-determinant, in what it prepares and in its inputs."""
        at, inputs = joint.dense[term], joint.dense[term].term.inputs
        root = covariance_root(covariance[np.ix_(inputs, inputs)])
        return list(at.logdet_slope(mode.unknowns[joint.problem.cells + inputs], root, np.zeros(inputs.size))[:2])

    # What the search and the uncertainty need of the inverse Hessian.

    def rough_curvature(self, point: Point) -> Float[np.ndarray, "free free"]:
        """The joint Hessian's Schur complement for the parameters, which lacks only the log-determinant's part."""
        direct, cross = point.joint.parameter_curvature(point.unknowns)
        # Most parameters of an assessment touch the border alone, whose covariance is at hand.
        absorbed = cross[:, self.problem.cells :] @ point.covariance @ cross[:, self.problem.cells :].T
        if (rows := self.problem.band_slots).size:
            absorbed[:, rows] = cross @ point.mode.system.solve_many(cross[rows].T)
            absorbed[rows] = absorbed[:, rows].T
        return (direct + direct.T) / 2 - absorbed

    def delta_variances(self, point: Point, places: Int[np.ndarray, " place"], slope: Slopes, count: int) -> Values:
        """Of `count` functions of some unknowns of the border, given the parameters, from their `slope` along moves."""
        units, inputs = self.problem.units[places], places - self.problem.cells
        variances, vectors = np.linalg.eigh(point.covariance[np.ix_(inputs, inputs)] / np.outer(units, units))
        moves = units[:, None] * vectors * np.sqrt(np.maximum(variances, 0.0))
        return sum((slope(move) ** 2 for move in moves.T), np.zeros(count))

    def without_pattern(self) -> Problem | None:
        """What a trace, which cannot learn a new pattern, may fall back on."""
        return None

    # Shortcuts that another structure may offer to the search and the uncertainty.

    def stand_in(self, point: Point) -> StandIn | None:
        return None

    @property
    def lasting_slots(self) -> Int[np.ndarray, " slot"]:
        """The parameters in which a refit keeps the earlier curvature, since the preconditioner lacks much of it."""
        return np.zeros(0, dtype=int)

    @property
    def cheap(self) -> Bool[np.ndarray, " free"]:
        """The parameters whose curvature `uncertainty/_expansion.py` can give without a search for each."""
        return np.ones(self.problem.table.free.size, dtype=bool)
