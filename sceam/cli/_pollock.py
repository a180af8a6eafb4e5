"""`sceam demo` and `sceam pollock`."""

import argparse
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from assessments import goa_pollock

from .._errors import InputError
from ..coupling._coupled import Coupled, couple
from ..diagnostics._compare import compare
from ..dsem._dsem import DSEM
from ..dsem._families import Normal
from ..dsem.notation._arrows import variables_in
from ..fitting._intervals import interval
from ..fitting._result import Fit
from ..forecasting._hindcast import hindcast
from ..report._writing import check_destination, write_report
from ._output import NOT_CONVERGED, fit_each, note, show, status

_UNITS = {
    **dict.fromkeys(("larvae", "offshore_yoy", "nearshore_yoy"), "log abundance"),
    **dict.fromkeys(("sst", "wind", "copepods", "euphausiids", "euphausiid_diet"), "sd"),
    **dict.fromkeys(("yoy_condition", "adult_condition"), "sd"),
    "recdev": "log",
}


def add_commands(commands: Any) -> None:
    text = "fit a synthetic stock offline: iid recruitment against a causal graph"
    demo = commands.add_parser("demo", help=text, description=text)
    demo.add_argument("--seed", type=int, default=1, help="of the synthetic stock (default: 1)")
    demo.set_defaults(run=_demo)

    text = "fit Gulf of Alaska pollock, and print Table 2 of Champagnat et al. (2025)"
    pollock = commands.add_parser("pollock", help=text, description=text)
    pollock.add_argument("--data", metavar="DIR", help="the folder with the four data files (default: download them)")
    pollock.add_argument(
        "--graph",
        nargs="+",
        action="extend",
        choices=list(goa_pollock.GRAPHS),
        metavar="NAME",
        help=f"any of {', '.join(goa_pollock.GRAPHS)} (default: all)",
    )
    pollock.add_argument(
        "--rmse", action="store_true", help="add the RMSE of recruitment forecasts, which takes ten refits a graph"
    )
    pollock.set_defaults(run=_pollock)
    for name, command in (("demo", demo), ("pollock", pollock)):
        report = command.add_mutually_exclusive_group()
        report.add_argument("--report", metavar="FILE", help=f"the HTML report (default: {name}-report.html)")
        report.add_argument("--no-report", action="store_true", help="write none")
        command.set_defaults(usual_report=f"{name}-report.html")


def _report_file(options: argparse.Namespace) -> str | None:
    """Checked before the fits begin. A usual place that will not do is no reason to withhold the tables."""
    path = None if options.no_report else options.report or options.usual_report
    try:
        if path:
            check_destination(path)
            if not os.access(Path(path).expanduser().parent, os.W_OK):
                raise InputError(f"{path} cannot be written, since its folder is read-only.")
    except InputError as error:
        if options.report:
            raise
        note(f"No report will be written; name a file with --report. {error}")
        return None
    return path


def _write_report(path: str | None, fits: Mapping[str, Fit], title: str, **studies: Any) -> None:
    if path:
        note("Drawing the report ...")
        write_report({name: fit.labelled(title, units=_UNITS) for name, fit in fits.items()}, path, **studies)
        note(f"Wrote {path}. Open it in a browser.")


def real_stock(directory: str | None) -> tuple[Any, pd.DataFrame]:
    """The assessment's data and the indicators, downloaded unless a folder is given."""
    folder = goa_pollock.fetch() if directory is None else Path(directory)
    if not folder.is_dir():
        raise InputError(f"There is no folder {directory!r}. Leave out --data to download the files.")
    return goa_pollock.read_dat(folder / "pk23_10.txt"), goa_pollock.read_indicators(folder)


def pollock_models(data: Any, indicators: pd.DataFrame, graphs: Iterable[str]) -> dict[str, Coupled]:
    stock = goa_pollock.Assessment(data)
    models = {}
    for name in graphs:
        graph = goa_pollock.GRAPHS[name]
        latent = [variable for variable in variables_in(graph) if variable not in indicators]
        dsem = DSEM(graph, indicators, family=Normal(sd=0.1), latent=latent)
        models[name] = couple(stock, dsem, links={"recruitment": "recdev"})
    return models


def _comparison(fits: Mapping[str, Fit]) -> pd.DataFrame:
    table = compare(fits)[["converged", "n_fixed", "nll", "delta_aic"]]
    table["sigma_r"] = [float(result.params["sigma_r"]) for result in fits.values()]
    return table.assign(nll=table["nll"].map("{:.3f}".format), delta_aic=table["delta_aic"].round(1))


def _demo(options: argparse.Namespace) -> int:
    report, (data, indicators) = _report_file(options), goa_pollock.synthetic(options.seed)
    fits = fit_each(pollock_models(data, indicators, ["iid", "moderate"]))
    fits = {name: fit.labelled(synthetic=True) for name, fit in fits.items()}
    print(f"SYNTHETIC stock (seed {options.seed}): made-up data that say nothing about real pollock.\n")
    show("Independent recruitment (iid) against the causal graph (moderate), synthetic data", _comparison(fits))
    show("Paths of the causal graph, synthetic data", fits["moderate"].paths.drop(columns="name"), index=False)

    forecasts: dict[str, Any] = {}
    for name, result in fits.items():
        future = result.derived("recruitment").loc[data.years[-1] + 1 :]
        low, high = interval(future["estimate"], future["std_error"], np.full(len(future), True), 0.95)
        forecasts |= {name: future["estimate"], f"{name}_low": low, f"{name}_high": high}
    show(
        "Recruitment forecast in billions (median and 95% interval), synthetic data",
        pd.DataFrame(forecasts).round(2),
    )
    _write_report(report, fits, "Demo stock")
    return status(fits.values())


def _pollock(options: argparse.Namespace) -> int:
    report = _report_file(options)
    fits = fit_each(pollock_models(*real_stock(options.data), options.graph or goa_pollock.GRAPHS))
    table, peels = _comparison(fits), None
    if options.rmse:
        note(f"Refitting {10 * len(fits)} peels ...")
        peels = hindcast(fits, 10, std_errors=False)
        print(f"{peels.message}\n")
        # The paper leaves out the forecast of the last year, whose recruitment is barely observed.
        ends = sorted(set(peels.peels["last_year"]))[:-1]
        for name, years in (("rmse_5y", ends[-4:]), ("rmse_10y", ends)):
            table[name] = peels.skill(years).query("variable == 'recruitment'").set_index("model")["rmse"].round(2)
    show("Gulf of Alaska pollock: Table 2 of Champagnat et al. (2025)", table)
    print("sigma_r is the unexplained sd of log recruitment. The paper counts three fewer parameters in each row.")
    _write_report(report, fits, "Gulf of Alaska pollock", hindcast=peels)
    return NOT_CONVERGED if peels and not peels.converged else status(fits.values())
