"""The error and the warning that sceam raises, and wording that its messages share."""

import difflib
import os
import sys
import traceback
from collections.abc import Iterable
from pathlib import Path


class InputError(ValueError):
    """Something the user gave cannot be used. The message names it and the cure.

    Example:
        try:
            sceam.equations_graph("y = ")
        except sceam.InputError as error:
            print(error)
    """


class ChangedCode(InputError):
    """The code that a fit was made with is not there any more. That is no failure of one replicate or peel."""


class ConvergenceWarning(UserWarning):
    """A fit has not converged. The message says why and what to try.

    Example:
        import warnings

        with warnings.catch_warnings():
            warnings.simplefilter("error", sceam.ConvergenceWarning)  # stop if the fit fails
            fit = sceam.fit(model)
    """


def listed(names: Iterable[object], most: int = 12) -> str:
    """Join names with commas, cutting a long list short."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def suggest(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to a misspelt one, or else lists the choices."""
    by_lower_case = {choice.lower(): choice for choice in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    return f"The choices are: {listed(by_lower_case.values())}." if by_lower_case else "There are none."


def users_line(error: BaseException) -> str:
    """The last line on the way to an error that is the user's own, or nothing."""
    packages = Path(__file__).parent, Path(__file__).parent.with_name("assessments")
    libraries = (*(os.path.join(folder, "") for folder in (*packages, sys.prefix, sys.base_prefix)), "<")
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(libraries)]
    return f"In {frames[-1].filename}, line {frames[-1].lineno}: {frames[-1].line}" if frames else ""
