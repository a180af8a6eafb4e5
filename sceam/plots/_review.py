"""Plots that a review asks for."""

import numpy as np
from scipy import special

from .._errors import InputError
from ..diagnostics._profile import Profile
from . import _canvas
from ._canvas import GREY, INK, Figure, name_panel, panels, styled

_MOST_COMPONENTS = 8


@styled
def profile(study: Profile) -> Figure:
    """A likelihood profile, and beside it the components that change most, which show where the data disagree.

    Args:
        study: The result of `sceam.profile`.

    Example:
        sceam.plots.profile(sceam.profile(fit, "ssb")).savefig("profile.png")
    """
    if not isinstance(study, Profile):
        raise InputError("plots.profile takes the result of sceam.profile(fit, name).")
    table = study.table
    sound = table["converged"].to_numpy(dtype=bool)
    total, parts = table["change"][sound], study.components[sound]
    parts -= parts.min()
    largest = parts.max().nlargest(_MOST_COMPONENTS)
    figure, (left, right) = panels(2, 2, 3.2)
    left.plot(total, "o-", color=INK)
    left.axhline(special.chdtri(1, 1 - study.level) / 2, color=GREY, linewidth=0.8, linestyle="--")
    for end in np.array(study.interval)[np.isfinite(study.interval)]:
        left.axvline(end, color=GREY, linewidth=0.8, linestyle=":")
    names = largest.index[largest > 1e-3]
    lines = {name: right.plot(parts[name], **_canvas.line_style(place))[0] for place, name in enumerate(names)}
    if lines:
        _canvas.add_legend(right, lines, loc="upper left", bbox_to_anchor=(1, 1))
    name_panel(left, "Total", "change in nll")
    name_panel(right, "By component", "nll above its least")
    for axes in (left, right):
        axes.set_xlabel(study._labels.with_unit(str(table.index.name)))
    caption = (
        f"The dashed line is the limit of the {100 * study.level:g}% interval, and the dotted lines are its ends. "
        "Components whose least values lie apart are in conflict."
    )
    problem = "" if sound.all() else f"NOT CONVERGED: {(~sound).sum()} of {len(sound)} fits, which are not drawn."
    return _canvas.finish(figure, f"Profile of {table.index.name}", caption, study._labels, problem)
