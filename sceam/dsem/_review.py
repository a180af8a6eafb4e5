"""What the data cannot say about a fitted graph, though the search has converged."""

import dataclasses
import itertools

import numpy as np

from ..laplace._estimate import Estimate
from ..laplace.marginal._choice import evaluate
from ..laplace.terms._parameter_table import Vector
from ..laplace.terms._problem import Problem
from ..laplace.uncertainty._verdict import Verdict
from ._free_gaps import gaps_as_process_error
from ._masking import idle_cells
from ._recursion import Mask
from ._specification import Specification
from ._symmetries import relabellings, sign_flips

_SAME_NLL = 1e-5
_SAME_VALUE = 1e-4  # in the parameter's unit


def twins(dsem: Specification, problem: Problem, estimate: Estimate, linked: Mask) -> tuple[list[Vector], list[Vector]]:
    """Other values of all parameters with the same likelihood: those of other signs, and those of other labels."""
    table, graph, informed = problem.table, dsem._graph, linked | ~np.isnan(dsem._values)
    values = dict(zip(table.labels, estimate.values.tolist(), strict=True))

    def allowed(vector: Vector) -> np.ndarray:
        return (vector >= table.lower) & (vector <= table.upper) & ((table.slot >= 0) | (vector == estimate.values))

    def confirmed(changes: dict[str, float]) -> bool:
        vector = as_vector(changes)
        if not (allowed(vector).all() and differing(problem, estimate, [vector])):
            return False
        return abs(evaluate(problem, vector[table.free], ceiling=-np.inf).value - estimate.nll) < _SAME_NLL

    def as_vector(changes: dict[str, float]) -> Vector:
        return np.array(list((values | changes).values()))

    movable = set(itertools.compress(table.labels, allowed(-estimate.values)))
    flips = sign_flips(graph, values, movable, informed, lambda: ~idle_cells(dsem, informed))
    signs, labels = (
        [as_vector(one) for one in found if confirmed(one)] for found in (flips, relabellings(graph, values, informed))
    )
    return signs, labels


def differing(problem: Problem, estimate: Estimate, others: list[Vector]) -> tuple[str, ...]:
    changed = (
        np.abs(np.reshape(others, (-1, estimate.values.size)) - estimate.values) > _SAME_VALUE * problem.table.unit
    )
    return tuple(itertools.compress(estimate.labels, changed.any(axis=0)))


def reviewed(
    verdict: Verdict, dsem: Specification, problem: Problem, estimate: Estimate, linked: Mask, alone: Mask
) -> Verdict:
    """The verdict with these findings.

    `linked` has the cells that an assessment's data speak of, and `alone` those beside which it has no process error.
    """
    if not (verdict.converged and estimate.names):
        return verdict
    values = dict(zip(estimate.labels, estimate.values.tolist(), strict=True))
    signs, labels = (differing(problem, estimate, found) for found in twins(dsem, problem, estimate, linked))
    cautions = (*verdict.cautions, *gaps_as_process_error(dsem, alone, values, estimate.names))
    return dataclasses.replace(verdict, cautions=cautions, unknown_signs=signs, unknown_labels=labels)
