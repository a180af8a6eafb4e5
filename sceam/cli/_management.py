"""The basis, the rules and the scenarios of a project, which `sceam advice` and `sceam mse` share."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import pandas as pd

from .. import rules
from .._errors import InputError, suggest
from ..io import read_series
from ..management._basis import Basis
from ._assessment import call, function_of
from ._project import Project


@contextlib.contextmanager
def within(project: Project, key: str) -> Iterator[None]:
    """Say where in the project file a refused setting stands."""
    try:
        yield
    except InputError as error:
        raise InputError(f"In {project.file}, {key}: {error}") from None


def check_stock(project: Project, command: str) -> None:
    if not project["assessment"]:
        raise InputError(f"`sceam {command}` needs a stock, and {project.file} has no [assessment]. Add one.")


def basis_of(project: Project, table: dict[str, Any]) -> Basis:
    """TOML has no None, so an open end of the years is written inf or -inf."""
    if isinstance(years := table.get("years"), list):
        table = table | {"years": [None if math.isinf(year) else year for year in years]}
    with within(project, "basis"):
        return Basis(**table)


def rule_of(project: Project, entry: Any) -> Any:
    """From a table with a `kind`, the kind alone, a "module:function", or a list with a rule for each year."""
    if isinstance(entry, list):
        return [rule_of(project, one) for one in entry]
    if isinstance(entry, str) and ":" in entry:
        return function_of(project, entry)
    options = {"kind": entry} if isinstance(entry, str) else dict(entry)
    if (kind := options.pop("kind", None)) not in rules.__all__:
        problem = "a rule needs a kind" if kind is None else f"there is no rule {kind!r}"
        raise InputError(
            f'{problem}. {suggest(str(kind), rules.__all__)} Write a rule like {{ kind = "F", value = 0.2 }}, or your '
            'own as "module:function".'
        )
    return call(getattr(rules, kind), kind, **options)


def scenarios_of(project: Project, table: str) -> dict[str, pd.DataFrame | None] | None:
    files, real = project[table].get("scenarios", {}), project.real()
    return {name: read_series(project.path(file), real=real) if file else None for name, file in files.items()} or None
