"""What the study commands share: the choice of a model, and the way to run many fits."""

import argparse
import contextlib
from collections.abc import Iterator
from typing import Any

from assessments import goa_pollock

from .._errors import InputError, listed, suggest
from ..laplace._model import BaseModel
from ..results._solving import check_count
from ._dsem import add_dsem_options, dsem_from
from ._pollock import pollock_models, real_stock

_OF_A_DSEM = ("family", "latent", "reml", "delta0", "stationary", "time", "sheet", "missing", "encoding")


def add_source_options(command: argparse.ArgumentParser) -> None:
    """The options that `models_from` reads."""
    group = command.add_argument_group("the model")
    group.add_argument(
        "source",
        nargs="?",
        choices=("pollock", "synthetic", "dsem"),
        default="pollock",
        help="Gulf of Alaska pollock (the default), a made-up stock like it, or a DSEM on its own",
    )
    group.add_argument(
        "--data",
        metavar="PATH",
        help="pollock: the folder with the four data files (default: download them); dsem: the table",
    )
    group.add_argument(
        "--graph",
        nargs="+",
        action="extend",
        metavar="GRAPH",
        help=f"any of {', '.join(goa_pollock.GRAPHS)} (default: moderate); dsem: files in arrow-lag notation",
    )
    group.add_argument("--stock-seed", type=int, metavar="SEED", help="of the synthetic stock (default: 1)")
    add_dsem_options(command)


def models_from(options: argparse.Namespace) -> dict[str, BaseModel]:
    """A model for each graph, by a name to print. The names of synthetic ones say that they are."""
    if options.stock_seed is not None and options.source != "synthetic":
        raise InputError("--stock-seed is for the synthetic stock. Write `synthetic` after the command.")
    if options.source == "dsem":
        if not (options.graph and options.data):
            raise InputError("A DSEM needs both --graph FILE and --data FILE.")
        return {path: dsem_from(argparse.Namespace(**vars(options) | {"graph": path})) for path in options.graph}
    cure = "For a DSEM from files, write `dsem` after the command."
    if given := [f"--{name}" for name in _OF_A_DSEM if getattr(options, name)]:
        raise InputError(f"The {options.source} stock takes no {listed(given)}. {cure}")
    graphs = options.graph or ["moderate"]
    for name in graphs:
        if name not in goa_pollock.GRAPHS:
            raise InputError(f"There is no pollock graph {name!r}. {suggest(name, goa_pollock.GRAPHS)} {cure}")
    if options.source == "pollock":
        return dict(pollock_models(*real_stock(options.data), graphs))
    if options.data:
        raise InputError("The synthetic stock reads no files. Leave out --data.")
    seed = 1 if options.stock_seed is None else check_count("--stock-seed", options.stock_seed, 0)
    models = pollock_models(*goa_pollock.synthetic(seed), graphs)
    return {f"{name} (SYNTHETIC stock)": model for name, model in models.items()}


def add_running_options(command: argparse.ArgumentParser) -> None:
    """The options that `running` reads."""
    group = command.add_argument_group("running the fits")
    where = group.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, default=1, metavar="N", help="local processes (default: 1)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster, as in tcp://HOST:8786")
    group.add_argument(
        "--store", metavar="FILE", help="keep results here as they arrive; the same command then resumes"
    )


@contextlib.contextmanager
def running(options: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """The `workers`, `executor` and `store` of a study. Enter it before fitting, so a bad address fails early."""
    settings = {"workers": check_count("--workers", options.workers, 1), "store": options.store}
    if options.scheduler is None:
        yield settings | {"executor": None}
        return
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'dask[distributed]'.") from None
    try:
        client = distributed.Client(options.scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {options.scheduler} ({error}). Give the address that "
            "`dask scheduler` printed."
        ) from error
    with contextlib.closing(client):
        yield settings | {"executor": client}
