"""The reader of ASAP3 input files."""

import dataclasses
import os
import re
import warnings

import numpy as np

import sceam

from .._text import Field, Real, Tokens
from . import _asap_layout as layout
from ._asap_report import briefly, report
from ._asap_settings import Settings
from ._asap_tables import Tables
from ._checks import check_choice, is_number
from ._data import Data
from ._recruitment import STEEPNESS


def read_asap3(
    path: str | os.PathLike[str], *, strict: bool = True, real: Real = (), month_zero: float | None = None
) -> Data:
    """Read an ASAP3 input file. The result's `report` says what was used and what was ignored.

    Args:
        path: The `.dat` file.
        strict: Use the file's priors on catchability, selectivity and steepness, and its weights on the data. False
            ignores every lambda and phase, as WHAM does, and lists them in the report.
        real: Numbers such as 9999 that are data, though they look like codes for a gap, or True for all.
        month_zero: The month that an index month of 0 stands for: 1 is 1 January, and -1 the mean over the year.

    Raises:
        sceam.InputError: The file is damaged or of another version. The message names the line and the field.

    Example:
        data = age.read_asap3("stock.dat")
        print(data.report)
    """
    check_choice("strict", strict, (False, True))
    if month_zero is not None and not (is_number(month_zero, 1, 13) or is_number(month_zero, -1, -1)):
        raise sceam.InputError(f"month_zero is a month from 1 to 13, or -1 for all year, not {month_zero!r:.60}.")
    tokens = Tokens(path)
    fields = _fields(tokens, path)
    file = Tables(fields, real, Settings(fields, strict), month_zero)
    n_fleets, n_indices = int(fields["number of fleets"].values), int(fields["number of indices"].values)
    names, used = _names(tokens.rest(), n_fleets, n_indices), np.flatnonzero(fields["index switches"].whole(0, 1))
    # Any other number than 0 is data, or an error that must be named.
    totals = [
        [fields[f"{kind} of fleet {row + 1}"].values[:, -1] for kind in ("catch", "discards")]
        for row in range(n_fleets)
    ]
    fishing = np.flatnonzero([landed.any() or (discarded > 0).any() for landed, discarded in totals])
    selectivities = file.fleet_selectivities(fishing, used)
    fleets = {names[row]: file.fleet(row, selectivities[row]) for row in fishing.tolist()}
    seen = [row for row in used.tolist() if (fields[f"data of index {row + 1}"].values[:, 1] > 0).any()]
    indices = {names[n_fleets + row]: file.index(row, selectivities) for row in seen}
    priors = {f"{names[n_fleets + row]}_log_q": file.settings.of_log_q(row) for row in seen}
    priors[STEEPNESS] = file.settings.of_steepness()
    file.settings.note_penalties(fishing, bool(seen))
    biology, path = file.biology(), fields["check value"].path
    try:
        data = Data(fleets=fleets, indices=indices, synthetic=tokens.says(layout.SYNTHETIC), real=real, **biology)
        priors |= file.selectivity_priors(data)
    except sceam.InputError as error:
        raise sceam.InputError(f"{path}: {error}") from None
    left_out = [f"{name}: no catch in any year" for name in names[:n_fleets] if name not in fleets]
    for row, name in enumerate(names[n_fleets:]):
        if row not in seen:
            left_out.append(f"{name}: {'no value in any year' if row in used else 'switched off in the file'}")
    left_out += [
        f"line {one.lines}, {one.name}: a CV of 0, for which ASAP's 100 is taken" for one in file.settings.without_cv
    ]
    kept = {name: prior for name, prior in priors.items() if prior is not None}
    with warnings.catch_warnings(action="ignore"):  # each was given once already
        data = dataclasses.replace(data, priors=kept or None, set_aside=briefly(file.settings.set_aside))
        return dataclasses.replace(data, report=report(path, data, left_out, file.settings.set_aside))


def _fields(tokens: Tokens, path: object) -> dict[str, Field]:
    if tokens.says("ASAP VERSION 4"):
        raise sceam.InputError(
            f"{path} is an ASAP 4 file, whose layout differs from ASAP3's. Save the data from ASAP3, or build a Data "
            "from its tables."
        )
    fields: dict[str, Field] = {}
    for name, shape in layout.fields(lambda name: int(fields[name].values)):
        fields[name] = tokens.take(name, *shape)
        if name in layout.COUNTS:
            fields[name].whole(*layout.COUNTS[name])
        elif name.startswith("data of index") and fields["index switches"].values[int(name.split()[-1]) - 1]:
            # These labels show at once whether a number has been lost before them.
            years = fields[name][:, 0]
            expected = fields["first year"].values + np.arange(years.values.size)
            years.require(years.values == expected, "each row must begin with its year")
    check = fields["check value"]
    check.require(check.values == layout.CHECK_VALUE, f"it must be {layout.CHECK_VALUE}")
    return fields


def _names(lines: list[str], n_fleets: int, n_indices: int) -> list[str]:
    """The names that end the file, plain or after "#$", if there is a different one for each fleet and index."""
    plain = (line.strip().strip('"').removeprefix("#$").partition("#")[0] for line in lines)
    names = [name for line in plain if (name := re.sub(r"\W+", "_", line).strip("_")[:60])]
    if len(names) == len(set(names)) == n_fleets + n_indices:
        return names
    return [f"{kind}{row + 1}" for kind, count in (("fleet", n_fleets), ("index", n_indices)) for row in range(count)]
