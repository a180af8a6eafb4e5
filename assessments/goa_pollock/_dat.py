"""The reader of the pollock assessment's input file."""

import os

import numpy as np
from jaxtyping import Bool, Float, Int

from .._text import Field, Real, Tokens
from ._data import AGES, Compositions, Data, Fishery, Index, Survey

# The projection averages the five years before the last.
_MIN_YEARS = 6
# Far above real use: they stop a misplaced number from being taken for a count.
_MAX_YEARS, _MAX_ROWS, _MAX_BINS = 300, 1000, 200
# Far above any pollock's kilograms and any stock's million tonnes: they catch grams and tonnes.
_MAX_WEIGHT, _MAX_B40 = 20, 100
# Room for proportions rounded to two decimals.
_SUM_TOLERANCE = 0.03
_CHECK_VALUE = -999


def read_dat(path: str | os.PathLike[str], *, real: Real = ()) -> Data:
    """Read an input file of the GOA pollock assessment, in the layout of 2021 to 2024.

    Args:
        path: The file.
        real: Numbers such as 9999 that are data, though they look like codes for a gap, or True for all.

    Raises:
        sceam.InputError: The file is damaged, or asks for something that this model does not do. The message
            names the line and the field.

    Example:
        data = goa_pollock.read_dat(goa_pollock.fetch() / "pk23_10.txt")
    """
    tokens = Tokens(path, real)
    first = int(tokens.take("first year").whole(1, 9999))
    last = int(tokens.take("last year").whole(first + _MIN_YEARS - 1, first + _MAX_YEARS - 1))
    years = np.arange(first, last + 1)
    ages = tokens.take("first and last age", 2)
    ages.require(ages.values == AGES[[0, -1]], "this model's mortality and selectivity are for ages 1 to 10")
    bins = tokens.take("numbers of length bins", 3).whole(1, _MAX_BINS).tolist()

    fishery = _fishery(tokens, years, bins[0])
    shelikof = _survey(tokens, "Shelikof", years, bins[2], pools_young=True)
    bottom_trawl = _survey(tokens, "bottom trawl", years, bins[1], fits_lengths=True)
    adfg = _survey(tokens, "ADF&G", years, bins[1], has_age_range=False)
    age1 = _index(tokens, "age-1 index", years)
    age2 = _index(tokens, "age-2 index", years)
    summer = _survey(tokens, "summer acoustic", years, bins[1], fits_lengths=True, has_walk=False)

    ageing_error = _proportions(tokens.take("ageing error", AGES.size, AGES.size), used=True)
    age_to_length = [
        _proportions(tokens.take(f"age-to-length matrix {number}", AGES.size, size), used=number == 2)
        for number, size in enumerate(bins, start=1)
    ]
    maturity = tokens.take("maturity", AGES.size).between(0, 1).values
    target_f = tokens.take("target F", 5).between(0, 10).values
    b40 = tokens.take("B40")
    b40.require(0 < b40.values <= _MAX_B40, "it must be positive, and in million tonnes")
    _ending(tokens)
    return Data(
        years=years,
        fishery=fishery,
        shelikof=shelikof,
        bottom_trawl=bottom_trawl,
        adfg=adfg,
        summer_acoustic=summer,
        age1=age1,
        age2=age2,
        ageing_error=ageing_error,
        age_to_length=age_to_length[1],
        maturity=maturity,
        target_f=target_f,
        b40=float(b40.values),
    )


def _fishery(tokens: Tokens, years: Int[np.ndarray, " year"], n_bins: int) -> Fishery:
    catch = tokens.take("catch", years.size)
    catch.require(catch.values > 0, "it must be positive: give a year without fishing a catch of 1 tonne")
    catch.refuse_codes(tokens.real)
    log_sd = tokens.take("catch log sd", years.size).between(0).values
    age_rows = _age_rows(tokens, "fishery", years, pools_young=True, has_age_range=True)
    length_rows = _length_rows(tokens, "fishery", years, fitted=False)
    walk_sd = _walk_sd(tokens, "fishery selectivity walk sd", years)
    ages = _compositions(tokens, "fishery age proportions", age_rows, AGES.size)
    _compositions(tokens, "fishery length proportions", length_rows, n_bins)
    return Fishery(Index(years, catch.values, log_sd), ages, _weight(tokens, "fishery", years), walk_sd)


def _survey(
    tokens: Tokens,
    name: str,
    years: Int[np.ndarray, " year"],
    n_bins: int,
    *,
    pools_young: bool = False,
    fits_lengths: bool = False,
    has_age_range: bool = True,
    has_walk: bool = True,
) -> Survey:
    index = _index(tokens, f"{name} index", years)
    walk_sd = _walk_sd(tokens, f"{name} catchability walk sd", years) if has_walk else None
    timing = tokens.take(f"{name} timing", years.size).between(0, 1).values
    age_rows = _age_rows(tokens, name, years, pools_young=pools_young, has_age_range=has_age_range)
    length_rows = _length_rows(tokens, name, years, fitted=fits_lengths)
    ages = _compositions(tokens, f"{name} age proportions", age_rows, AGES.size)
    lengths = _compositions(tokens, f"{name} length proportions", length_rows, n_bins)
    weight = _weight(tokens, name, years)
    return Survey(index, ages, lengths if fits_lengths else None, weight, timing, walk_sd)


_Rows = tuple[Int[np.ndarray, " row"], Float[np.ndarray, " row"], Int[np.ndarray, " row"]]
"""The years, sample sizes and first bins of compositions, which come well before their proportions."""


def _years(tokens: Tokens, name: str, years: Int[np.ndarray, " year"]) -> Field:
    count = int(tokens.take(f"number of {name} years").whole(0, _MAX_ROWS))
    field = tokens.take(f"{name} years", count)
    field.whole(years[0], years[-1])
    return field


def _distinct(years: Field, on: Bool[np.ndarray, " row"]) -> Int[np.ndarray, " row"]:
    repeated = np.tril(years.values[:, None] == years.values, k=-1) @ on & on
    years.require(~repeated, "that year is already listed: correct it, or switch one of the two rows off")
    return years.values.astype(int)


def _index(tokens: Tokens, name: str, years: Int[np.ndarray, " year"]) -> Index:
    rows = _years(tokens, name, years)
    values = tokens.take(f"{name} values", rows.values.size)
    log_sd = tokens.take(f"{name} log sd", rows.values.size).between(0).values
    on = log_sd > 0
    values.require(~on | (values.values > 0), "it must be positive, unless a log sd of 0 switches it off")
    return Index(_distinct(rows, on), values.refuse_codes(tokens.real, on).values, log_sd)


def _age_rows(
    tokens: Tokens, name: str, years: Int[np.ndarray, " year"], *, pools_young: bool, has_age_range: bool
) -> _Rows:
    rows = _years(tokens, f"{name} age composition", years)
    count = rows.values.size
    sizes = tokens.take(f"{name} age sample sizes", count).between(0).refuse_codes(tokens.real).values
    off = sizes == 0
    first_bin = np.ones(count, dtype=int)
    if has_age_range:
        youngest = tokens.take(f"{name} youngest ages", count)
        first_bin = youngest.whole(1, AGES.size)
        if not pools_young:
            youngest.require(off | (first_bin == 1), "this model pools no young ages there: set it to 1")
        oldest = tokens.take(f"{name} oldest ages", count)
        unpooled = oldest.whole(1, AGES.size) == AGES.size
        oldest.require(off | unpooled, "this model pools no old ages: set it to 10")
    return _distinct(rows, ~off), sizes, first_bin


def _length_rows(tokens: Tokens, name: str, years: Int[np.ndarray, " year"], *, fitted: bool) -> _Rows:
    rows = _years(tokens, f"{name} length composition", years)
    sizes = tokens.take(f"{name} length sample sizes", rows.values.size).between(0).refuse_codes(tokens.real)
    if not fitted:
        sizes.require(sizes.values == 0, f"this model does not fit {name} lengths: set it to 0")
    return _distinct(rows, sizes.values > 0), sizes.values, np.ones(rows.values.size, dtype=int)


def _compositions(tokens: Tokens, name: str, rows: _Rows, n_bins: int) -> Compositions:
    years, sizes, first_bin = rows
    proportions = _proportions(tokens.take(name, years.size, n_bins), used=sizes > 0)
    return Compositions(years, sizes, proportions, first_bin)


def _proportions(field: Field, used: Bool[np.ndarray, " row"] | bool) -> Float[np.ndarray, "row bin"]:
    sums = field.between(0, 1).row_sums()
    # The likelihood does not rescale a row, so another sum would change its weight.
    whole = np.abs(sums.values - 1) <= _SUM_TOLERANCE
    sums.require(whole | np.logical_not(used), "proportions must add up to 1")
    return field.values


def _walk_sd(tokens: Tokens, name: str, years: Int[np.ndarray, " year"]) -> Float[np.ndarray, " year-1"]:
    field = tokens.take(name, years.size - 1)
    return field.require(field.values > 0, "it must be positive: 0.001 all but stops the walk").values


def _weight(tokens: Tokens, name: str, years: Int[np.ndarray, " year"]) -> Float[np.ndarray, "year age"]:
    field = tokens.take(f"{name} weight at age", years.size, AGES.size)
    valid = (field.values > 0) & (field.values <= _MAX_WEIGHT)
    return field.require(valid, "it must be positive, and in kilograms").refuse_codes(tokens.real).values


def _ending(tokens: Tokens) -> None:
    tokens.take("unused mean and variance of log recruitment", 2)
    field = tokens.take("check value")
    # From 2024 a count stands here, of a covariate that the assessment does not use.
    if field.values >= 0 and tokens.remaining:
        count = int(Field(field.path, "number of covariate years", field.values, field.lines).whole(0, _MAX_ROWS))
        tokens.take("covariate years", count).whole(1, 9999)
        tokens.take("covariate values", count)
        field = tokens.take("check value")
    field.require(field.values == _CHECK_VALUE, f"it must be {_CHECK_VALUE}")
    tokens.finish("check value")
