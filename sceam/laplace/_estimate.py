"""From a problem to its estimates, their uncertainty and the verdict."""

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import Bool, Float

from .._errors import listed
from .marginal._choice import evaluate
from .marginal._structure import Point
from .search._line_search import ROUGH
from .search._minimise import minimise
from .search._plateaus import Plateaus, dragged_along, find_plateaus, suspects
from .search._preconditioner import Matrix
from .search._quasi_newton import at_bound, bounds
from .search._unit_probe import in_better_units, is_ordinary
from .terms._parameter_table import Free, Vector
from .terms._problem import Problem
from .uncertainty._compiler_check import compiled_correctly
from .uncertainty._curvature import Curvature, measure_curvature
from .uncertainty._custom_rules import WRONG_CURVATURE, curvature_is_wrong
from .uncertainty._derived import derive
from .uncertainty._verdict import MISCOMPILED, Verdict, cannot_start, idle_correlations, judge

_SEARCHES = 4


@dataclasses.dataclass(frozen=True)
class Estimate:
    """Plain arrays, all that is kept of a fit. Standard errors that were not computed are NaN."""

    labels: tuple[str, ...]  # of all elements
    values: Vector
    root: Float[np.ndarray, "element z"]  # their covariance is root @ root.T
    nll: float
    gradient: Free
    curvature: Matrix | None  # the Hessian or a stand-in, for refits to inherit
    names: tuple[str, ...]  # of the estimated parameters
    unknowns: Float[np.ndarray, " unknown"]
    states: Float[np.ndarray, " state"]
    state_errors: Float[np.ndarray, " state"]
    derived: Mapping[str, tuple[Float[np.ndarray, "..."], Float[np.ndarray, "..."]]]
    components: Mapping[str, float]  # of the dense terms, at the mode
    verdict: Verdict
    evaluations: int

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)


def _first_point(problem: Problem, earlier: Estimate | None) -> tuple[Point, Matrix | None]:
    """Start from what an earlier estimate has in common with this problem, or else from the defaults."""
    table = problem.table
    default, unit = table.first[table.free], table.unit[table.free]
    if earlier is not None:
        known = dict(zip(earlier.labels, earlier.values, strict=True))
        known = {name: value for name, value in known.items() if name not in earlier.verdict.dead_ends}
        free = np.clip(
            [known.get(name, value) for name, value in zip(table.names, default, strict=True)], *bounds(table)
        )
        curvature = earlier.curvature if earlier.names == table.names and not earlier.verdict.on_plateaus else None
        if curvature is not None:
            # By symmetry zero can be stationary for a path too, whatever the data: a lag of one between
            # surveys in every other year, say. The new optimum may lie elsewhere.
            nudge = 0.2 / np.sqrt(np.diagonal(curvature))
            stuck = (np.abs(free) < nudge / 1000) & (table.origin[table.free] == 0)
            stuck &= ~np.isin(table.names, [name for name, *_ in problem.deviations])
            free = np.clip(np.where(stuck, np.minimum(nudge, 0.1 * unit), free), *bounds(table))
        alike = earlier.labels == table.labels and earlier.unknowns.shape == problem.start.shape
        if alike and (point := evaluate(problem, free, earlier.unknowns, ROUGH)).finite:
            return point, curvature
        if (point := evaluate(problem, free)).finite:
            return point, curvature
    point, declared = evaluate(problem, default), table.start[table.free]
    return point if point.finite or np.array_equal(default, declared) else evaluate(problem, declared), None


def _positive_deviations(point: Point, curvature: Matrix) -> tuple[Point, Matrix]:
    """The same optimum with its standard deviations positive. The search lets them cross zero."""
    problem = point.problem
    signs = np.ones(point.free.size)
    for group in problem.deviations:
        slots = problem.table.slot[[problem.table.labels.index(name) for name in group]]
        if (slots >= 0).all() and point.free[slots[0]] < 0:
            signs[slots] = -1.0
    if (signs > 0).all():
        return point, curvature
    return point.structure.evaluate(signs * point.free, point), curvature * np.outer(signs, signs)


def _in_better_units(point: Point) -> Point | None:
    problem = in_better_units(point)
    if problem is None:
        return None
    again = evaluate(problem, point.free, np.array(point.unknowns) if point.finite else None)
    return again if again.finite else None


def estimate(problem: Problem, earlier: Estimate | None, std_errors: bool, progress: Callable[[str], None]) -> Estimate:
    """Maximise the marginal likelihood. Failure is a verdict, never an exception."""
    progress("compiling")
    first, guess = _first_point(problem, earlier)
    known_units = guess is not None and is_ordinary(problem, guess)
    first = first if known_units else _in_better_units(first) or first
    if not first.finite:
        verdict = Verdict(np.nan, (WRONG_CURVATURE,)) if curvature_is_wrong(first) else cannot_start(first)
        return _collect(first, None, None, verdict, 1)

    point, evaluations, restart = first, 0, None
    for _ in range(_SEARCHES):
        point, guess = (restart, None) if restart else (point, guess)
        point, guess, used = minimise(point, guess, lambda value: progress(f"optimising, nll {value:.4f}"))
        point, guess = _positive_deviations(point, guess)
        evaluations, curvature = evaluations + used, None
        plateaus = find_plateaus(point, suspected := suspects(point, guess))
        restart = plateaus.lower or (None if known_units else _in_better_units(point))
        if std_errors and not restart:
            curvature, plateaus = _measure(point, guess, plateaus, suspected, progress)
            restart = curvature.lower or plateaus.lower
        if not restart:
            break
    assert guess is not None
    if std_errors and not curvature:
        curvature, plateaus = _measure(point, guess, plateaus, suspected, progress)
    guess = curvature.hessian if curvature else guess

    verdict = judge(point, guess, curvature, plateaus)
    if curvature_is_wrong(point):
        verdict = dataclasses.replace(verdict, problems=(WRONG_CURVATURE,))
    elif not compiled_correctly(first, point):
        verdict = dataclasses.replace(verdict, problems=(MISCOMPILED,))
    return _with_runaways(_collect(point, guess, curvature, verdict, evaluations), point, plateaus)


def _measure(
    point: Point, guess: Matrix, plateaus: Plateaus, tried: Bool[np.ndarray, " free"], progress: Callable[[str], None]
) -> tuple[Curvature, Plateaus]:
    """The curvature in all that is not on a bound or a plateau. It can show plateaus that the search's guess hid."""

    def measured(plateaus: Plateaus) -> Curvature:
        held = at_bound(point) | (plateaus.sides != 0) | idle_correlations(point, guess)
        return measure_curvature(point, guess, held, lambda done, of: progress(f"standard errors, {done} of {of}"))

    curvature = measured(plateaus)
    flat = sum((share > 0.02 * share.max() for share in curvature.flat), np.zeros(tried.size)) > 0
    if curvature.lower or not (flat & ~tried).any():
        return curvature, plateaus
    more = find_plateaus(point, flat | tried)
    return measured(more) if more.sides.any() and (more.sides != plateaus.sides).any() else curvature, more


def _with_runaways(estimate: Estimate, point: Point, plateaus: Plateaus) -> Estimate:
    """What runs off with a parameter has no standard error. If it explodes, as a biomass may, the fit has failed."""
    derived, problems, lost = dict(estimate.derived), list(estimate.verdict.problems), {}
    for slot, further in zip(np.flatnonzero(plateaus.sides), plateaus.further, strict=True):
        running, exploding = dragged_along(point, further)
        for name in (name for name in running if running[name].any()):
            derived[name], lost[name] = (derived[name][0], np.where(running[name], np.nan, derived[name][1])), True
        if exploding:
            problems.append(
                f"The data do not determine {estimate.names[slot]} (now {point.free[slot]:.4g}): it runs off to "
                f"infinity, and {listed(exploding)} with it. Fix it, bound it or give it a prior."
            )
    verdict = dataclasses.replace(estimate.verdict, problems=tuple(problems), without_errors=tuple(lost))
    return dataclasses.replace(estimate, derived=derived, verdict=verdict)


def _collect(
    point: Point, guess: Matrix | None, curvature: Curvature | None, verdict: Verdict, evaluations: int
) -> Estimate:
    table = point.problem.table
    root = curvature.root if curvature else np.full((point.free.size, 1), np.nan)
    root = np.vstack([root, np.zeros(root.shape[1])])[table.slot]
    derived, sound = derive(point, root, curvature)
    if not sound:
        verdict = dataclasses.replace(verdict, problems=(MISCOMPILED,))
    variances = np.maximum(point.variances, 0.0) + (np.sum(curvature.response**2, 1) if curvature else np.nan)
    components = list(
        zip(point.problem.component_names, np.concatenate(point.mode.slope.components).tolist(), strict=True)
    )
    of_dense = sum(len(term.names) for term in point.problem.dense)
    return Estimate(
        labels=table.labels,
        values=np.asarray(table.expand(point.free)),
        root=root,
        nll=point.value,
        gradient=point.gradient,
        curvature=guess,
        names=table.names,
        unknowns=np.array(point.unknowns),
        states=np.array(point.states),
        state_errors=np.sqrt(variances),
        derived=derived,
        components=dict(components[len(components) - of_dense :]),
        verdict=verdict,
        evaluations=evaluations,
    )
