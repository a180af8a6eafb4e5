"""Table 2 of Champagnat et al. (2025) for Gulf of Alaska pollock, with the RMSE of the recruitment forecasts.

    python docs/examples/pollock_table2.py DATA_FOLDER [--graph iid moderate] [--workers 2] [--store peels.jsonl]

The folder holds the four data files that `goa_pollock.fetch()` downloads.
"""

import argparse
from pathlib import Path

import sceam
from assessments import goa_pollock

PUBLISHED = ["iid", "ar1", "regression", "simple", "moderate", "complex"]


def table_2(folder, graphs=PUBLISHED, **running):
    """The table, and the hindcast behind its last two columns."""
    stock = goa_pollock.Assessment(goa_pollock.read_dat(folder / "pk23_10.txt"))
    indicators = goa_pollock.read_indicators(folder)
    fits = {}
    for name in graphs:
        latent = ["recdev", "early_life", "parents"] if name == "dfa" else ["recdev"]
        dsem = sceam.DSEM(goa_pollock.GRAPHS[name], indicators, family=sceam.Normal(sd=0.1), latent=latent)
        fits[name] = sceam.fit(sceam.couple(stock, dsem, links={"recruitment": "recdev"}), std_errors=False)

    table = sceam.compare(fits)[["converged", "n_fixed", "nll", "delta_aic"]]
    table["sigma_r"] = [float(fit.params["sigma_r"]) for fit in fits.values()]
    hindcast = sceam.hindcast(fits, peels=10, std_errors=False, **running)
    # The paper leaves out the forecast of the last year, whose recruitment is barely observed.
    last = stock.years[-1]
    for peels in (5, 10):
        skill = hindcast.skill(range(last - peels, last - 1))
        table[f"rmse_{peels}y"] = skill[skill["variable"] == "recruitment"].set_index("model")["rmse"]
    return table, hindcast


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="with the four data files")
    parser.add_argument("--graph", nargs="+", choices=list(goa_pollock.GRAPHS), default=PUBLISHED)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--store", help="a file that keeps the peels, so that an interrupted run resumes")
    options = parser.parse_args()
    table, hindcast = table_2(options.folder, options.graph, workers=options.workers, store=options.store)
    print(f"{hindcast.message}\n\n{table.round(3).to_string()}")
