"""From the records of the replicates to the tables and the message of a study."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import listed
from ...coupling._targets import HEADING
from ._procedure import FALLBACKS
from ._replicate import COLUMNS, Manager, variables_of
from ._result import MSE
from ._world import World

Records = Mapping[tuple[str, int], dict[str, Any]]  # by procedure, and within that by replicate

_RUNAWAY = 30  # times the highest biomass of the real years
_MATERIAL = 0.05  # the share that such replicates add to the mean biomass


def _product(levels: Mapping[str, Any]) -> pd.DataFrame:
    return pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame(index=False)


def _years(rows: pd.DataFrame, managers: Mapping[str, Manager], records: Records) -> pd.DataFrame:
    intervals = rows["procedure"].map({name: one.procedure.interval for name, one in managers.items()})
    failures = [(dict(one["failures"]), range(len(one["advice"]))) for one in records.values()]
    messages = [own.get(step, "") for own, steps in failures for step in steps]
    return rows.assign(
        advice=np.concatenate([one["advice"] for one in records.values()]),
        assessed=(rows["time"] - rows["time"].min()) % intervals == 0,
        failed=list(map(bool, messages)),
        message=messages,
        shortfall=np.concatenate([one["shortfall"] for one in records.values()]).astype(bool),
    )


def _problems(managers: Mapping[str, Manager], years: pd.DataFrame, kept: int, lost: Mapping[int, str]) -> list[str]:
    counts = years.groupby("procedure", sort=False)[["assessed", "failed", "shortfall"]].sum()
    lines = [
        f"NOT CONVERGED: {failed} of {assessed} assessments of {name!r} failed. In those years "
        f"{FALLBACKS[managers[name].procedure.fallback]}. The column `message` of .years says why."
        for name, (assessed, failed, _) in counts[counts["failed"] > 0].iterrows()
    ]
    if lost:
        lines.append(
            f"FAILED: {len(lost)} of {len(lost) + kept} replicates, which are left out for all procedures. The first: "
            f"{next(iter(lost.values()))}"
        )
    each = len(years) // len(counts)
    if short := [f"{count} of {each} years under {name!r}" for name, count in counts["shortfall"].items() if count]:
        lines.append(f"{HEADING}: the stock could not give the catch in {listed(short)}.")
    return lines


def runaways(world: World, records: Records) -> list[str]:
    """Warn of stocks so large that they would make the means, and give that line."""
    limit = _RUNAWAY * world.fitted.series[world.programs.shape.biomass].max()
    biomass, replicates = np.array([one["values"][0, :, 0] for one in records.values()]), [one for _, one in records]
    wild = biomass.max(axis=1) > limit
    if not wild.any() or (not wild.all() and biomass.mean() < (1 + _MATERIAL) * biomass[~wild].mean()):
        return []
    text = (
        f"Do not trust the mean yield and biomass: the stock grows past {_RUNAWAY} times its highest real biomass in "
        f"replicate {listed(np.unique(np.compress(wild, replicates)))}. Compare quantiles of .trajectories"
        + ", or use stationary=True to leave out the draws in which the graph is explosive"
        * bool(world.model.dsem and not world.stationary)
        + "."
    )
    warnings.warn(text, stacklevel=3)
    return [text]


def _setting(world: World, points: pd.DataFrame) -> list[str]:
    lacking = points[["f_target", "biomass_target", "biomass_limit"]].isna().any(axis=1).sum()
    flags = {"parameter uncertainty": world.parameter_uncertainty, "process error": world.process_error}
    without = " or ".join(name for name, included in flags.items() if not included)
    parts = [
        f"{len(points)} replicates of {world.times[0]} to {world.times[-1]} (seed {world.seed})",
        "under a given climate" * (world.given[0] is not None),
        f"with an implementation error of {world.implementation_sd:g}" * (world.implementation_sd > 0),
        "with stationary graphs" * world.stationary,
        without and f"without {without}",
    ]
    lines = [f"Left out of the risks or the status: {lacking} replicates that lack a reference point."] * bool(lacking)
    return [*lines, ", ".join(filter(None, parts)) + ".", world.reference.in_words(world.fitted.years)]


def result_of(
    world: World, managers: Mapping[str, Manager], records: Records, lost: Mapping[int, str], cautions: Sequence[str]
) -> MSE:
    """`lost` has the reason for each replicate that did not run to its end."""
    names, variables, kept = list(managers), variables_of(world), sorted({replicate for _, replicate in records})
    levels = {"procedure": names, "replicate": kept, "time": world.times}
    values = np.stack([one["values"] for one in records.values()], axis=1).reshape(len(COLUMNS), -1)
    trajectories = _product(levels | {"variable": variables}).assign(**dict(zip(COLUMNS, values, strict=True)))
    years = _years(_product(levels), managers, records)
    points = pd.DataFrame(
        [records[names[0], one]["points"] for one in kept], pd.Index(kept, name="replicate"), dtype=float
    )
    words = pd.DataFrame({"procedure": names, "settings": [one.procedure._in_words() for one in managers.values()]})
    history = pd.DataFrame({"time": world.fitted.years} | {name: world.fitted.series[name] for name in variables[:3]})
    message = "\n".join([*_problems(managers, years, len(kept), lost), *cautions, *_setting(world, points)])
    tables = words, trajectories, years, points.reset_index(), world.design.table, history
    return MSE(message, not (lost or years["failed"].any()), tuple(variables[:3]), *tables, _labels=world.fit._labels)
