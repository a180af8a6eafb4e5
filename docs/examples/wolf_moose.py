"""Wolves and moose with half the wolf counts missing: a DSEM against least squares (Thorson et al. 2024, Figure 2).

    python docs/examples/wolf_moose.py DATA.csv [--replicates 500]

DATA.csv holds a time column and the log counts `wolves` and `moose`, from the Wolves and Moose of Isle Royale
project (Vucetich & Peterson 2012). The replicates are synthetic, drawn from the model fitted to those data.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from tqdm import tqdm

import sceam

GRAPH = """
wolves -> wolves, 1, wolves_on_wolves
moose  -> wolves, 1, moose_on_wolves
wolves -> moose,  1, wolves_on_moose
moose  -> moose,  1, moose_on_moose
"""


def least_squares(data):
    """One regression for each species, on the years that have all it needs."""
    before, slopes = data.shift().assign(intercept=1.0), {}
    for species in data:
        rows = before.notna().all(axis=1) & data[species].notna()
        fitted = np.linalg.lstsq(before[rows], data.loc[rows, species])[0]
        slopes |= {f"{cause}_on_{species}": slope for cause, slope in zip(data, fitted, strict=False)}
    return slopes


def experiment(data, replicates, seed=1):
    """Bias and RMSE of each interaction, over the replicates whose DSEM converged, and their number."""
    truth = sceam.fit(sceam.DSEM(GRAPH, data[["wolves", "moose"]], estimate_delta0=True))
    true = truth.paths.set_index("name")["estimate"][:4]
    rng, errors = np.random.default_rng(seed), {"dsem": [], "least squares": []}
    for draw in tqdm(sceam.simulate(truth, replicates, seed=seed), disable=None):
        sparse = draw.data
        sparse.loc[rng.choice(sparse.index, len(sparse) // 2, replace=False), "wolves"] = np.nan
        with warnings.catch_warnings(action="ignore", category=sceam.ConvergenceWarning):
            fit = sceam.fit(sceam.DSEM(GRAPH, sparse, estimate_delta0=True), std_errors=False, start=truth)
        if fit.converged:
            errors["dsem"].append(fit.parameters["estimate"][true.index] - true)
            errors["least squares"].append(pd.Series(least_squares(sparse)) - true)
    table = {"truth": true}
    for method, rows in errors.items():
        table |= {
            f"bias, {method}": pd.DataFrame(rows).mean(),
            f"RMSE, {method}": (pd.DataFrame(rows) ** 2).mean() ** 0.5,
        }
    return pd.DataFrame(table), len(errors["dsem"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data")
    parser.add_argument("--replicates", type=int, default=500)
    options = parser.parse_args()
    table, converged = experiment(sceam.read_series(options.data), options.replicates)
    print(f"{converged} of {options.replicates} synthetic replicates converged.\n{table.round(3).to_string()}")
