"""Whether a fit has converged and, if not, which parameters are involved and what to try."""

import dataclasses

import numpy as np
from jaxtyping import Bool

from ..._errors import listed
from ..marginal._structure import Point
from ..search._plateaus import Plateaus
from ..search._preconditioner import Matrix
from ..search._quasi_newton import at_bound, bounds, free_gradient, scaled_gradient
from ..terms._parameter_table import Free
from ._curvature import Curvature, distance_to_minimum

MAX_GRADIENT = 1e-4


@dataclasses.dataclass(frozen=True)
class Verdict:
    """The judgement on a fit. A variance at zero or a parameter on its bound is an answer, not a failure."""

    max_gradient: float
    problems: tuple[str, ...]
    zero_variances: tuple[str, ...] = ()
    at_bounds: tuple[str, ...] = ()
    hessian_checked: bool = False
    cautions: tuple[str, ...] = ()  # what may make the estimates of a converged fit mislead
    scaled_gradient: float | None = None  # what was judged, where units make it differ from `max_gradient`
    to_minus_infinity: tuple[str, ...] = ()
    to_plus_infinity: tuple[str, ...] = ()
    without_errors: tuple[str, ...] = ()  # derived quantities that run off with those
    unknown_signs: tuple[str, ...] = ()
    unknown_labels: tuple[str, ...] = ()
    idle: tuple[str, ...] = ()  # the correlations of variances at zero
    notes: tuple[str, ...] = ()  # what the model wants said, which is no cause for a warning

    @property
    def converged(self) -> bool:
        return not self.problems

    @property
    def on_plateaus(self) -> tuple[str, ...]:
        return *self.to_minus_infinity, *self.to_plus_infinity

    @property
    def dead_ends(self) -> tuple[str, ...]:
        """The parameters that a search would never move from their estimates, so that a refit starts them afresh."""
        return *self.zero_variances, *self.idle, *self.on_plateaus

    def unremarked(self) -> "Verdict":
        """The same without dead ends, for a refit that is to stay where it is."""
        return dataclasses.replace(self, zero_variances=(), idle=(), to_minus_infinity=(), to_plus_infinity=())

    def __str__(self) -> str:
        hessian = "the Hessian is positive definite" if self.hessian_checked else "the Hessian was not checked"
        gradient = f"gradient is {self.max_gradient:.1e}"
        if self.scaled_gradient is not None:
            gradient = f"gradient is {self.scaled_gradient:.1e}, in standard units,"
        lines = [f"Converged: the largest {gradient} and {hessian}."]
        if self.problems:
            lines = ["NOT CONVERGED. Do not use these numbers.", *self.problems]
        lines += self.cautions
        if self.unknown_signs:
            lines.append(
                f"The sign of {listed(self.unknown_signs)} is not determined: with unseen states turned upside down, "
                "the other sign fits exactly as well. These get no p-value. If you know one sign, bound that parameter "
                "at 0. With data in every other year, make the time step two years."
            )
        if self.unknown_labels:
            lines.append(
                f"The labels of {listed(self.unknown_labels)} are not determined: latent columns can change places "
                "and fit exactly as well. These get no p-value. Tell the columns apart by an arrow or a bound."
            )
        if self.zero_variances:
            lines.append(
                f"Variance at zero: {listed(self.zero_variances)}. The data show no variation of that kind, and "
                "intervals that depend on it may be too narrow. Consider fixing it at a plausible value."
            )
        if self.idle:
            lines.append(f"Without that variance, the estimate of {listed(self.idle)} means nothing.")
        if self.at_bounds:
            lines.append(
                f"On a bound: {listed(self.at_bounds)}. Standard errors treat these as known. Widen the bounds "
                "unless they are real limits."
            )
        if self.to_minus_infinity:
            lines.append(
                f"On a boundary, at minus infinity: {listed(self.to_minus_infinity)}. For a log this means that the "
                "best value is zero; for the log of a standard deviation, that its variance is at zero."
            )
        if self.to_plus_infinity:
            lines.append(
                f"On a boundary, at infinity: {listed(self.to_plus_infinity)}. For a logit this means that the best "
                "value is 1."
            )
        if self.on_plateaus:
            lost = f" Parts of {listed(self.without_errors)} run off too, and have none." * bool(self.without_errors)
            lines[-1] += (
                f" The estimate is only where the search stopped, and standard errors treat it as known.{lost} If the "
                "limit is not plausible, give the parameter a prior or fix it."
            )
        return "\n".join([*lines, *self.notes])


MISCOMPILED = (
    "The compiled model disagrees with an uncompiled evaluation of the same code, so the compiler (XLA) has "
    "made a mistake. Try SCEAM_PLAIN=kernels,options or another version of JAX, and please report it."
)


def cannot_start(point: Point) -> Verdict:
    """Explain why the likelihood or its gradient is not finite at the starting values."""
    joint, problem = point.joint, point.problem
    with np.errstate(all="ignore"):
        slope = joint.slope(point.unknowns)
        of_parameters = problem.collect(slope.parameters)
    broken = np.array(problem.component_names)[~np.isfinite(np.concatenate(slope.components))]
    if point.mode.found and np.isfinite(of_parameters).all():
        of_parameters = point.gradient
    steep = [*np.array(problem.table.names)[~np.isfinite(of_parameters)]]
    steep += [*np.array(problem.border_labels)[~np.isfinite(slope.unknowns[problem.cells :])]]
    if broken.size:
        text = (
            f"The likelihood is NaN or infinite at the starting values, in: {listed(broken)}. Look there for the "
            "log of zero or of a negative number, a standard deviation of 0 or a gap in the data, or start elsewhere. "
            "Mark the gaps in an observation with NaN, not 0."
        )
    elif steep:
        text = (
            f"The gradient is NaN or infinite at the starting values, for: {listed(steep)}. Look for a square root "
            "of 0, or a jnp.where whose unused branch is NaN, or start elsewhere."
        )
    else:
        text = _no_mode(point, "the starting values")
    return Verdict(np.nan, (text,))


def _no_mode(point: Point, where: str) -> str:
    problem = point.problem
    curvatures = point.mode.system.diagonal(problem.border_start.size)
    flat = np.flatnonzero(~problem.dual[problem.cells :] & ~(curvatures > 0))
    loose = [problem.border_labels[place] for place in np.setdiff1d(flat, problem.states)]
    if problem.states.size and not loose:
        return (
            f"The states have no well-defined mode at {where}. Start them nearer to the data, and check that the data "
            "determine each first year that is flat."
        )
    return (
        f"The random effects have no well-defined mode at {where}{f' (see {listed(loose)})' if loose else ''}. "
        "Check that each has a density in the likelihood, or start the parameters elsewhere."
    )


def _is_minimum(point: Point) -> bool:
    """Whether the inner Hessian has one negative eigenvalue for each multiplier, and no others."""
    problem, negative = point.problem, 0
    for blocks in point.mode.system.pivots(problem.units):
        # Scaling rows and columns alike keeps the signs, and lets rounding spare the small eigenvalues.
        for _ in range(4):
            scale = np.abs(blocks).max(axis=2, initial=0.0, keepdims=True) ** -0.5
            blocks = blocks * scale * np.swapaxes(scale, 1, 2)
        negative += int(np.sum(np.linalg.eigvalsh(blocks) < 0))
    return negative == problem.dual.sum()


def zero_variances(point: Point, curvature: Matrix) -> tuple[str, ...]:
    """The standard deviations so near zero that the likelihood cannot tell the difference."""
    problem = point.problem
    slots = [problem.table.slot[problem.table.labels.index(name)] for name, *_ in problem.deviations]
    return tuple(
        problem.table.names[slot]
        for slot in slots
        if slot >= 0 and point.free[slot] ** 2 * curvature[slot, slot] < 1e-5
    )


def idle_correlations(point: Point, curvature: Matrix) -> Bool[np.ndarray, " free"]:
    """Those on which nothing depends, since the variances that they join are at zero."""
    table = point.problem.table
    zero = np.append(np.isin(table.names, zero_variances(point, curvature)), False)[table.slot]
    varying = dict(zip(table.labels, ~zero & (table.expand(point.free) != 0), strict=True))
    needed = {name: sum(varying[sd] for sd in sds) >= least for name, sds, least in point.problem.correlations}
    idle = np.array([not needed.get(label, True) for label in table.labels], dtype=bool)
    return table.collect(1.0 * ~idle) == 0


def _steepness(point: Point, hessian: Matrix, held: Bool[np.ndarray, " free"]) -> Free:
    """What must be small at an optimum, whatever the units: each gradient, for a change of one unit.

    A parameter that the data know very well may be steeper than that from rounding alone, and is judged by its
    distance from the minimum in standard errors. One that they hardly know is judged by that as well.
    """
    diagonal, steepness = np.abs(np.diagonal(hessian)), scaled_gradient(point)
    distance = np.divide(np.abs(free_gradient(point)), np.sqrt(diagonal), out=0 * steepness, where=diagonal > 0)
    for slot in np.flatnonzero((steepness >= MAX_GRADIENT) & (distance < MAX_GRADIENT)).tolist():
        steepness[slot] = min(steepness[slot], distance_to_minimum(point, slot, diagonal[slot]))
    return np.where((distance > 10 * MAX_GRADIENT) & ~held, np.maximum(steepness, distance), steepness)


def judge(point: Point, guess: Matrix, curvature: Curvature | None, plateaus: Plateaus) -> Verdict:
    """Judge by the largest gradient, the inner solve and, where it was measured, the Hessian."""
    table, hessian = point.problem.table, curvature.hessian if curvature else guess
    names, gradient = np.array(table.names, dtype=str), _steepness(point, hessian, plateaus.sides != 0)
    problems = []
    if gradient.max(initial=0.0) >= MAX_GRADIENT:
        worst = [slot for slot in np.argsort(-gradient)[:5] if gradient[slot] >= MAX_GRADIENT]
        text = listed(f"{names[slot]} = {point.free[slot]:.4g} (gradient {gradient[slot]:.2g})" for slot in worst)
        near_zero = np.abs(point.free) < 1e-4 * table.unit[table.free]
        vanishing = names[near_zero & (bounds(table)[0] == 0) & (gradient >= MAX_GRADIENT)]
        problems.append(
            f"The search stopped with a gradient above {MAX_GRADIENT:g}: {text}. Try other starting values; bound "
            "or fix these parameters; and look for a kink or a NaN nearby (abs, maximum, log, sqrt)."
            + (f" {listed(vanishing)} may be a variance at zero: fix it or drop its term." if vanishing.size else "")
        )
    if not _is_minimum(point):
        problems.append(_no_mode(point, "the estimates"))
    groups = {tuple(np.flatnonzero(share > 0.02 * share.max())) for share in curvature.flat} if curvature else ()
    for group in sorted(groups):
        problems.append(_unidentified([(names[slot], point.free[slot]) for slot in group]))
    raw, scaled = (float(np.abs(one).max(initial=0.0)) for one in (free_gradient(point), gradient))
    return Verdict(
        max_gradient=raw,
        problems=tuple(problems),
        zero_variances=zero_variances(point, hessian),
        at_bounds=tuple(names[at_bound(point)].tolist()),
        idle=tuple(names[idle_correlations(point, hessian)].tolist()),
        hessian_checked=curvature is not None,
        scaled_gradient=None if scaled == raw else scaled,
        to_minus_infinity=tuple(names[plateaus.sides < 0].tolist()),
        to_plus_infinity=tuple(names[plateaus.sides > 0].tolist()),
    )


def _unidentified(involved: list[tuple[str, float]]) -> str:
    if len(involved) > 1:
        return (
            f"The data cannot separate {listed(name for name, _ in involved)}: the likelihood is flat along a "
            "combination of them. Fix one at a known value, give it a prior, or simplify the model."
        )
    name, value = involved[0]
    return (
        f"The data do not determine {name} (now {value:.4g}): the likelihood is flat in it. Fix it, bound it, "
        "give it a prior, or remove it."
    )
