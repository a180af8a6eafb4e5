"""A configuration, checked against a stock and completed with SAM's defaults. A key of -1 means none."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ._config import Config
from ._stock import Stock, cells

ByAge = Int[np.ndarray, " age"]

_MOST = 100_000


@dataclasses.dataclass(frozen=True, eq=False)
class Fleet:
    """The catch or a survey. Its keys are those of its own columns."""

    name: str
    years: Int[np.ndarray, " row"]
    ages: Int[np.ndarray, " column"]  # places among the model's; the first for an index of the whole stock
    logs: Float[np.ndarray, "row column"]
    time: float | None  # None for the catch
    measure: int | None  # keyBiomassTreat, for an index of the whole stock
    plus: bool
    structure: str
    keys: dict[str, Int[np.ndarray, "..."]]  # by the name of the parameter


@dataclasses.dataclass(frozen=True, eq=False)
class Keys:
    ages: ByAge
    plus: bool
    f_state: ByAge
    f_sd: Int[np.ndarray, " state"]
    f_correlation: str | None
    n_sd: ByAge
    recruitment: int
    breaks: Float[np.ndarray, " period"]
    fbar: Float[np.ndarray, " age"]  # the weight of each
    fleets: tuple[Fleet, ...]


def _whole(config: Config, name: str, default: Any, what: str = "", shape: tuple[int, ...] | None = None) -> Any:
    shape = np.shape(default) if shape is None else shape
    value = np.nan_to_num(np.asarray(config.get(name, default), dtype=float), nan=-1.0)
    if np.squeeze(value).shape != tuple(size for size in shape if size != 1) and (value.size or np.prod(shape)):
        sizes = " by ".join(map(str, np.squeeze(value).shape)) or "1"
        config.refuse(name, f"has {sizes} values, but needs {' by '.join(map(str, shape)) or 'one'}{what}.")
    if ((value % 1 != 0) | (value < -1) | (value > _MOST)).any():
        config.refuse(name, "must be whole numbers from 0, or -1 or NA for none.")
    return value.astype(int).reshape(shape)


def _in_turn(used: np.ndarray) -> np.ndarray:
    """A key for each cell that is used, with the last two of a row shared."""
    keys, first = np.full(used.shape, -1), 0
    for row, own in zip(keys, used, strict=True):
        row[own] = first + np.minimum(np.arange(own.sum()), max(own.sum() - 2, 0))
        first = keys.max() + 1
    return keys


def _ages(stock: Stock, config: Config) -> ByAge:
    seen = stock.ages
    first, last = (int(_whole(config, name, age)) for name, age in (("minAge", seen[0]), ("maxAge", seen[-1])))
    if not 0 <= first <= seen[0] or not seen[-1] <= last <= first + 200 or first == last:
        text = (
            f"gives ages {first} to {last}, but the data have {seen[0]} to {seen[-1]}. It needs all, and at least two."
        )
        config.refuse("maxAge" if 0 <= first <= seen[0] else "minAge", text)
    return np.arange(first, last + 1)


def _names(stock: Stock) -> list[str]:
    names = ["catch"]
    for number, survey in enumerate(stock.surveys, 2):
        names.append(f"{survey.name} (fleet {number})" if survey.name in names else survey.name)
    return names


def _scaling(config: Config, years: np.ndarray, n_ages: int) -> Int[np.ndarray, "year age"]:
    count = max(int(_whole(config, "noScaledYears", np.size(config.get("keyScaledYears", ())))), 0)
    keys = np.full((years.size, n_ages), -1)
    if count:
        scaled = _whole(config, "keyScaledYears", (), ", as noScaledYears says", (count,))
        rows = _whole(
            config, "keyParScaledYA", (), ": a row for each scaled year, a column for each age", (count, n_ages)
        )
        if np.unique(scaled).size < count:
            config.refuse("keyScaledYears", "names a year twice.")
        keys[scaled[np.isin(scaled, years)] - years[0]] = rows[np.isin(scaled, years)]
    return keys


def _fleets(
    stock: Stock, config: Config, ages: ByAge, covered: np.ndarray, f_state: ByAge, plus: np.ndarray
) -> list[Fleet]:
    count, each = len(covered), ": a row for each fleet, a column for each age"
    whole = np.array([False, *(not survey.by_age for survey in stock.surveys)])
    covered = covered | (whole[:, None] & (ages == ages[0]))
    covered[0] &= f_state >= 0
    none, is_survey = np.full(covered.shape, -1), np.arange(count)[:, None] > 0
    keys = {
        "logFpar": _whole(config, "keyLogFpar", _in_turn(covered & is_survey), each),
        "logQpow": _whole(config, "keyQpow", none, each),
        "logSdLogObs": _whole(config, "keyVarObs", np.where(covered, np.arange(count)[:, None], -1), each),
        "predVarObs": _whole(config, "predVarObsLink", none, each),
    }
    steps = _whole(config, "keyCorObs", none[:, 1:], ": a row for each fleet, a column for each step between ages")
    measures = _whole(config, "keyBiomassTreat", np.where(whole, 0, -1), ", one for each fleet")
    if (structures := np.ravel(config.get("obsCorStruct", ["ID"] * count))).size != count:
        config.refuse("obsCorStruct", f"has {structures.size} values, but needs {count}, one for each fleet.")

    fleets, pairs = [], 0
    for row, (name, table) in enumerate(zip(_names(stock), stock.fleets, strict=True)):
        own, years, measure = (
            np.flatnonzero(covered[row]),
            table.index.to_numpy(),
            int(measures[row]) if whole[row] else None,
        )
        logs = np.log(table.to_numpy() if whole[row] else cells(table, years, ages[own]))
        mine = {key: value[row, own] for key, value in keys.items()}
        if (mine["logSdLogObs"] < 0).any():
            config.refuse(
                "keyVarObs", f"has no key for age {ages[own][mine['logSdLogObs'] < 0][0]} of {name!r}. Give it one."
            )
        if measure == -1:
            config.refuse("keyBiomassTreat", f"must say what {name!r} measures, such as 0 for SSB.")
        if not row:
            mine |= {
                "logFpar": none[0, own],
                "logQpow": none[0, own],
                "logScale": _scaling(config, years, ages.size)[:, own],
            }
        if whole[row]:
            mine |= {"predVarObs": none[0, own]} | ({} if measure in (0, 2) else {"logQpow": none[0, own]})
        structure = str(structures[row]) if own.size > 1 else "ID"
        if structure == "AR":
            mine["transfIRARdist"] = steps[row, own[0] : own[-1]]
            if (mine["transfIRARdist"] < 0).any():
                config.refuse(
                    "keyCorObs", f"needs a key for each step between the ages of {name!r}, whose structure is AR."
                )
        if structure == "US":
            mine["sigmaObsParUS"] = pairs + np.arange(own.size * (own.size - 1) // 2)
            pairs += mine["sigmaObsParUS"].size
        if row and covered[row, -1] and not whole[row] and plus[row] != plus[0]:
            config.refuse(
                "maxAgePlusGroup", f"must be the same for {name!r} as for the catch, since it reaches maxAge."
            )
        time = stock.surveys[row - 1].time if row else None
        fleets.append(Fleet(name, years, own, logs, time, measure, bool(plus[row]), structure, mine))
    return fleets


def _fbar(stock: Stock, config: Config, ages: ByAge) -> Float[np.ndarray, " age"]:
    """By default, the ages that hold the middle half of the catch numbers."""
    shares = np.nansum(cells(stock.cn, stock.years, ages), axis=0).cumsum()
    first, last = _whole(
        config, "fbarRange", ages[np.searchsorted(shares / shares[-1], [0.25, 0.75])], ", its first and last age"
    )
    if not ages[0] <= first <= last <= ages[-1]:
        config.refuse("fbarRange", f"is {first} to {last}, which is no range within the ages {ages[0]} to {ages[-1]}.")
    return ((ages >= first) & (ages <= last)) / (last - first + 1)


def resolved(stock: Stock, config: Config) -> Keys:
    ages, each = _ages(stock, config), ": a row for each fleet, a column for each age"
    covered = np.array([np.isin(ages, table.columns) for table in stock.fleets])
    caught = np.zeros(covered.shape, dtype=bool)
    caught[0] = ~np.isnan(cells(stock.cn, stock.years, ages)).all(axis=0)
    f_keys = _whole(config, "keyLogFsta", _in_turn(caught), each)
    states = np.unique(f_keys[0][f_keys[0] >= 0])
    if (
        (f_keys[1:] >= 0).any()
        or not np.array_equal(states, np.arange(states.size))
        or not (caught[0] & (f_keys[0] >= 0)).any()
    ):
        config.refuse(
            "keyLogFsta",
            "must number the F states from 0, without a gap, in its first row alone. One catch fleet is supported.",
        )
    f_sd = _whole(config, "keyVarF", np.zeros(covered.shape), each)[0, np.argmax(f_keys[0] == states[:, None], axis=1)]
    n_sd = _whole(config, "keyVarLogN", 1 * (ages > ages[0]), ", one for each age")
    for name, keys in (("keyVarF", f_sd), ("keyVarLogN", n_sd)):
        if (keys < 0).any():
            config.refuse(name, "needs a key for every state.")

    plus = 1 * covered[:, -1]
    if np.size(config.get("maxAgePlusGroup", ())) == 1:  # as in old files
        plus[0] = _whole(config, "maxAgePlusGroup", 0)
    else:
        plus = _whole(config, "maxAgePlusGroup", plus, ", one for each fleet")
    flags = {
        name: int(_whole(config, name, default)) for name, default in (("corFlag", 2), ("stockRecruitmentModelCode", 0))
    }
    for name in (name for name, flag in (flags | {"maxAgePlusGroup": plus.min()}).items() if flag < 0):
        config.refuse(name, "cannot be NA.")
    breaks = np.ravel(config.get("constRecBreaks", np.zeros(0)))
    if not (np.isfinite(breaks).all() and (np.diff(breaks) > 0).all()):
        config.refuse("constRecBreaks", "must be years in rising order.")
    return Keys(
        ages,
        bool(plus[0]),
        f_keys[0],
        f_sd,
        (None, "equal", "ar1")[flags["corFlag"]],
        n_sd,
        flags["stockRecruitmentModelCode"],
        breaks,
        _fbar(stock, config, ages),
        tuple(_fleets(stock, config, ages, covered, f_keys[0], plus)),
    )
