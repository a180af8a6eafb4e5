"""WHAM's seven fits of Southern New England yellowtail flounder, as sceam models."""

import json

import pandas as pd

import sceam
from assessments import age_structured as age

CASES = ("ex1_m1", "ex1_m2", "ex1_m3", "ex2_m2", "ex2_m6", "ex5_m1", "ex5_m2")

# WHAM's effect on M is that of the index itself, and not of its departure from the mean.
UNCENTRED = """
anomaly -> anomaly, 1, phi
anomaly <-> anomaly, 0, sigma
level -> level, 1, NA, 1
level <-> level, 0, NA, 0
anomaly -> GSI, 0, NA, 1
level -> GSI, 0, NA, 1
GSI <-> GSI, 0, NA, 0
GSI -> log_m, 0, beta
log_m <-> log_m, 0, NA, 0
"""


def load(reference, name):
    """The stored results, and the model."""
    folder = reference / "yellowtail"
    case = json.loads((folder / f"{name}.json").read_text())
    settings = case["configuration"]
    held = settings["selectivity"].get("ages_fixed_at_one")
    stock = age.Assessment(
        age.read_asap3(folder / settings["data_file"]),
        recruitment={"mean": "mean", "Beverton-Holt": "beverton_holt"}[settings["recruitment"]],
        random_ages="all" if settings["random_numbers_at_age"] == "all ages" else "recruits",
        compositions=settings["composition_likelihood"].split(",")[0].replace("-", "_"),
        zeros="pooled" if "pooled" in settings["composition_likelihood"] else "missing",
        bias_correction=settings["bias_correct_process"],
        selectivity=held and [age.ByAge(full=ages) for ages in held.values()],
    )
    if settings["covariate"] is None:
        return case, stock
    table = pd.read_csv(folder / settings["covariate"]["file"], index_col=0)
    if name.startswith("ex2"):
        walk = name == "ex2_m2"
        graph = f"CPI -> CPI, 1, {'NA, 1' if walk else 'phi'}\nCPI <-> CPI, 0, sigma\nCPI -> recdev, 1, beta"
        family = sceam.Normal(sd=table["CPI_sigma"])
        dsem = sceam.DSEM(graph, table[["CPI"]], family=family, latent="recdev", stationary=[] if walk else ["CPI"])
        return case, sceam.couple(stock, dsem, {"recruitment": "recdev"})
    if name == "ex5_m1":
        dsem = sceam.DSEM("GSI -> GSI, 1, phi\nGSI <-> GSI, 0, sigma", table, family=sceam.Normal(), stationary=True)
        return case, sceam.couple(stock, dsem, {})
    dsem = sceam.DSEM(
        UNCENTRED,
        table,
        family=sceam.Normal(),
        latent=["anomaly", "level", "log_m"],
        estimate_mu=False,
        estimate_delta0=["level"],
        stationary=["anomaly"],
    )
    return case, sceam.couple(stock, dsem, {"mortality": "log_m"})
