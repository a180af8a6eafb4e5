"""`sceam selftest`."""

import argparse
from typing import Any

from .._arguments import check_choice
from .._errors import InputError, listed
from .._limits import MOST_REPLICATES
from ..simulation.self_test._priors import CHOICES
from ..simulation.self_test._study import self_test
from ._output import NOT_CONVERGED, note
from ._study import Count, add_running_options, add_study, refitting, settle


def add_commands(commands: Any) -> None:
    text = "simulate from a fit, refit each data set, and print the bias"
    counts = {"replicates": Count(100, 1, "how many", MOST_REPLICATES), "seed": Count(1, 0, "of the replicates")}
    command = add_study(commands, "selftest", text, counts, _run)
    command.add_argument("--idealistic", action="store_true", default=None, help="simulate the covariates without gaps")
    command.add_argument("--priors", choices=CHOICES, help="centre or redraw them about the truth (default: declared)")
    add_running_options(command, "coverage")


def _run(options: argparse.Namespace) -> int:
    project = settle(options)
    check_choice("selftest.priors", options.priors, CHOICES)
    if project and not options.graph:
        options.graph = [project["selftest"]["graph"]] if "graph" in project["selftest"] else list(project["graphs"])
    if len(options.graph or ()) > 1:
        raise InputError(f"selftest takes one --graph. Run it once for each of {listed(options.graph)}.")
    # The Hessian of the first fit is worth its cost even without errors, since every refit inherits it.
    with refitting(options, project, True) as (source, fits, settings):
        ((name, fit),) = fits.items()
        if not fit.converged:
            note("sceam: a fit that has not converged cannot serve as the truth.")
            return NOT_CONVERGED
        note(f"Simulating and refitting {options.replicates} data sets ...")
        result = self_test(
            fit, options.replicates, seed=options.seed, idealistic=options.idealistic, priors=options.priors, **settings
        )
    print(f"{name}: {result.summary()}")
    converged = result.replicates["converged"]
    if source.results:
        tables = result.replicates, result.bias if converged.any() else None
        source.results.keep_study(name, "selftest", result, bool(converged.all()), fits, *tables)
    return 0 if converged.all() else NOT_CONVERGED
