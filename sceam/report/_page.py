"""The pieces of a page, and their way through the templates. Jinja escapes all text."""

import base64
import functools
import io
from typing import Any, NamedTuple

import jinja2
import pandas as pd

from ..fitting._result import Fit
from ..fitting._tables import as_number

_DPI = 144
_TWO_DECIMALS = ("nll", "aic", "delta_aic")


class Text(NamedTuple):
    text: str
    verbatim: bool = False
    kind: str = "text"


class Picture(NamedTuple):
    description: str
    png: str  # in base 64
    inches: float
    kind: str = "picture"


class Table(NamedTuple):
    title: str
    names: list[str]
    numeric: list[bool]
    rows: list[list[str]]
    folded: bool
    marks: tuple[str, ...] = ()  # a class for each row
    kind: str = "table"


Block = Text | Picture | Table


class Section(NamedTuple):
    title: str
    blocks: list[Block]


class Verdict(NamedTuple):
    subject: str
    message: str
    converged: bool


def picture(figure: Any) -> Picture:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DPI)
    return Picture(figure.get_suptitle(), base64.b64encode(buffer.getvalue()).decode(), figure.get_figwidth())


def _cell(column: str, value: Any) -> str:
    if isinstance(value, tuple):
        return ", ".join(value)
    if pd.isna(value):
        return ""
    if isinstance(value, bool):
        return "yes" if value else "NO" if column == "converged" else "no"
    if not isinstance(value, float):
        return str(value)
    if column in ("time", "last_year"):
        return f"{value:.8g}"
    return f"{value:.2f}" if column in _TWO_DECIMALS else as_number(value)


def table(title: str, frame: pd.DataFrame, folded: bool = False) -> Table:
    """The columns of a frame, without its index."""
    columns = [[_cell(name, value) for value in values.tolist()] for name, values in frame.items()]
    numeric = [kind.kind in "iuf" for kind in frame.dtypes]
    return Table(title, list(map(str, frame)), numeric, [list(row) for row in zip(*columns, strict=True)], folded)


@functools.cache
def _templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader("sceam.report", "templates")
    return jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )


def render(template: str, **values: Any) -> str:
    return _templates().get_template(template).render(**values)


def in_notebook(fit: Fit) -> str:
    blocks = [Text(part) if isinstance(part, str) else table("", part) for part in fit._summary()]
    return render("notebook.html", heading=repr(fit), converged=fit.converged, blocks=blocks)
