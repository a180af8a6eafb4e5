"""The time steps of a table, from a file or from pandas: how many, and what dates and coded times stand for."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ._errors import InputError, listed
from ._limits import MOST_CELLS, MOST_VARIABLES

_YEARS = (1700, 2300)  # of a coded time


class TooLarge(InputError):
    """No other way of reading the table would help."""


def check_size(steps: int, variables: int, start: str = "The") -> None:
    """Refuse a table that is past the limits, before it is built."""
    if variables > MOST_VARIABLES or steps * variables > MOST_CELLS:
        raise TooLarge(
            f"{start} table has {variables:,} variables{f' over {steps:,} time steps' * (steps > 1)}. The limits are "
            f"{MOST_VARIABLES:,} variables and {MOST_CELLS:,} cells. Times run down the rows; drop spare columns."
        )


def periods_of(dates: pd.DatetimeIndex) -> pd.Index:
    """Dates as years, quarters, months, weeks or days: whichever the closest two are apart."""
    days = np.min(np.diff(np.unique(dates.tz_localize(None))) / np.timedelta64(1, "D"), initial=365.0)
    for least, most, unit in ((300, np.inf, "Y"), (85, 95, "Q"), (28, 31, "M"), (7, 7, "W"), (1, 1, "D")):
        if least <= days <= most:
            return dates.year if unit == "Y" else dates.tz_localize(None).to_period(unit)
    raise InputError(
        f"The closest dates are {days:g} days apart, which leaves the time step unclear. "
        "State it with data.to_period('M') or the like, or number the steps."
    )


def months_of(years: Int[np.ndarray, " row"], months: Int[np.ndarray, " row"]) -> pd.PeriodIndex:
    """Month 0 is the December before."""
    return pd.PeriodIndex.from_ordinals((years - 1970) * 12 + months - 1, freq="M", name="time")


def _split(times: Float[np.ndarray, " row"], places: int) -> tuple[Int[np.ndarray, " row"], ...] | None:
    """The years and what follows them, if all times are like 1993.01 or 199301 with that many places."""
    whole = not (times % 1).any()
    digits = times if whole else times * 10.0**places
    if not _YEARS[0] * 10**places <= digits.min() <= digits.max() < _YEARS[1] * 10**places:
        return None
    # Single precision holds 1993.01 to four decimals.
    if (np.abs(digits - digits.round()) > min(1e-4 * 10**places, 0.1)).any():
        return None
    return np.divmod(digits.round().astype(np.int64), 10**places)


def coded_periods(times: Float[np.ndarray, " row"]) -> pd.Index | None:
    """The months, quarters or days that 1993.01, 199301, 1993.4 or 19930131 stand for, where nothing else fits."""
    if not np.all(np.abs(times) < 1e9) or (distinct := np.unique(times)).size < 2:
        return None
    whole = not (times % 1).any()
    if parts := _split(times, 2):
        years, months = parts
        if 1 <= months.min() <= months.max() <= 12 and (whole or np.unique(years).size < distinct.size):
            periods = months_of(years, months)
            closest = np.diff(np.unique(periods.asi8)).min(initial=1200)
            return periods.year if closest >= 10 and whole else periods.asfreq("Q") if closest == 3 else periods
    if (parts := _split(times, 1)) and set(parts[1].tolist()) == {1, 2, 3, 4} and np.ptp(parts[0]):
        return months_of(parts[0], 3 * parts[1]).asfreq("Q")
    if whole and _split(times, 4):
        dates = pd.to_datetime(times.astype(np.int64).astype(str), format="%Y%m%d", errors="coerce")
        return None if dates.hasnans else periods_of(dates)
    return None


def refuse_coded(times: Float[np.ndarray, " row"]) -> None:
    """Refuse a year and its season, week or day in one number, whose every new year would be a long run of gaps."""
    if not np.all(np.abs(times) < 1e9) or (times := np.unique(times)).size < 3:
        return
    for places, most in ((1, 4), (2, 53), (3, 366), (4, 1231)):
        if not (parts := _split(times, places)) or not np.ptp(parts[0]):
            continue
        years, rest = parts
        counted = 1 <= rest.min() <= rest.max() <= most and (np.diff(years * 10**places + rest) == 1).any()
        # 1993.1 to 1993.12 are months without their zero, and 199394 is a season that spans two years.
        months = places == 2 and {11, 12} <= set(rest.tolist()) <= {11, 12, *range(10, 100, 10)}
        if counted or months or (places > 1 and (rest == (years + 1) % 10**places).all()):
            raise InputError(
                f"The times {listed((f'{time:.10g}' for time in times), 3)} look like a year and a part of it in one "
                "number, and would leave false gaps between the years. Write years or dates, such as 1993-01 or "
                "1993 Q1, or number the steps."
            )
