"""The one way to simulate."""

import warnings

import numpy as np

from .._arguments import check_count, check_flags, check_product
from .._limits import MOST_DRAWS
from ..coupling._contract import Assessment
from ..coupling._coupled import Coupled, as_model
from ..coupling._targets import has_yearly_targets, shortfalls_among, unmet_years
from ..fitting._fit_arguments import check_fit
from ..fitting._result import Fit
from ..laplace._model import BaseModel
from ..laplace.terms import _dense
from ._data_set import Simulation
from ._drawing import Simulator, values_in_a_draw

_WORTH_COMPILING = 20


def simulate(
    source: Fit | BaseModel | Assessment,
    draws: int = 1,
    *,
    seed: int,
    conditional: bool = False,
    parameter_uncertainty: bool = False,
    fill_gaps: bool = False,
) -> list[Simulation]:
    """Draw states, and then new data given them.

    Each draw has the true `parameters`, `states` and `derived(name)`, the DSEM's new `data`, an assessment's
    new `observations`, and a `model` on those data for `sceam.fit`.

    Without `conditional`, the DSEM runs afresh and each unlinked process is redrawn from its own sd. An
    assessment's random `Parameter` is redrawn from its `prior`. If it declares none it is drawn given the
    data, or stays at its start in a model that is not fitted. Means that REML integrates out count as
    parameters.

    Args:
        source: A fit; or a DSEM, assessment or coupled model, which simulates at its starting values.
        draws: How many. Each depends only on the seed and its number, so more draws extend the same list.
        seed: A whole number from 0.
        conditional: Draw the states given the data, from the Laplace approximation.
        parameter_uncertainty: Draw the parameters first, from the normal distribution of their estimates, cut off at
            their bounds and wherever the model is undefined.
        fill_gaps: Give the DSEM's columns data at every time, up to an assessment's last year. A `Fixed` column without
            any data stays latent, and an assessment keeps its own gaps.

    Example:
        (draw,) = sceam.simulate(fit, seed=1)
        refit = sceam.fit(draw.model, start=fit)
    """
    draws, seed = check_count("draws", draws, 1, MOST_DRAWS), check_count("seed", seed, 0)
    check_flags(conditional=conditional, parameter_uncertainty=parameter_uncertainty, fill_gaps=fill_gaps)
    if isinstance(source, Fit):
        check_fit(source, "simulate")
    model = source.model if isinstance(source, Fit) else as_model(source)
    check_product(draws=draws, values=values_in_a_draw(model))
    simulator = Simulator(
        source if isinstance(source, Fit) else model,
        conditional=conditional,
        parameter_uncertainty=parameter_uncertainty,
        fill_gaps=fill_gaps,
    )
    simulations = [simulator.draw(seed, number) for number in range(draws)]
    if isinstance(model, Coupled) and (lines := _shortfalls(model, simulations)):
        warnings.warn("\n".join(lines), stacklevel=2)
    return simulations


@np.errstate(all="ignore")
def _shortfalls(model: Coupled, simulations: list[Simulation]) -> list[str]:
    code = model._population.report(model.years.size)
    arguments = ((model._own(one._values), np.append(one._series, one._random)) for one in simulations)
    if not has_yearly_targets(code):
        return []
    counts = unmet_years(code.plainly(*next(arguments)))
    for point in arguments:
        reported = _dense.report(code, *point) if len(simulations) > _WORTH_COMPILING else code.plainly(*point)
        counts = {name: counts[name] + unmet for name, unmet in unmet_years(reported).items()}
    return shortfalls_among(counts, model.years[0], len(simulations), "simulations")
