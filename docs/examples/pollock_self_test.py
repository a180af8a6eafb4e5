"""The self-test of Champagnat et al. (2025, section 2.5): Gulf of Alaska pollock with the moderate graph.

    python docs/examples/pollock_self_test.py DATA_FOLDER --workers 2 --store realistic.jsonl
    python docs/examples/pollock_self_test.py DATA_FOLDER --workers 2 --store idealistic.jsonl --idealistic

The folder holds the four files that `goa_pollock.fetch()` downloads. Run the same command again to resume.
"""

import argparse
import sys
import time
from pathlib import Path

import sceam
from assessments import goa_pollock


def fit_moderate(folder):
    stock = goa_pollock.Assessment(goa_pollock.read_dat(folder / "pk23_10.txt"))
    dsem = sceam.DSEM(
        goa_pollock.GRAPHS["moderate"],
        goa_pollock.read_indicators(folder),
        family=sceam.Normal(sd=0.1),
        latent=["recdev"],
    )
    return sceam.fit(sceam.couple(stock, dsem, links={"recruitment": "recdev"}))


def resources(workers):
    if sys.platform == "win32":
        return "CPU time and peak memory are not measured on Windows."
    import resource

    own, children = (resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    seconds = sum(usage.ru_utime + usage.ru_stime for usage in (own, children))
    unit = 2**20 if sys.platform == "darwin" else 2**10
    text = f"CPU time {seconds:.0f} s in all. Peak memory {own.ru_maxrss / unit:.0f} MiB in this process"
    return text + (f", and {children.ru_maxrss / unit:.0f} MiB in the largest child." if workers > 1 else ".")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder with the data files")
    parser.add_argument("--replicates", type=int, default=600)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--idealistic", action="store_true", help="simulate the indicators without gaps")
    parser.add_argument("--priors", default="declared", help="or centred or redrawn about the truth")
    parser.add_argument("--std-errors", action="store_true", help="also count coverage, which is much slower")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--store", type=Path, help="a file to keep the replicates in, and to resume from")
    options = parser.parse_args()

    began = time.perf_counter()
    fit = fit_moderate(options.data)
    fitted = time.perf_counter()
    study = sceam.self_test(
        fit,
        options.replicates,
        seed=options.seed,
        idealistic=options.idealistic,
        priors=options.priors,
        std_errors=options.std_errors,
        workers=options.workers,
        store=options.store,
    )
    ended = time.perf_counter()

    print(study.message)
    kind = "Idealistic" if options.idealistic else "Realistic"
    print(f"\n{kind} indicators, {options.priors} priors, seed {options.seed}.")
    bias = study.bias
    names = [*fit.model.dsem.params, "log_mean_recruitment", "recruitment", "ssb", "catch"]
    bias = bias[~bias["forecast"]].set_index("name").loc[names].drop(columns=["kind", "forecast"])
    print(bias.dropna(axis="columns", how="all").to_string(float_format="{:.4g}".format))
    print("Recruitment, SSB and catch are over the years with data.\n")

    replicates = study.replicates
    print(
        f"Median of {replicates['evaluations'].median():.0f} evaluations a replicate; "
        f"{(replicates['attempts'] > 1).sum()} needed a second start."
    )
    print(f"Wall time {fitted - began:.0f} s for the fit, and {ended - fitted:.0f} s for the replicates.")
    print(resources(options.workers))


if __name__ == "__main__":
    main()
