"""Pearson residuals of an assessment's data, and the weights for compositions that follow from them."""

import numpy as np
import pandas as pd
from scipy import stats

from ..._errors import InputError
from ...coupling._coupled import Coupled
from ...distributions import LogisticNormal, Multinomial
from ...fitting._fit_arguments import check_fit
from ...fitting._result import Fit
from ._fitted_observations import Fitted, fitted


@np.errstate(all="ignore")
def pearson(part: Fitted) -> pd.DataFrame:
    """A row for each number, and for each bin that takes part in a composition."""
    distribution, values = part.distribution, part.values
    used = np.broadcast_to(np.asarray(getattr(distribution, "bins", True), dtype=bool), values.shape) & ~np.isnan(
        values
    )
    if isinstance(distribution, LogisticNormal):
        # It has no moments in closed form, but its centred log-ratios do.
        used = used & (values != 0)
        expected, last = distribution._expected(used, np)
        errors, count = np.log(np.where(used, values, 1.0) / expected), used.sum(1, keepdims=True)
        places, taken = np.arange(used.shape[1]), used & ~last
        rho = np.reshape(0.0 if distribution.rho is None else distribution.rho, (-1, 1, 1))
        sums = taken * (rho ** np.abs(places - places[:, None]) @ taken[..., None])[..., 0]  # of the correlations
        variances = taken - 2 * sums / count + sums.sum(1, keepdims=True) / count**2
        spread = np.reshape(distribution.sd, (-1, 1)) * np.sqrt(variances)
        residual = (errors - errors.sum(1, keepdims=True) / count) / spread
        mean, sd, used = expected / (expected * used).sum(1, keepdims=True), np.full((1, 1), np.nan), used & (count > 1)
    else:
        try:
            mean, variance = (
                np.reshape(one, (len(values), -1)) for one in np.broadcast_arrays(*distribution.moments())
            )
        except NotImplementedError:
            mean = variance = np.full((1, 1), np.nan)
        sd = np.sqrt(variance)
        residual, used = (values - mean) / sd, used & ~((sd == 0) & (values == mean))
    return part.table(predicted=mean, residual=residual, sd=sd)[used.ravel()]


def francis_weights(fit: Fit) -> pd.DataFrame:
    """Multipliers for the sample sizes of each multinomial composition, by Francis's (2011) method TA1.8.

    They make the yearly errors in mean age, or mean length, as large as the sample sizes imply. Bins count as equally
    wide. Multiply the sample sizes, fit again, and repeat until the weights are near 1.

    Args:
        fit: The result of `sceam.fit`.

    Returns:
        By name: the number of `years`, their mean `sample_size`, and the `weight` with its 95% interval, `lower` to
        `upper`. A composition with a single year has no weight.

    Example:
        sceam.francis_weights(fit)["weight"]
    """
    check_fit(fit, "francis_weights")
    rows = {}
    for part in fitted(fit, fit.model) if isinstance(fit.model, Coupled) else ():
        if not isinstance(part.distribution, Multinomial):
            continue
        expected, bins = part.distribution.moments()[0], np.arange(part.values.shape[1])
        observed = np.where(np.asarray(part.distribution.bins), part.values, 0.0)
        sizes, mean = np.asarray(part.distribution.sample_size), expected @ bins
        with np.errstate(all="ignore"):
            errors = (observed @ bins / observed.sum(1) - mean) / np.sqrt((expected @ bins**2 - mean**2) / sizes)
        errors = errors[np.isfinite(errors) & (sizes > 0)]
        weight, freedom = 1 / errors.var(ddof=1) if errors.size > 1 else np.nan, max(errors.size - 1, 1)
        limits = weight * stats.chi2.ppf([0.025, 0.975], freedom) / freedom
        rows[part.name] = (errors.size, sizes.mean(), weight, *limits)
    if not rows:
        raise InputError(
            "Francis weights are for an assessment's multinomial compositions, and this fit has none. The "
            "Dirichlet-multinomial and the logistic-normal estimate their own weight."
        )
    columns = ["years", "sample_size", "weight", "lower", "upper"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("name")
