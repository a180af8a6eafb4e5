"""`sceam.mse`: its arguments, the run, and the tables of its result."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from ..._arguments import check_count, check_flags, check_number, check_product
from ..._errors import ConvergenceWarning, InputError
from ..._limits import MOST_REPLICATES
from ...fitting._at_estimates import has_errors
from ...fitting._fit_arguments import check_fit
from ...fitting._result import Fit
from ...forecasting._false_tails import false_tails
from ...running._fingerprint import digest, fingerprint
from ...running._run_many import StorePath, check_running, run_many
from .._basis import Basis, checked_basis
from ._checks import prepared
from ._procedure import Procedure
from ._replicate import Task
from ._result import MSE
from ._tables import result_of, runaways
from ._world import World

_MOST_YEARS = 1000


def mse(
    fit: Fit,
    procedures: Mapping[str, Procedure],
    years: int = 30,
    replicates: int = 100,
    *,
    seed: int,
    basis: Basis | None = None,
    given: pd.DataFrame | Sequence[pd.DataFrame] | None = None,
    sampling: Mapping[str, int | Iterable[int]] | None = None,
    implementation_sd: float = 0.0,
    parameter_uncertainty: bool = True,
    process_error: bool = True,
    stationary: bool = False,
    workers: int = 1,
    executor: Any = None,
    store: StorePath | None = None,
    progress: bool | None = None,
) -> MSE:
    """Test management procedures in a closed loop, with a fit as the operating model.

    Each replicate draws the parameters and the last stock from the fit's uncertainty. Then, year by year, the
    procedure sets a catch, the stock and its graph move on, and new data are sampled. All procedures meet the same
    random numbers. Each is tried before the study starts.

    Args:
        fit: Of an assessment that has `Dynamics`, alone or coupled to a graph.
        procedures: Each `sceam.Procedure` by name. The first is the one that `differences` refers to.
        years: How many are managed, from the first after the data.
        replicates: How many futures each procedure meets.
        seed: The same seed gives the same study, however it is run.
        basis: The true reference points, by which the procedures are judged. They are set at the start of a replicate.
        given: A climate scenario: future values of the graph's columns, as in `sceam.forecast`. The replicates take a
            list of tables in turn. A procedure learns of it only through its data.
        sampling: By the name of an observation or a column of the graph: the years between its samples, 0 for none, or
            a list of years. By default each keeps its rhythm of the last ten years.
        implementation_sd: Of the log of the catch over the advice. The mean catch is the advice.
        parameter_uncertainty: False takes the parameters as known.
        process_error: False leaves out all future variation, so that recruitment is constant, and the long-run
            reference points follow it. If both are False, every replicate starts from the estimates.
        stationary: True draws a replicate's parameters again if they make the graph explosive, as a persistence above 1
            does. By default the draws are those of `sceam.forecast`.
        workers: The number of local processes. It, `executor`, `store` and `progress` are as in `sceam.self_test`.

    Example:
        procedures = {"Tier 3": sceam.Procedure(sceam.rules.Tier3()), "fixed": sceam.Procedure(sceam.rules.Catch(900))}
        sceam.mse(fit, procedures, years=30, replicates=100, seed=1, workers=2).metrics
    """
    check_fit(fit, "mse")
    kinds = [(type(name), type(one)) for name, one in procedures.items()] if isinstance(procedures, Mapping) else []
    if not kinds or not all(issubclass(name, str) and issubclass(one, Procedure) for name, one in kinds):
        raise InputError("`procedures` is a dict by name, such as {'Tier 3': sceam.Procedure(sceam.rules.Tier3())}.")
    years, seed = check_count("years", years, 1, _MOST_YEARS), check_count("seed", seed, 0)
    replicates = check_count("replicates", replicates, 1, MOST_REPLICATES)
    check_product(procedures=len(procedures), replicates=replicates, years=years, variables=18)
    check_flags(parameter_uncertainty=parameter_uncertainty, process_error=process_error, stationary=stationary)
    check_running(workers, executor, store, progress)
    if not isinstance(sampling, Mapping | None):
        raise InputError("`sampling` is a dict by name, such as {'survey_index': 2} for every other year.")
    if not fit.converged:
        raise InputError(f"A fit that has not converged cannot serve as the truth. {fit.message}")
    if parameter_uncertainty and not has_errors(fit):
        raise InputError("Draws need a fit with standard errors. Fit with them, or use parameter_uncertainty=False.")
    tables = list(given) if isinstance(given, list | tuple) and given else [given]
    plan = {name: list(one) if isinstance(one, Iterable) else one for name, one in (sampling or {}).items()}
    implementation_sd = check_number("implementation_sd", implementation_sd, 0.0)
    settings = implementation_sd, parameter_uncertainty, process_error, stationary
    world = World(fit, years, seed, checked_basis(basis), tables, plan, *settings)
    _ = world.reference, world.design, world.noise(0)
    cautions = false_tails(world.sources, world.last_biomass, "")

    identity: dict[str, Any] = {"study": "mse", "seed": seed, "years": years, "procedures": list(procedures)}
    identity["settings"], managers = digest([world.basis, tables, plan, settings]), {}
    for name, procedure in procedures.items():
        identity[f"procedure {name}"] = digest(procedure._identity())
        managers[name], identity[f"first advice of {name}"] = manager, _ = prepared(name, procedure, world)
        if store is not None and procedure.model is not None and manager.estimator:
            identity |= {f"{entry} of {name}": one for entry, one in fingerprint(manager.estimator.real).items()}
    identity |= fingerprint(fit) if store is not None else {}
    keys = [(name, replicate) for replicate in range(replicates) for name in procedures]
    running = {"workers": workers, "executor": executor, "store": store, "progress": progress}
    outcomes = run_many(Task(managers), keys, identity=identity, **running)
    lost = {replicate: one.failure for (_, replicate), one in outcomes.items() if one.failure}
    if len(lost) == replicates:
        raise InputError(f"No replicate ran to its end. {lost[0]}")
    records = {(name, one): outcomes[name, one].value for name in procedures for one in range(replicates)}
    kept = {key: one for key, one in records.items() if key[1] not in lost}
    result = result_of(world, managers, kept, lost, cautions + runaways(world, kept))
    if not result.converged:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return result
