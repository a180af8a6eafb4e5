"""An overview of the data."""

import numpy as np

from .._errors import InputError
from ..coupling._contract import Assessment
from ..coupling._coupled import as_model
from ..fitting._inputs import inputs_of
from ..fitting._labels import labels_of
from ..fitting._result import Fit
from ..laplace._model import BaseModel
from . import _canvas
from ._canvas import BLUE, Figure, finish_for, on_time_axis, panels, styled


@styled
def data(source: Fit | BaseModel | Assessment) -> Figure:
    """Which times have data, for each observation of the assessment and each column of the DSEM.

    Args:
        source: A fit, or a model that is not yet fitted.

    Example:
        sceam.plots.data(model).savefig("data.png")
    """
    source = source if isinstance(source, Fit) else as_model(source)
    inputs = source._inputs if isinstance(source, Fit) else inputs_of(source)
    rows = [
        (name, part["years"][(part["weight"] > 0).reshape(len(part["years"]), -1).any(axis=1)], "s", BLUE)
        for name, part in inputs.get("observations", {}).items()
        if len(part["years"])
    ]
    rows += [(name, column.dropna().index, "o", _canvas.GREEN) for name, column in inputs.get("series", {}).items()]
    if not (rows := [row for row in rows if len(row[1])]):
        raise InputError("There are no data to plot. Those of a bare Model are hidden in its function.")
    figure, (axes,) = panels(1)
    figure.set_figheight(min(1.4 + 0.22 * len(rows), 60))
    for number, (_, times, marker, colour) in enumerate(rows):
        axes.plot(on_time_axis(axes, times), np.full(len(times), number), marker, color=colour, markersize=5)
    axes.set_yticks(range(len(rows)), [f"{name} ({len(times)})" for name, times, *_ in rows])
    axes.set_ylim(len(rows) - 0.3, -0.7)
    axes.grid(color=_canvas.PALE)
    caption = "Blue squares are the assessment's observations, and green points the DSEM's. Counts are in brackets."
    if isinstance(source, Fit):
        return finish_for(source, figure, "Data", caption)
    return _canvas.finish(figure, "Data", caption, labels_of(source))
