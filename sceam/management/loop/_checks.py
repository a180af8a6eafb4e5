"""Getting a procedure ready, and trying it before the study starts."""

import numpy as np

from ..._errors import InputError, listed
from ...coupling._coupled import Coupled, as_model
from ...fitting._fit import fit_quietly
from ...fitting._fit_arguments import check_fit
from ...fitting._result import Fit
from ...simulation.self_test._cross_test import Transfer
from ._estimator import Estimator
from ._procedure import Procedure
from ._replicate import Loop, Manager
from ._world import World


def _real_fit(procedure: Procedure, world: World) -> Fit:
    """The estimation model's fit to the real data, once these have shown to be the operating model's."""
    if procedure.model is None:
        return world.fit
    given = procedure.model
    if isinstance(given, Fit):
        check_fit(given, "Procedure")
    model = given.model if isinstance(given, Fit) else as_model(given)
    assert isinstance(model, Coupled)
    if (last := model._population.years[-1]) != (ours := world.model._population.years[-1]):
        raise InputError(f"The estimation model ends in {last}, and the operating model in {ours}. They must agree.")
    Transfer(world.model, model, False)
    fit = given if isinstance(given, Fit) else fit_quietly(model, True)
    if not fit.converged:
        raise InputError(f"The estimation model does not fit the real data. {fit.message}")
    return fit


def _check_rows(estimator: Estimator, world: World) -> None:
    """Every sample of an observation that the estimation model reads must find its place there."""
    design, whole = world.design, estimator.growing.whole
    for name, part in whole._population.at_start[0].items():
        planned = design.times[design.observed.get(name, np.zeros(design.times.size, dtype=bool))]
        years, weights = np.asarray(part.years), np.asarray(whole._population.data[name].weight)
        for year in planned if weights[years < design.times[0]].any() else ():
            if np.shape(part.value[years == year]) != design.shape_of(name) or not weights[years == year].any():
                raise InputError(
                    f"`extended` gives no stand-in for {name!r} in {year}, shaped like its last real year. Add one "
                    f"that is not NaN, or end its sampling: sampling={{{name!r}: 0}}."
                )


def prepared(name: str, procedure: Procedure, world: World) -> tuple[Manager, list[float]]:
    """With its advice in a trial, which runs to its first refit. Any error there is the caller's."""
    try:
        estimator = None
        if procedure.knowledge in ("refit", "survey") and not world.design.observed:
            raise InputError(
                "The operating model gives no observations of a new year. Let the step of its Dynamics return a third "
                f"item, with the distribution of {listed(world.design.real)} by name."
            )
        if procedure.knowledge == "refit":
            basis = procedure.basis or world.basis
            estimator = Estimator(_real_fit(procedure, world), world.steps, basis, procedure.std_errors)
            _check_rows(estimator, world)
        manager, interval = Manager(procedure, world, estimator), procedure.interval
        steps = min(world.steps, (procedure.lag // interval + 1) * interval + 1)
        return manager, Loop(manager, 0, strict=True).run(steps)["advice"].tolist()
    except InputError as error:
        raise type(error)(f"In the procedure {name!r}: {error}") from None
    except Exception as error:
        error.add_note(f"That was in a trial of the procedure {name!r}, before the study began.")
        raise
