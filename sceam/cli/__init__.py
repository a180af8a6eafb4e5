"""The `sceam` command. This is the only part of sceam that may import `assessments`."""

import argparse
import importlib.metadata
import os
import sys
import warnings
from collections.abc import Sequence

from .._errors import ConvergenceWarning, InputError
from . import _dsem, _forecast, _hindcast, _pollock, _selftest
from ._output import FAILED, REFUSED


def _version() -> str:
    try:
        return importlib.metadata.version("sceam")
    except importlib.metadata.PackageNotFoundError:
        return "(not installed)"


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 for success, 2 for bad input, 3 for a fit that has not converged."""
    parser = argparse.ArgumentParser(prog="sceam", description="Ecosystem-linked fish stock assessment.")
    parser.add_argument("--version", action="version", version=f"sceam {_version()}")
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")
    for module in (_pollock, _dsem, _forecast, _hindcast, _selftest):
        module.add_commands(commands)
    options = parser.parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the commands print the verdict themselves
            return options.run(options)
    except KeyboardInterrupt:
        print("sceam: interrupted.", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except (InputError, OSError) as error:
        print(f"sceam: {error}", file=sys.stderr)
        return REFUSED
    except Exception as error:
        if os.environ.get("SCEAM_TRACEBACK"):
            raise
        print(f"sceam: {type(error).__name__}: {error}\nSet SCEAM_TRACEBACK=1 to see where.", file=sys.stderr)
        return FAILED
