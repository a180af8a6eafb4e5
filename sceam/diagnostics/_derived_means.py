"""The means of derived quantities, beside their usual estimates."""

import dataclasses

import numpy as np
import pandas as pd

from .._errors import InputError, listed, suggest
from ..fitting._at_estimates import point_of
from ..fitting._fit_arguments import check_fit
from ..fitting._result import Fit
from ..laplace.uncertainty._means import epsilon_means
from ._result import Diagnostic, verdict_on

_FAR = 0.2  # the mean of a lognormal is then 1.8% above the method's


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class DerivedMeans(Diagnostic):
    """The result of `sceam.derived_means`.

    Attributes:
        table: By name: the `least` and the `greatest` ratio of the mean to the estimate.
    """

    _kind = "table of means"

    _derived: dict[str, pd.DataFrame]

    def derived(self, name: str) -> pd.DataFrame:
        """`fit.derived(name)`, with the `mean` and its `ratio` to the estimate."""
        if name not in self._derived:
            raise InputError(f"There is no derived quantity {name!r}. {suggest(name, self._derived)}")
        return self._derived[name].copy()


def derived_means(fit: Fit) -> DerivedMeans:
    """The mean of each derived quantity over the random effects, by TMB's epsilon method (`bias.correct = TRUE`).

    A fit's own estimates are at the mode of the random effects, which for recruitment is the median. As in TMB, the
    parameters count as known and the correction is of the first order in the variance.

    Args:
        fit: Of a model with derived quantities. It needs no standard errors.

    Example:
        sceam.derived_means(fit).derived("recruitment")["mean"]
    """
    check_fit(fit, "derived_means")
    if not fit.derived_names:
        raise InputError("The fit has no derived quantity. Give the Model `derived`, or the Prediction `derived=`.")
    means, tables = epsilon_means(point_of(fit)), {}
    for name in fit.derived_names:
        table = fit.derived(name).assign(mean=np.ravel(means[name]))
        tables[name] = table.assign(ratio=table["mean"] / table["estimate"].where(table["estimate"] != 0))
    ranges = {name: {"least": one["ratio"].min(), "greatest": one["ratio"].max()} for name, one in tables.items()}
    lines = ["Means over the random effects by the epsilon method, with the parameters at their estimates."]
    if far := [name for name, one in tables.items() if (one["estimate"] > 0).all() and one["ratio"].max() > 1 + _FAR]:
        lines.append(
            f"Some means of {listed(far)} lie more than {_FAR:.0%} above the estimate, where the method falls short of "
            'the true mean. For forecast years use sceam.forecast(fit, draws=1000, statistic="mean").'
        )
    table = pd.DataFrame.from_dict(ranges, orient="index").rename_axis("name")
    return DerivedMeans(verdict_on(fit, *lines), table, tables, _labels=fit._labels)
