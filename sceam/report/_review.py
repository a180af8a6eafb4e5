"""The sections for diagnostics, tests of the graph and posterior draws."""

import pandas as pd

from .. import plots
from ..causal._adjustment import at_lag
from ..causal._d_separation import DSeparation
from ..causal._stepwise import Selection
from ..diagnostics._jitter import Jitter
from ..diagnostics._laplace_check import LaplaceCheck
from ..diagnostics._profile import Profile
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
