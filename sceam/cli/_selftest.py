"""`sceam selftest`."""

import argparse
from typing import Any

from .._errors import InputError
from ..results._solving import check_count
from ..studies._self_test import self_test
from ._output import NOT_CONVERGED, fit_each, note
from ._source import add_running_options, add_source_options, models_from, running


def add_commands(commands: Any) -> None:
    text = "simulate from a fit, refit each data set, and print the bias"
    command = commands.add_parser("selftest", help=text, description=text)
    command.add_argument("--replicates", type=int, default=100, metavar="N", help="how many (default: 100)")
    command.add_argument("--seed", type=int, default=1, help="of the replicates (default: 1)")
    command.add_argument("--idealistic", action="store_true", help="simulate the covariates without gaps")
    command.add_argument(
        "--no-std-errors", action="store_true", help="skip standard errors: much faster, but no coverage"
    )
    add_source_options(command)
    add_running_options(command)
    command.set_defaults(run=_run)


def _run(options: argparse.Namespace) -> int:
    check_count("--replicates", options.replicates, 1)
    check_count("--seed", options.seed, 0)
    if len(options.graph or ()) > 1:
        raise InputError("selftest takes one --graph. Run it once for each.")
    models = models_from(options)
    with running(options) as settings:
        # The Hessian of the first fit is worth its cost even without errors, since every refit inherits it.
        ((name, fit),) = fit_each(models).items()
        if not fit.converged:
            note("sceam: a fit that has not converged cannot serve as the truth.")
            return NOT_CONVERGED
        note(f"Simulating and refitting {options.replicates} data sets ...")
        result = self_test(
            fit,
            options.replicates,
            seed=options.seed,
            idealistic=options.idealistic,
            std_errors=not options.no_std_errors,
            **settings,
        )
    print(f"{name}: {result.summary()}")
    return 0 if result.replicates["converged"].all() else NOT_CONVERGED
