"""The writer of ASAP3 input files."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

import sceam

from . import _asap_layout as layout
from ._arrays import Arrays, stack
from ._curves import ByAge, Curve, DoubleLogistic, Logistic
from ._data import Data
from ._selectivity import Curves

_FORMS = {ByAge: 1, Logistic: 2, DoubleLogistic: 3}


def write_asap3(data: Data, path: str | os.PathLike[str]) -> None:
    """Write the data so that `read_asap3` gives the same model. Settings that it ignores get neutral values."""
    if not isinstance(data, Data):
        raise sceam.InputError("Write write_asap3(data, path), in that order.")
    arrays = stack(data)
    if arrays.ages[0] != 1:
        raise sceam.InputError(f"The ages of an ASAP3 file start at 1, but these start at {arrays.ages[0]}.")
    values = _stock(data, arrays) | _series(arrays) | _selectivity(data, arrays)
    lines = [layout.SYNTHETIC] if data.synthetic else []
    lines.append("# ASAP VERSION 3.0")
    for name, shape in layout.fields(values.__getitem__):
        neutral = name.startswith(("phase of", "CV of", "guess of")) or name.endswith("flag")
        rows = np.atleast_2d(np.broadcast_to(values.get(name, int(neutral)), shape)).astype(float)
        lines += [f"# {name}", *(" ".join(repr(one).removesuffix(".0") for one in row) for row in rows.tolist())]
    lines += ["# Fleet and index names", *(f"#${' '.join(name.split())}" for name in arrays.names)]
    try:
        Path(path).expanduser().write_text("\n".join(lines) + "\n", encoding="utf-8")
    except OSError as error:
        raise sceam.InputError(f"Cannot write {path}: {error.strerror}. Check the path.") from None


def _stock(data: Data, arrays: Arrays) -> dict[str, Any]:
    matrices = [*arrays.weight, arrays.spawning_weight]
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
        "weight pointers": [*np.repeat(np.arange(arrays.n_fleets) + 1, 2), 1, 1, len(matrices), len(matrices)],
        "first selected ages": 1,
        "last selected ages": arrays.ages.size,
        "ages of mean F": data.mean_f_ages or (1, arrays.ages.size),
        **dict.fromkeys(("F report option", "lambda of indices", "lambda of catch", "lambda of recruitment"), 1),
        **dict.fromkeys(("phase of catchability deviations", "phase of steepness"), -1),
        **dict.fromkeys(("projection flag", "likelihood constants flag"), 0),
        "maximum F": 5,
        "final projection year": arrays.years[-1],
        "check value": layout.CHECK_VALUE,
    }


def _series(arrays: Arrays) -> dict[str, Any]:
    fleets = arrays.n_fleets
    totals, cv, ages, sizes = map(np.nan_to_num, (arrays.totals, arrays.cv, arrays.proportions, arrays.sample_sizes))
    values = {f"catch of fleet {row + 1}": np.column_stack([ages[row], totals[row]]) for row in range(fleets)}
    for row in range(fleets, len(totals)):
        columns = [arrays.years, totals[row], cv[row], ages[row], sizes[row]]
        values[f"data of index {row - fleets + 1}"] = np.column_stack(columns)
    covered = arrays.covered[fleets:]
    return values | {
        "catch CV": cv[:fleets].T,
        "catch sample size": sizes[:fleets].T,
        "index units": 2 - arrays.total_is_biomass[fleets:],
        "index composition units": 2 - arrays.ages_are_biomass[fleets:],
        "index weight pointers": np.arange(fleets, len(totals)) + 1,
        "index months": np.nan_to_num(1 + 12 * arrays.timing[fleets:], nan=-1),
        "index first ages": covered.argmax(1) + 1,
        "index last ages": covered.argmax(1) + covered.sum(1),
        "index composition switches": sizes[fleets:].any(1),
        "index switches": 1,
    }


def _selectivity(data: Data, arrays: Arrays) -> dict[str, Any]:
    layouts = Curves(arrays, [one.selectivity for one in data._series.values()])
    curves, which, fleets = list(layouts.curves.values()), layouts.which, arrays.n_fleets
    blocks = curves[: which[:fleets].max() + 1]
    values: dict[str, Any] = {"number of selectivity blocks": len(blocks)}
    values["selectivity forms"] = [_FORMS[type(curve)] for curve in blocks]
    values |= {f"selectivity of block {n}": _table(curve, arrays) for n, curve in enumerate(blocks, start=1)}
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
        values[f"selectivity of index {row - fleets + 1}"] = _table(curves[which[row, 0]], arrays)
    forms = [_FORMS[type(curves[place])] for place in which[fleets:, 0]]
    return values | {"index fleet links": np.array(links), "index selectivity forms": np.array(forms)}


def _table(curve: Curve, arrays: Arrays) -> Float[np.ndarray, "row 4"]:
    """Value, phase, lambda and CV."""
    n_ages = arrays.ages.size
    starts = [0.5] * n_ages + [n_ages / 4, 0.5] * 2 + [n_ages - 1, 1]
    table = np.array([[start, 1.0, 0.0, 1.0] for start in starts])
    if isinstance(curve, ByAge):
        rows, settings = table[:n_ages], [curve._held.get(age) for age in arrays.ages]
    else:
        rows = table[n_ages:][layout.LIMB_ROWS[_FORMS[type(curve)]]]
        settings = [getattr(curve, field.name) for field in dataclasses.fields(curve) if field.name != "shared"]
    for row, setting in zip(rows, settings, strict=True):
        if isinstance(setting, sceam.Parameter):
            raise sceam.InputError(
                "An ASAP3 file cannot hold a sceam.Parameter. Set that curve with Assessment(selectivity=...) instead."
            )
        if setting is not None:
            row[:2] = setting, -1
    return table
