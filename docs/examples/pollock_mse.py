"""Does the ecosystem graph lead to better management of Gulf of Alaska pollock? A closed loop in two climates.

    python docs/examples/pollock_mse.py DATA_FOLDER --workers 2 --output pollock-mse

The folder holds the four files that `goa_pollock.fetch()` downloads. Without one, the stock is SYNTHETIC. Run the same
command again to resume, or with more replicates to add to the study. docs/pollock-mse.md discusses the result.
"""

import argparse
from pathlib import Path

import numpy as np

import sceam
from assessments import goa_pollock

WARMING = 0.1  # standard deviations of the sea surface temperature, each year


def fits(folder):
    """With the moderate graph, and with independent recruitment."""
    if folder:
        data, indicators = goa_pollock.read_dat(folder / "pk23_10.txt"), goa_pollock.read_indicators(folder)
    else:
        data, indicators = goa_pollock.synthetic(seed=1)
    stock = goa_pollock.Assessment(data)
    dsem = sceam.DSEM(goa_pollock.GRAPHS["moderate"], indicators, family=sceam.Normal(sd=0.1), latent=["recdev"])
    return sceam.fit(sceam.couple(stock, dsem, links={"recruitment": "recdev"})), sceam.fit(stock)


def climates(fit, years):
    """200 futures of the temperature, as the graph has it and with a trend. The replicates take them in turn."""
    draws = sceam.forecast(fit, years, draws=200, seed=2).draws.query("variable == 'sst'")
    today = [one.set_index("time")["value"].to_frame("sst") for _, one in draws.groupby("draw")]
    trend = WARMING * np.arange(1, years + 1)
    return {"today": today, "warming": [one.add(trend, axis="index") for one in today]}


def experiment(folder, output, replicates=100, years=20, workers=1):
    moderate, iid = fits(folder)
    rule = sceam.rules.Tier3(closure=0.2)
    procedures = {
        "iid": sceam.Procedure(rule, iid),
        "graph": sceam.Procedure(rule, moderate),
        "perfect": sceam.Procedure(rule, knowledge="perfect"),
    }
    basis, studies = sceam.Basis("estimates", years=(1978, None)), {}
    output.mkdir(exist_ok=True)
    for name, given in climates(moderate, years).items():
        running = {"workers": workers, "store": output / f"{name}.jsonl"}
        world = {"basis": basis, "given": given, "stationary": True}  # two of the persistences may be drawn above 1
        studies[name] = sceam.mse(moderate, procedures, years, replicates, seed=1, **world, **running)
        studies[name].save(output / f"{name}.sceam", overwrite=True)
        sceam.write_report(moderate, output / f"{name}.html", results=[studies[name]])
    return studies


def recruitment_errors(study):
    """The root mean square error of the log, for the last year with data and for the advice year."""
    rows = study.trajectories.query("variable == 'recruitment'").set_index("procedure")
    errors = np.log(rows[["estimate", "expected"]].div(rows["truth"], axis="index"))
    return (errors**2).groupby("procedure").mean() ** 0.5


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--output", type=Path, default=Path("pollock-mse"), help="the folder for the results")
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--years", type=int, default=20)
    parser.add_argument("--workers", type=int, default=1)
    for name, study in experiment(**vars(parser.parse_args())).items():
        print(f"Climate: {name}\n{study}\n\nDifferences from iid\n{study.differences.to_string(index=False)}\n")
        print(f"Errors in recruitment\n{recruitment_errors(study)}\n")
