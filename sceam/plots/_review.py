"""Plots that a review asks for."""

import numpy as np
from scipy import special

from .._errors import InputError
from ..diagnostics._profile import Profile
from ..diagnostics.peels._held_out import MEAN_BIN
from ..diagnostics.peels._leave_out import LeaveOut
from ..diagnostics.placebo._placebo import Placebo
from ..fitting._fit_arguments import Names
from ..forecasting._hindcast import Hindcast
from . import _canvas
from ._canvas import BLUE, GREY, INK, RED, Figure, chosen, name_panel, on_time_axis, panels, spelt, styled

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


@styled
def placebo(study: Placebo) -> Figure:
    """What the made-up covariates gained, beside what the real ones did.

    Args:
        study: The result of `sceam.placebo`.

    Example:
        sceam.plots.placebo(sceam.placebo(fit, seed=1)).savefig("placebo.png")
    """
    if not isinstance(study, Placebo):
        raise InputError("plots.placebo takes the result of sceam.placebo(fit, seed=1).")
    gains = study.table["gain"].dropna()
    figure, (axes,) = panels(1, 1, 2.8)
    axes.hist(gains, np.histogram_bin_edges([0, *gains, study.gain], 30).tolist(), color=BLUE, alpha=0.7)
    axes.axvline(study.gain, color=RED)
    name_panel(axes, f"p = {study.p_value:.3g}", "made-up sets")
    axes.set_xlabel("gain in log-likelihood")
    caption = (
        "The line is the gain of the real covariates. The bars are those of covariates with no bearing on the stock."
    )
    problem = "" if study.converged else study.message.partition(". ")[0]
    return _canvas.finish(figure, "Placebo test", caption, study._labels, problem)


@styled
def leave_out(study: LeaveOut, variables: Names = None) -> Figure:
    """The run without each index, beside the full fit and its interval.

    Args:
        study: The result of `sceam.leave_out`.
        variables: By default SSB, F and recruitment, or the first nine where there are none of those.

    Example:
        sceam.plots.leave_out(sceam.leave_out(fit), "ssb").savefig("leave-out.png")
    """
    if not isinstance(study, LeaveOut):
        raise InputError("plots.leave_out takes the result of sceam.leave_out(fit).")
    table = study.estimates
    names, rest = chosen(variables, (study._main() if variables is None else table)["variable"], 9, "series")
    names = _canvas.usual_first(names) if variables is None else names
    figure, grid = panels(len(names), 1 if len(names) <= 3 else 3, 2.1)
    for axes, name in zip(grid, names, strict=True):
        rows = table[table["variable"] == name]
        full = rows.drop_duplicates("time")
        x = on_time_axis(axes, full["time"])
        axes.fill_between(x, full["lower"], full["upper"], color=GREY, alpha=0.2, linewidth=0)
        lines = {"full fit": axes.plot(x, full["full_fit"], color=INK, linewidth=2)[0]}
        for place, (label, run) in enumerate(rows.groupby("left_out", sort=False)):
            if run["converged"].all():
                lines[f"without {label}"] = axes.plot(x, run["estimate"], lw=1.1, **_canvas.line_style(place))[0]
        if axes is grid[0 if len(grid) <= 3 else 2]:
            _canvas.add_legend(axes, lines, loc="upper left", bbox_to_anchor=(1, 1))
        _canvas.from_zero(axes)
        name_panel(axes, spelt(name), study._labels.units.get(name, ""))
    caption = f"The band is the {100 * study.level:g}% interval of the full fit.{rest}"
    problem = "" if study.converged else f"{study.message.partition('. ')[0]}. What failed is not drawn."
    return _canvas.finish(figure, "Without each index", caption, study._labels, problem)


@styled
def held_out(study: Hindcast, variables: Names = None) -> Figure:
    """A hindcast's forecasts of the observations a year after each cut, beside those observations.

    Args:
        study: The result of `sceam.hindcast`, for an assessment.
        variables: The names of observations. The default is the first twelve.

    Example:
        sceam.plots.held_out(sceam.hindcast(fit, peels=5)).savefig("held-out.png")
    """
    if not isinstance(study, Hindcast) or study._observations.empty:
        raise InputError("plots.held_out takes the result of sceam.hindcast(fit), for the fit of an assessment.")
    table = study._observations[study._observations["horizon"] == 1]
    names, rest = chosen(variables, table["variable"], 12, "observation")
    figure, grid = panels(len(names), 3, 2.1)
    for axes, name in zip(grid, names, strict=True):
        rows, marks = table[table["variable"] == name], {}
        rows = rows.assign(estimate=rows["estimate"].where(rows["converged"]), bin=rows["bin"].fillna(0))
        for place, model in enumerate(table["model"].unique()):
            for _, own in rows[rows["model"] == model].sort_values("time").groupby("bin"):
                x, colour = on_time_axis(axes, own["time"]), _canvas.line_style(place)["color"]
                (marks["observed"],) = axes.plot(x, own["target"], "o-", color=INK, ms=3, lw=0.6)
                axes.vlines(x, own["target"], own["estimate"], color=colour, linewidth=0.6)
                (marks[model or "forecast"],) = axes.plot(x, own["estimate"], "s^Dv"[place % 4], color=colour, ms=4)
        if axes is grid[0]:
            _canvas.add_legend(axes, marks)
        name_panel(axes, name, {MEAN_BIN: "mean bin", "log": "log"}.get(rows["measure"].iloc[0], ""))
    caption = f"Each forecast is from the data up to the year before. An index by age has a line for each age.{rest}"
    problem = "" if study.converged else f"{study.message.partition('. ')[0]}. What failed is not drawn."
    return _canvas.finish(figure, "Held-out observations", caption, study._labels, problem)
