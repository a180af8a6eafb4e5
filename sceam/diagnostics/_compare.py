"""Several fits side by side."""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd

from .._errors import InputError, listed
from ..fitting._result import Fit
from ._comparability import differences


def check_fits(fits: object) -> None:
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(one, Fit) for one in fits.values()):
        raise InputError("compare takes fits by name: sceam.compare({'iid': first, 'causal': second}).")


def _why_not(fits: Mapping[str, Fit]) -> str:
    """Why the AICs do not compare, or nothing if they do."""
    groups: list[list[str]] = []
    for name, fit in fits.items():
        alike = next((group for group in groups if not any(differences(fits[group[0]], fit))), None)
        if alike is None:
            groups.append([name])
        else:
            alike.append(name)
    (first, *_), *others = groups
    if not others:
        return ""
    reasons = [
        f"{first!r} and {name!r} differ in {listed(differences(fits[first], fits[name]), 3)}." for name, *_ in others
    ]
    among = [f"Those of {listed(map(repr, group))} compare with each other." for group in groups if len(group) > 1]
    return " ".join(
        [
            "There is no delta AIC or weight, since the likelihoods do not compare.",
            *reasons[:4],
            *among,
            "Give all fits the same data, weights, priors and kind of composition likelihood, keeping even the columns "
            "that a graph does not use. Or judge them by their residuals and by sceam.hindcast.",
        ]
    )


def comparison(fits: Mapping[str, Fit]) -> tuple[pd.DataFrame, str]:
    """The table of `compare`, and the reason for which it ranks nothing, if it does not."""
    check_fits(fits)
    columns = ("converged", "nll", "n_fixed", "aic")
    table = pd.DataFrame(
        {key: [getattr(one, key) for one in fits.values()] for key in columns},
        index=pd.Index(fits, name="model"),
    )
    reason = _why_not(fits)
    sound = table["aic"].where(table["converged"] & (not reason))
    table["delta_aic"] = sound - sound.min()
    table["weight"] = np.exp(-table["delta_aic"] / 2) / np.exp(-table["delta_aic"] / 2).sum()
    return table, reason


def compare(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Compare fits to the same data by AIC: converged, nll, n_fixed, aic, delta_aic and weight, by name.

    A fit that has not converged gets no delta_aic or weight. Nor does any if the fits differ in their data, weights,
    priors or kind of composition likelihood, and a warning then says in what. Of bare `Model`s, whose data sceam
    cannot see, that is yours to check.

    Args:
        fits: The fits, as a dict by name.

    Example:
        fits = {}
        for name, graph in {"no arrows": "", "linked": "prey -> recdev, 1, effect"}.items():
            dsem = sceam.DSEM(graph, covariates, latent=["recdev"])
            fits[name] = sceam.fit(sceam.couple(stock, dsem, {"recruitment": "recdev"}))
        sceam.compare(fits)
    """
    table, reason = comparison(fits)
    if reason:
        warnings.warn(reason, stacklevel=2)
    return table
