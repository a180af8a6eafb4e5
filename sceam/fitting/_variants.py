"""Variants of a model that share its compiled code, and searches from given values."""

import copy
import dataclasses

from ..coupling._coupled import Coupled
from ..dsem._dsem import DSEM
from ..laplace._model import BaseModel
from ..laplace.terms._parameter_table import Table, Vector
from ._fit import fit_quietly
from ._result import Fit
from ._tables import dsem_of


def with_plain_means(model: BaseModel) -> BaseModel:
    """The model with its means as parameters, so that they can be held like the others."""
    dsem = dsem_of(model)
    if dsem is None or not dsem._integrated:
        return model
    return with_dsem(model, dsem._replace(reml=False))


def with_dsem(model: BaseModel, dsem: DSEM) -> BaseModel:
    return model._replace(dsem=dsem) if isinstance(model, Coupled) else dsem


def with_table(model: BaseModel, table: Table) -> BaseModel:
    problem, result = model._problem, copy.copy(model)
    # The engine flips the signs within a group together, which it must not do to a frozen member.
    deviations = tuple((name, *(n for n in others if n in table.names)) for name, *others in problem.deviations)
    vars(result).update(_table=table, _problem=dataclasses.replace(problem, table=table, deviations=deviations))
    return result


SAME_NLL = 1e-4


def search_from(model: BaseModel, values: Vector, like: Fit) -> Fit:
    """A search from these values. `like` only lends the form of a fit: its states and curvature are left out."""
    estimate = dataclasses.replace(
        like._estimate,
        labels=model._table.labels,
        values=values.copy(),
        unknowns=model._problem.start.copy(),
        curvature=None,
        verdict=like._estimate.verdict.unremarked(),
    )
    return fit_quietly(model, False, Fit(model, estimate))
