"""The `sceam` command. This is the only part of sceam that may import `assessments`."""

import argparse
import io
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path

from assessments import goa_pollock

from .._errors import ConvergenceWarning, InputError
from ..results._saving import version_of
from . import _dsem, _fit, _forecast, _init, _peels, _pollock, _selftest
from ._output import FAILED, REFUSED


def _in_users_code(error: Exception) -> str:
    """The last line on the way to an error that is the user's own, such as one of a project's model."""
    theirs = (
        str(Path(__file__).parents[1]),
        str(Path(goa_pollock.__file__).parents[1]),
        sys.prefix,
        sys.base_prefix,
        "<",
    )
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(theirs)]
    return f"In {frames[-1].filename}, line {frames[-1].lineno}: {frames[-1].line}\n" if frames else ""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 for success, 2 for bad input, 3 for a fit that has not converged."""
    parser = argparse.ArgumentParser(prog="sceam", description="Ecosystem-linked fish stock assessment.")
    parser.add_argument("--version", action="version", version=f"sceam {version_of('sceam')}")
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")
    for module in (_pollock, _init, _fit, _forecast, _peels, _selftest, _dsem):
        module.add_commands(commands)
    options = parser.parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the terminal cannot show is no failure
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
        where = f"{_in_users_code(error)}Set SCEAM_TRACEBACK=1 to see the whole way there."
        print(f"sceam: {type(error).__name__}: {error}\n{where}", file=sys.stderr)
        return FAILED
