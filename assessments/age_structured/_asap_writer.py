"""The writer of ASAP3 input files."""

import dataclasses
import os
from typing import Any

import numpy as np
from jaxtyping import Float

import sceam
from sceam.distributions import LogNormal, Normal
from sceam.io import write_text

from . import _asap_layout as layout
from ._arrays import Arrays, grid_of, stack
from ._checks import is_number
from ._curves import ByAge, Curve, DoubleLogistic, Logistic
from ._data import Data
from ._fields import Discards
from ._parameters import declare
from ._recruitment import STEEPNESS
from ._selectivity import Curves
from ._starts import from_data

_FORMS = {ByAge: 1, Logistic: 2, DoubleLogistic: 3}


def write_asap3(data: Data, path: str | os.PathLike[str]) -> None:
    """Write the data so that `read_asap3` gives the same model. Settings that it ignores get neutral values.

    The layout is that of ASAP3's own files, on which WHAM's reader relies. An earlier file stays whole if this fails.

    Args:
        data: A `Data`.
        path: The file to write.

    Example:
        age.write_asap3(data, "stock.dat")
    """
    if not isinstance(data, Data):
        raise sceam.InputError("Write write_asap3(data, path), in that order.")
    arrays = stack(data)
    if arrays.ages[0] != 1:
        raise sceam.InputError(f"The ages of an ASAP3 file start at 1, but these start at {arrays.ages[0]}.")
    curves, priors = Curves(arrays, [one.selectivity for one in data._series.values()]), dict(data.priors or {})
    starts = from_data(arrays, curves, declare(arrays, "mean", {}) | curves.parameters(), "mean").parameters
    guesses = {name: np.asarray(one.start, dtype=float) for name, one in starts.items()}
    values = _stock(data, arrays) | _series(data, arrays) | _selectivity(arrays, curves, guesses, priors)
    values |= _guesses(arrays, guesses, priors)
    for name in priors:
        raise sceam.InputError(
            f"An ASAP3 file cannot hold the prior of {name!r}. It has lognormal ones on selectivity and steepness, "
            "normal ones on log catchability, or all catchabilities fixed. Set it with Assessment(overrides=...)."
        )
    lines = ["# ASAP VERSION 3.0", *[layout.SYNTHETIC] * data.synthetic]
    for name, shape in layout.fields(values.__getitem__):
        rows = np.broadcast_to(values.get(name, int(name.startswith(("phase of", "CV of")))), shape).astype(float)
        rows = rows[:, None] if name == "weight pointers" else np.atleast_2d(rows)
        lines += [f"# {name}", *(" ".join(repr(one).removesuffix(".0") for one in row) for row in rows.tolist())]
    names = [f"#${' '.join(name.split())}" for name in arrays.gears]
    lines += ["######", "###### FINIS ######", "# Fleet Names", *names[: arrays.n_fleets]]
    write_text(path, "\n".join([*lines, "# Survey Names", *names[arrays.n_fleets :], "#", ""]))


def _stock(data: Data, arrays: Arrays) -> dict[str, Any]:
    gears, fleets, last = len(arrays.gears), np.arange(arrays.n_fleets), arrays.years[-1]
    matrices, of_discards = [*arrays.weight[:gears], arrays.spawning_weight], fleets + 1
    for row in np.flatnonzero((arrays.discard_weight != arrays.weight[fleets]).any((1, 2))):
        matrices.append(arrays.discard_weight[row])
        of_discards[row] = len(matrices)
    return {
        "number of years": arrays.years.size,
        "first year": arrays.years[0],
        "number of ages": arrays.ages.size,
        "number of fleets": arrays.n_fleets,
        "number of indices": len(data.indices),
        "natural mortality": arrays.natural,
        "spawning time": arrays.spawning_time,
        "maturity": arrays.maturity,
        "number of weight matrices": len(matrices),
        **{f"weight matrix {number}": matrix for number, matrix in enumerate(matrices, start=1)},
        "weight pointers": [
            *np.column_stack([fleets + 1, of_discards]).ravel(),
            1,
            of_discards[0],
            gears + 1,
            gears + 1,
        ],
        "ages of mean F": data.mean_f_ages or (1, arrays.ages.size),
        **dict.fromkeys(("F report option", "directed fleet flags"), 1),
        **dict.fromkeys((f"lambda of {name}" for name in ("indices", "catch", "recruitment")), 1),
        "phase of catchability deviations": -1,
        "maximum F": 5,
        "final projection year": last + 1,
        "projection settings": [last + 1, -1, 3, -99, 1],
        **{"MCMC iterations": 1000, "MCMC thinning": 200, "MCMC seed": 1},
        **{"recruitment output first year": arrays.years[0], "recruitment output last year": last, "export flag": 1},
        "check value": layout.CHECK_VALUE,
    }


def _series(data: Data, arrays: Arrays) -> dict[str, Any]:
    fleets, gears, grid = arrays.n_fleets, len(arrays.gears), grid_of(data)
    totals, ages, sizes = map(np.nan_to_num, (arrays.totals, arrays.proportions, arrays.sample_sizes))
    cv, first = np.nan_to_num(arrays.cv, nan=1.0), arrays.covered.argmax(1) + 1
    last = first + arrays.covered.sum(1) - 1
    values = {f"catch of fleet {row + 1}": np.column_stack([ages[row], totals[row]]) for row in range(fleets)}
    for row in range(fleets, gears):
        columns = [arrays.years, totals[row], cv[row], ages[row], sizes[row]]
        values[f"data of index {row - fleets + 1}"] = np.column_stack(columns)
    for row in range(gears, len(totals)):
        values[f"discards of fleet {arrays.gear_of[row] + 1}"] = np.column_stack([ages[row], totals[row]])
    discards = [fleet.discards or Discards(0.0, mortality=0.0) for fleet in data.fleets.values()]
    for number, one in enumerate(discards, start=1):
        values[f"released share of fleet {number}"] = grid.at_age("released", one.released)
    whose = 1.0 * (arrays.gear_of[gears:, None] == np.arange(fleets))
    return values | {
        "first selected ages": first[:fleets],
        "last selected ages": last[:fleets],
        "catch CV": cv[:fleets].T,
        "catch sample size": sizes[:fleets].T,
        "release mortality": [one.mortality for one in discards],
        "lambda of discards": whose.sum(0),
        "discard CV": cv[gears:].T @ whose + 1 - whose.sum(0),
        "discard sample size": sizes[gears:].T @ whose,
        "index units": 2 - arrays.total_is_biomass[fleets:gears],
        "index composition units": 2 - arrays.ages_are_biomass[fleets:gears],
        "index weight pointers": np.arange(fleets, gears) + 1,
        "index months": np.nan_to_num(1 + 12 * arrays.timing[fleets:gears], nan=-1),
        "index first ages": first[fleets:gears],
        "index last ages": last[fleets:gears],
        "index composition switches": sizes[fleets:gears].any(1),
        "index switches": 1,
    }


def _penalty(priors: dict[str, Any], name: str, kind: type, guess: Any) -> tuple[Any, int, Any]:
    """The guess, lambda and CV. A prior that they express is taken out of `priors`."""
    prior: Any = priors.get(name)
    if type(prior) is not kind or np.ndim(priors[name].sd):
        return guess, 0, 1.0
    prior = priors.pop(name)
    mode = np.exp(prior.mean) if kind is Normal else prior.median * np.exp(-(prior.sd**2))
    return float(mode), 1, np.expm1(float(prior.sd) ** 2) ** 0.5


def _guesses(arrays: Arrays, guesses: dict[str, Any], priors: dict[str, Any]) -> dict[str, Any]:
    names = [f"{name}_log_q" for name in arrays.gears[arrays.n_fleets :]]
    held = bool(names) and all(is_number(priors.get(name)) for name in names)
    logs = [priors.pop(name) if held else guesses[name] for name in names]
    of_q = np.reshape(
        [_penalty(priors, name, Normal, np.exp(log)) for name, log in zip(names, logs, strict=True)], (-1, 3)
    )
    of_steepness, parts = _penalty(priors, STEEPNESS, LogNormal, 1.0), ("guess", "lambda", "CV")
    return {
        **{f"{part} of catchability": column for part, column in zip(parts, of_q.T, strict=True)},
        **{f"{part} of steepness": value for part, value in zip(parts, of_steepness, strict=True)},
        "phase of catchability": -1 if held else 1,
        "phase of steepness": 1 if of_steepness[1] else -1,
        "first-year numbers flag": 1,
        "guess of first-year numbers": [np.exp(guesses[f"log_initial_numbers_age{age}"]) for age in arrays.ages],
        "guess of first-year F": [
            max(np.exp(guesses[f"{name}_log_f"][0]), 1e-3) for name in arrays.gears[: arrays.n_fleets]
        ],
        "stock-recruit scale flag": 1,
        "guess of stock-recruit scale": np.exp(guesses["log_mean_recruitment"]),
    }


def _selectivity(arrays: Arrays, layouts: Curves, guesses: dict[str, Any], priors: dict[str, Any]) -> dict[str, Any]:
    curves, which, fleets = list(layouts.curves.values()), layouts.which, arrays.n_fleets
    tables = [_table(label, curve, arrays, guesses, priors) for label, curve in layouts.curves.items()]
    blocks = curves[: which[:fleets].max() + 1]
    values: dict[str, Any] = {"number of selectivity blocks": len(blocks)}
    values["selectivity forms"] = [_FORMS[type(curve)] for curve in blocks]
    values |= {f"selectivity of block {place + 1}": tables[place] for place in range(len(blocks))}
    values |= {f"selectivity blocks of fleet {row + 1}": which[row] + 1 for row in range(fleets)}
    links = []
    for row in range(fleets, len(which)):
        same = np.flatnonzero((which[:fleets] == which[row]).all(1))
        links.append(same[0] + 1 if same.size else -1)
        own = which == which[row, 0]
        if not same.size and not (own[row].all() and own.sum() == own.shape[1]):
            raise sceam.InputError(
                f"In an ASAP3 file an index has one curve of its own, or all those of a fleet, but the selectivity of "
                f"{arrays.names[row]!r} has blocks or is shared. Set that with Assessment(selectivity=...) instead."
            )
        values[f"selectivity of index {row - fleets + 1}"] = tables[which[row, 0]]
    forms = [_FORMS[type(curves[place])] for place in which[fleets:, 0]]
    return values | {"index fleet links": np.array(links), "index selectivity forms": np.array(forms)}


def _table(
    label: str, curve: Curve, arrays: Arrays, guesses: dict[str, Any], priors: dict[str, Any]
) -> Float[np.ndarray, "row 4"]:
    """Value, phase, lambda and CV."""
    n_ages = arrays.ages.size
    starts = [0.5] * n_ages + [n_ages / 4, 0.5] * 2 + [n_ages - 1, 1]
    table = np.array([[start, 1.0, 0.0, 1.0] for start in starts])
    if isinstance(curve, ByAge):
        rows, settings = table[:n_ages], [curve._held.get(age) for age in arrays.ages]
    else:
        rows = table[n_ages:][layout.LIMB_ROWS[_FORMS[type(curve)]]]
        settings = [getattr(curve, field.name) for field in dataclasses.fields(curve) if field.name != "shared"]
    for row, setting, key in zip(rows, settings, curve._ranges(arrays.ages), strict=True):
        if isinstance(setting, sceam.Parameter):
            raise sceam.InputError(
                "An ASAP3 file cannot hold a sceam.Parameter. Set that curve with Assessment(selectivity=...) instead."
            )
        row[[0, 2, 3]] = _penalty(priors, f"{label}_{key}", LogNormal, guesses[f"{label}_{key}"] or 0.5)
        if setting is not None:
            row[:2] = setting, -1
    return table
