"""The sections for diagnostics, tests of the graph and posterior draws."""

import pandas as pd

from .. import plots
from ..causal._adjustment import at_lag
from ..causal._d_separation import DSeparation
from ..causal._stepwise import Selection
from ..diagnostics._derived_means import DerivedMeans
from ..diagnostics._jitter import Jitter
from ..diagnostics._laplace_check import LaplaceCheck
from ..diagnostics._profile import Profile
from ..diagnostics.peels._leave_out import LeaveOut
from ..diagnostics.placebo._placebo import Placebo
from ..fitting._result import Fit
from ..fitting._tables import in_long_vector
from ..posterior._draws import Posterior
from ._page import Section, Text, table
from ._sections import listing, plotted


def of_jitter(result: Jitter, fit: Fit) -> Section:
    runs = result.table.sort_values("nll").reset_index()
    return Section("Jitter", [Text(result.message), table("Runs", runs, True)])


def of_profile(result: Profile, fit: Fit) -> Section:
    # A derived quantity of one number has a column besides the index that it gives its name.
    name = result.table.index.name
    blocks = [
        Text(result.message),
        plotted(plots.profile, result),
        table("Fits", result.table.drop(columns=name, errors="ignore").reset_index(), True),
        table("Change by component", result.components.reset_index(allow_duplicates=True), True),
    ]
    return Section(f"Profile of {name}", blocks)


def of_laplace_check(result: LaplaceCheck, fit: Fit) -> Section:
    return Section("Laplace check", [Text(result.message), table("Bias", result._shown().reset_index(), True)])


def of_leave_out(result: LeaveOut, fit: Fit) -> Section:
    blocks = [
        Text(result.message),
        plotted(plots.leave_out, result),
        listing("The last year, and its relative change from the full fit", result._main()),
        table("Runs", result.table.reset_index(), True),
    ]
    return Section("Without each index", blocks)


def of_placebo(result: Placebo, fit: Fit) -> Section:
    replicates = table("Replicates", result.table.reset_index(), True)
    return Section("Placebo test", [Text(result.message), plotted(plots.placebo, result), replicates])


def of_means(result: DerivedMeans, fit: Fit) -> Section:
    blocks = [Text(result.message), listing("Ratio of the mean to the estimate", result.table.reset_index())]
    for name in result.table.index:
        if (rows := result.derived(name)).index.nlevels == 1:
            blocks.append(table(result._labels.with_unit(name), rows.reset_index(drop=not rows.index.name), True))
    return Section("Means", blocks)


def of_d_separation(result: DSeparation, fit: Fit) -> Section:
    tests = result.tests.sort_values("p_value")
    tests["given"] = [", ".join(at_lag(*member) for member in given) for given in tests["given"]]
    return Section("d-separation", [Text(result._heading()), *([listing("Claims", tests)] if len(tests) else [])])


def of_selection(result: Selection, fit: Fit) -> Section:
    blocks = [
        Text(f"{result.message}\nThe p-values of a selected graph ignore the search, and so are too small."),
        Text(result.sem, True),
        listing("Steps", result.steps.drop(columns="included")),
    ]
    return Section("Stepwise selection", blocks)


def of_posterior(result: Posterior, fit: Fit) -> Section:
    parameters = result.parameters
    blocks = [
        Text(f"{result.message}\nlower and upper enclose 95%. estimate and std_error are those of the fit."),
        listing("Parameters", parameters[~in_long_vector(parameters.index)].reset_index()),
    ]
    for name in result._derived_names:
        rows: pd.DataFrame = result.derived(name)
        if rows.index.nlevels == 1:
            blocks.append(table(result._labels.with_unit(name), rows.reset_index(drop=not rows.index.name), True))
    return Section("Posterior", blocks)
