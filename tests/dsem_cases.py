"""The cases from R's dsem, as sceam models."""

import json

import numpy as np
import pandas as pd

import sceam

FAMILIES = {
    "gaussian": sceam.Normal,
    "poisson": sceam.Poisson,
    "bernoulli": sceam.Bernoulli,
    "gamma": sceam.Gamma,
    "lognormal": sceam.LogNormal,
    "tweedie": sceam.Tweedie,
}


def family_of(setting):
    if setting["name"] == "fixed":
        return sceam.Fixed()
    if setting["name"] == "gaussian_fixed_sd":
        return sceam.Normal(sd=np.asarray(setting["sd"]), link=setting["link"])
    return FAMILIES[setting["name"]](link=setting["link"])


def load(reference, name, **changes):
    """The case's description and its model."""
    folder = reference / "dsem" / name
    case = json.loads((folder / "case.json").read_text())
    settings = {
        "sem": case["sem"],
        "data": pd.read_csv(folder / "data.csv", index_col="time"),
        "family": {column: family_of(setting) for column, setting in case["family"].items()},
        "covs": case.get("covs", ()),
        "log_variance_moderators": case.get("log_scale_variance_moderators", False),
        **{key: case[key] for key in ("estimate_mu", "estimate_delta0", "reml", "constant_variance")},
    }
    return case, sceam.DSEM(**settings | changes)
