"""What a forecast asks of each year, and the fishing that gives it in one future."""

import difflib
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import sceam

from ..population import solve_f
from ._dynamics import Biology, Year
from ._keys import Keys
from ._stock import Stock

KINDS = ("fscale", "fval", "catchval", "landval", "nextssb", "catchval_exact")
MOST_FBAR = 5.0


def by_year(targets: Mapping[str, Any], stock: Stock, first_year: int) -> list[tuple[str, float]]:
    """The one target of each year, from a list for each kind with None or NaN in the other years."""
    table = {}
    for kind, given in targets.items():
        if kind not in KINDS:
            close = difflib.get_close_matches(str(kind), KINDS, 1) or KINDS
            raise sceam.InputError(f"There is no target {kind!r}. Did you mean {' or '.join(close)}?")
        try:
            table[kind] = values = np.atleast_1d(np.array(given, dtype=float))
        except (TypeError, ValueError):
            values = np.array([-1.0])
        if values.ndim > 1 or values.size > 10_000 or (values < 0).any() or np.isinf(values).any():
            raise sceam.InputError(
                f"{kind} is a list of numbers from 0, with None in the years that have another target."
            )
    result = []
    for row in range(max(map(len, table.values()), default=0)):
        own = [
            (kind, float(values[row]))
            for kind, values in table.items()
            if row < len(values) and not np.isnan(values[row])
        ]
        if len(own) != 1:
            raise sceam.InputError(
                f"{first_year + row} has {len(own)} targets. Give each year one, and None in the other lists."
            )
        result.append(own[0])
    needs = {"catchval": ["cw"], "catchval_exact": ["cw"], "landval": ["lf", "lw"]}
    for kind in dict(result):
        if absent := [name for name in needs.get(kind, ()) if getattr(stock, name) is None]:
            raise sceam.InputError(f"The target {kind} needs the stock's table {absent[0]}.")
    return result


def check_spawning(following: Biology) -> None:
    if following.pf.any() or following.pm.any():
        raise sceam.InputError("The target nextssb needs spawning on 1 January, with pf and pm at 0. Use another.")


def factors(
    stock: Year, following: Biology, keys: Keys, targets: list[tuple[str, float]]
) -> tuple[Float[Array, " year"], dict]:
    """For forecast years: what to multiply F by, and the asked and reached values of each kind that needs a search."""
    kinds, values = (np.array(part) for part in zip(*targets, strict=True))
    fbar, reports = stock.f @ keys.fbar, {}
    factor = values * (kinds == "fval") / fbar
    for kind in sorted({*kinds.tolist()} - {"fscale", "fval"}):
        rows = np.flatnonzero(kinds == kind)
        if kind == "nextssb":
            check_spawning(following.rows(rows))

        def outcome(scale: Any, log_n: Any, f: Any, now: Biology, then: Biology, kind: str = kind) -> Any:
            year = Year(jnp, log_n, jnp.exp(log_n), scale * f, now)
            if kind == "nextssb":  # with the next recruits like this year's
                return -(jnp.exp(jnp.append(log_n[0], year.survivors(keys.plus))) * then.mo * then.sw).sum()
            return year.landings if kind == "landval" else year.catch

        def solved(asked: Any, most: Any, *year: Any, outcome: Any = outcome) -> Any:
            scale = solve_f(lambda scale: outcome(scale, *year) - asked, 0.0, most)
            return scale, jnp.abs(outcome(scale, *year))

        asked = jnp.asarray(values[rows]) * (-1 if kind == "nextssb" else 1)
        own = stock.log_n[rows], stock.f[rows], stock.biology.rows(rows), following.rows(rows)
        scales, reached = jax.vmap(solved)(asked, MOST_FBAR / fbar[rows], *jax.tree.map(jnp.asarray, own))
        factor, reports[kind] = factor.at[rows].set(scales), (rows, values[rows], reached)

    # fscale compounds on the last factor that another kind set.
    last, product = np.zeros(kinds.size, dtype=int), np.ones(kinds.size + 1)
    for row, (kind, value) in enumerate(targets):
        last[row], product[row] = (
            (last[row - 1] * bool(row), product[row - 1] * value) if kind == "fscale" else (row + 1, 1.0)
        )
    return jnp.append(1.0, factor)[last] * product[:-1], reports
