"""What of an ASAP3 file is refused, what is ignored and what is used."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Int

from .._text import Field
from ._arrays import stack
from ._data import Data

_ALWAYS_IGNORED = (
    "starting values and the order of phases: the model finds its own starts",
    "the recruitment CV and lambda, the stock-recruit settings and the first-year numbers flag: recruitment is a "
    "random effect about the curve that Assessment(recruitment=...) names, and first-year numbers are free",
    "the maximum F, the likelihood constants flag, and the weights of 1 January and of the totals",
    "projection, MCMC and output settings",
)


def refuse_unsupported(fields: Mapping[str, Field]) -> None:
    """Settings that change what the data mean."""
    option, n_ages = fields["fecundity option"], fields["number of ages"].values
    option.require(option.values == 0, "spawners are maturity times weight here: set it to 0, and SSB weights to 1")
    for name, field in fields.items():
        if name.startswith("discards of fleet"):
            field.require(field.values <= 0, "this model has no discards: add the dead ones to the catch, and put 0")
        elif name.startswith("released share of fleet"):
            field.require(field.values == 0, "this model releases no fish: add dead discards to the catch, and put 0")
    for name, age in (("first selected ages", 1), ("last selected ages", n_ages)):
        rule = f"a fleet covers all ages here: set it to {age:g}, and fix the selectivity of the others at 0"
        fields[name].require(fields[name].values == age, rule)


def ignored(
    fields: Mapping[str, Field], selectivity: Sequence[Field], used: Int[np.ndarray, " index"], strict: bool
) -> list[str]:
    """The lambdas and phases that would change ASAP's fit. If `strict`, the first is refused."""
    checks = [
        (field, field.values == 1, "weights its data by their CV alone: set it to 1")
        for field in (fields["lambda of catch"], fields["lambda of indices"][used])
    ]
    penalised = ("first-year F", "F deviations", "first-year numbers", "steepness", "stock-recruit scale")
    penalties = [*selectivity, fields["lambda of catchability"][used], *(fields[f"lambda of {n}"] for n in penalised)]
    checks += [(field, field.values == 0, "has no such penalty: set its lambda to 0") for field in penalties]
    for name in ("first-year F", "F deviations", "recruitment deviations", "first-year numbers", "catchability"):
        phase = fields[f"phase of {name}"]
        checks.append((phase, phase.values > 0, "estimates that: set it to 1, and fix values with `overrides`"))
    phase = fields["phase of catchability deviations"]
    checks.append((phase, phase.values <= 0, "varies catchability only through a link: set it to -1"))

    notes = []
    for field, valid, reason in checks:
        if strict:
            field.require(valid, f"this model {reason}, or ignore it with read_asap3(path, strict=False)")
        elif not np.all(valid):
            line = field.lines[~np.asarray(valid)].flat[0]
            notes.append(f"line {line}, {field.name}, WHICH WOULD CHANGE ASAP'S FIT: this model {reason.split(':')[0]}")
    return notes


def report(path: Path, data: Data, switched_off: Sequence[str], notes: Sequence[str]) -> str:
    arrays = stack(data)
    years, ages = arrays.years, arrays.ages
    used = [
        f"{years[0]} to {years[-1]}, ages {ages[0]} to {ages[-1]}+",
        f"natural mortality, maturity and weights at age; spawning at {data.spawning_time:g} of the year",
    ]
    left = list(notes)
    for row, (name, series) in enumerate(data._series.items()):
        what = "catch" if row < arrays.n_fleets else "biomass" if arrays.total_is_biomass[row] else "numbers"
        aged = arrays.sample_sizes[row] > 0
        used.append(
            f"{name}: {what} in {np.isfinite(arrays.totals[row]).sum()} years, ages in {aged.sum()}; selectivity "
            f"{series.selectivity}"
        )
        if series.ages is not None and (lone := series.ages.notna().any(axis=1).to_numpy() & ~aged).any():
            left.append(f"{name}: ages in {', '.join(map(str, years[lone]))}, where fewer than two have fish")
        if not arrays.covered[row].all():
            left.append(f"{name}: fish of ages {', '.join(map(str, ages[~arrays.covered[row]]))}, outside its range")
    left += [f"{name}: switched off in the file" for name in switched_off]
    if data.mean_f_ages is None:
        left.append("the ages of mean F, which is reported only as an unweighted mean (option 1) over valid ages")
    lines = [f"{path.name}{' (SYNTHETIC data)' if data.synthetic else ''}", "Used:", *(f"  {line}" for line in used)]
    return "\n".join([*lines, "Ignored:", *(f"  {line}" for line in (*left, *_ALWAYS_IGNORED))])
