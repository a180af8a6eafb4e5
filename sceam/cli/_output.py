"""What the commands share: exit statuses, progress and printing."""

import sys
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from ..fitting._fit import fit
from ..fitting._result import Fit
from ..fitting._tables import as_text
from ..laplace._model import BaseModel

FAILED, REFUSED, NOT_CONVERGED = 1, 2, 3


def note(text: str) -> None:
    """Progress goes to standard error, so that results can be redirected on their own."""
    print(text, file=sys.stderr, flush=True)


def fit_each(models: Mapping[str, BaseModel], std_errors: bool = True, verdicts: bool = True) -> dict[str, Fit]:
    """Fit from default starts, then print every verdict that has something to say, ahead of any result."""
    fits = {}
    for number, (name, model) in enumerate(models.items(), 1):
        count = f" ({number} of {len(models)}){'; the first also compiles' * (number == 1)}" * (len(models) > 1)
        note(f"Fitting {name}{count} ...")
        fits[name] = fit(model, std_errors=std_errors)
    if verdicts:
        print_verdicts(fits)
    return fits


def print_verdicts(fits: Mapping[str, Fit]) -> None:
    for name, result in sorted(fits.items(), key=lambda item: item[1].converged):
        if not result.converged or "\n" in result.message:
            print(f"{name}: {result.message}\n")


def print_heading(study: Any, name: str = "") -> None:
    """A study's verdict, and then its title and whether its data are synthetic."""
    print("\n".join(filter(None, [f"{name}: {study.message}" if name else study.message, str(study._labels)])) + "\n")


def show(title: str, table: pd.DataFrame, index: bool = True) -> None:
    print(f"{title}\n{as_text(table.reset_index() if index else table, index=False)}\n")


def status(fits: Iterable[Fit]) -> int:
    return 0 if all(result.converged for result in fits) else NOT_CONVERGED
