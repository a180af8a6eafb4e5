"""What of an ASAP3 file is used, and what is ignored."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .._text import Field
from ._arrays import stack
from ._data import Data

_ALWAYS_IGNORED = (
    "starting values and the order of phases: the model finds its own starts",
    "the recruitment CV and lambda, the stock-recruit settings and the first-year numbers flag: recruitment is a "
    "random effect about the curve that Assessment(recruitment=...) names, and `first_year` sets the first numbers",
    "the maximum F, the likelihood constants flag, and the weights of 1 January and of the totals",
    "projection, MCMC and output settings",
)


def briefly(set_aside: Sequence[tuple[Field, str]]) -> tuple[str, ...]:
    """Each field once, for a fit's message. No line number, so that it does not depend on how the file was saved."""
    return tuple(dict.fromkeys(field.name for field, _ in set_aside))


def report(path: Path, data: Data, left_out: Sequence[str], set_aside: Sequence[tuple[Field, str]]) -> str:
    arrays = stack(data)
    years, ages = arrays.years, arrays.ages
    used = [
        f"{years[0]} to {years[-1]}, ages {ages[0]} to {ages[-1]}+",
        f"natural mortality, maturity and weights at age; spawning at {data.spawning_time:g} of the year",
    ]
    left = [
        f"line {one.lines}, {one.name}, WHICH WOULD CHANGE ASAP'S FIT: this model {text}" for one, text in set_aside
    ]
    given = data._series | {f"{name}_discards": fleet.discards for name, fleet in data.fleets.items()}
    for row, name in enumerate(arrays.names):
        series, aged, counted = given[name], arrays.sample_sizes[row] > 0, np.isfinite(arrays.totals[row])
        what = "catch" if row < arrays.n_fleets else "biomass" if arrays.total_is_biomass[row] else "numbers"
        curve = f"; selectivity {data._series[name].selectivity}" if name in arrays.gears else ""
        used.append(f"{name}: {what} in {counted.sum()} years, ages in {aged.sum()}{curve}")
        if (alone := aged & ~counted).any():
            used.append(f"{name}: ages in {_listed(years[alone])}, which ASAP would drop for lack of a total")
        if series and series.ages is not None and (lone := series.ages.notna().any(axis=1).to_numpy() & ~aged).any():
            left.append(f"{name}: ages in {_listed(years[lone])}, where fewer than two have fish")
        if not arrays.covered[row].all():
            left.append(f"{name}: fish of ages {_listed(ages[~arrays.covered[row]])}, outside its range")
    used += [f"{name}: released fish" for name, fleet in data.fleets.items() if fleet.discards]
    if data.priors:
        used.append(f"priors or fixed values for {_listed(list(data.priors))}")
    if data.mean_f_ages is None:
        left.append("the ages of mean F, which is reported only as an unweighted mean (option 1) over valid ages")
    lines = [f"{path.name}{' (SYNTHETIC data)' if data.synthetic else ''}", "Used:", *(f"  {line}" for line in used)]
    return "\n".join(
        [*lines, "Ignored:", *(f"  {line}" for line in dict.fromkeys((*left, *left_out, *_ALWAYS_IGNORED)))]
    )


def _listed(values: Sequence | np.ndarray) -> str:
    return ", ".join(map(str, values))
