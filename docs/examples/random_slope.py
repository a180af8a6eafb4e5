"""A slope that changes over time, by a moderated DSEM and by a constant one (Thorson & Kristensen, Figure 2).

    python docs/examples/random_slope.py [--replicates 500]

All data are synthetic: B = slope * A + noise over 51 times, with a slope that follows one period of a sine.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from tqdm import trange

import sceam

SLOPE = 0.5 * (np.sin(np.linspace(0, 2 * np.pi, 51)) + 1)
VARYING = """
A -> B, 0, slope
slope -> slope, 1, persistence, 0.5
slope <-> slope, 0, slope_sd, 0.2
"""


def slopes(data):
    """The slope at each time under both models, or None unless both converged."""
    varying = sceam.DSEM(VARYING, data, latent="slope", estimate_mu=True, bounds={"persistence": (-1, 1)})
    with warnings.catch_warnings(action="ignore", category=sceam.ConvergenceWarning):
        fits = [sceam.fit(model, std_errors=False) for model in (varying, sceam.DSEM("A -> B, 0, b", data))]
    if not all(fit.converged for fit in fits):
        return None
    return fits[0].states.query("variable == 'slope'")["estimate"].to_numpy(), np.full(51, fits[1].params["b"])


def experiment(replicates, noises=(0.2, 0.5, 1.0), seed=1):
    """RMSE of the slope, and the share of its true swing that the mean estimate shows, by noise."""
    rng, rows = np.random.default_rng(seed), {}
    for noise in noises:
        results = []
        for _ in trange(replicates, desc=f"noise {noise}", disable=None):
            cause = rng.normal(size=51)
            results.append(slopes(pd.DataFrame({"A": cause, "B": rng.normal(SLOPE * cause, noise)})))
        varying, constant = np.array([result for result in results if result]).swapaxes(0, 1)
        rows[noise] = {
            "converged": len(varying),
            "RMSE, varying": np.sqrt(np.mean((varying - SLOPE) ** 2)),
            "RMSE, constant": np.sqrt(np.mean((constant - SLOPE) ** 2)),
            "swing recovered": np.polyfit(SLOPE, varying.mean(0), 1)[0],
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("noise")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replicates", type=int, default=500)
    replicates = parser.parse_args().replicates
    print(f"{replicates} synthetic replicates for each level of noise.\n{experiment(replicates).round(3).to_string()}")
