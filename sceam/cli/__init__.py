"""The `sceam` command. This is the only part of sceam that may import `assessments`."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence

from .._errors import ConvergenceWarning, InputError, users_line
from ..coupling._targets import HEADING
from ..storage._saved_file import version_of
from . import _advice, _check, _dsem, _fit, _forecast, _init, _mse, _peels, _pollock, _selftest
from ._models import project_model
from ._output import FAILED, REFUSED

__all__ = ["main", "project_model"]

# Scripts may shorten a flag. These must not take a short form away from one that had it to itself.
_YIELDING = ("--columns", "--decimal", "--names", "--names-from", "--priors", "--real", "--stack", "--values-from")


class _Parser(argparse.ArgumentParser):
    def _get_option_tuples(self, option_string: str) -> list:
        matches = super()._get_option_tuples(option_string)
        return [match for match in matches if match[1] not in _YIELDING] or matches


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 for success, 2 for bad input, 3 for a fit that has not converged.

    Args:
        arguments: The words that would follow `sceam` on the command line. The default is this program's own.

    Example:
        sceam.cli.main(["advice", "example/sceam.toml"])
    """
    parser = _Parser(prog="sceam", description="Ecosystem-linked fish stock assessment.")
    parser.add_argument("--version", action="version", version=f"sceam {version_of('sceam')}")
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")
    for module in (_pollock, _init, _fit, _advice, _forecast, _peels, _selftest, _check, _mse, _dsem):
        module.add_commands(commands)
    options = parser.parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the terminal cannot show is no failure
    try:
        # The commands print the verdict themselves.
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            warnings.filterwarnings("ignore", f".*{HEADING}")
            return options.run(options)
    except KeyboardInterrupt:
        print("sceam: interrupted.", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except Exception as error:
        if os.environ.get("SCEAM_TRACEBACK"):
            raise
        if isinstance(error, InputError | OSError):
            print(f"sceam: {error}", file=sys.stderr)
            return REFUSED
        lines = [f"sceam: {type(error).__name__}: {error}", users_line(error), *getattr(error, "__notes__", ())]
        print(*filter(None, lines), "Set SCEAM_TRACEBACK=1 to see the whole way there.", sep="\n", file=sys.stderr)
        return FAILED
