"""What to adjust for, to read a causal effect from a regression."""

import dataclasses
import numbers
from collections.abc import Iterable, Iterator

from .._arguments import as_names, check_count
from .._errors import InputError
from .._limits import MOST_LAG, MOST_SEARCHES
from ..coupling._coupled import Coupled
from ..dsem._dsem import DSEM
from ..dsem.notation._arrows import parse, variables_in
from ..fitting._result import Fit
from ..fitting._tables import dsem_of
from ._independences import Adjustment, adjustment_sets

AnyGraph = str | DSEM | Coupled | Fit


def at_lag(name: str, lag: int) -> str:
    """A variable at a time relative to t, such as `sst[t-1]`."""
    return f"{name}[t{-lag:+d}]" if lag else f"{name}[t]"


@dataclasses.dataclass(frozen=True, repr=False)
class AdjustmentSets:
    """Minimal sets, the smallest first. It works as a sequence, and is false when no set will do.

    Attributes:
        sets: Each is a tuple of (variable, lag before the outcome). One empty set means that none is needed.
    """

    criterion: str
    exposure: str
    outcome: str
    lag: int
    unobserved: tuple[str, ...]
    sets: tuple[Adjustment, ...]

    def __len__(self) -> int:
        return len(self.sets)

    def __iter__(self) -> Iterator[Adjustment]:
        return iter(self.sets)

    def __getitem__(self, index: int) -> Adjustment:
        return self.sets[index]

    def __repr__(self) -> str:
        effect = f"the effect of {at_lag(self.exposure, self.lag)} on {at_lag(self.outcome, 0)}"
        if not self.sets:
            lines = [f"No {self.criterion} set identifies {effect}."]
        elif self.sets != ((),):
            lines = [f"Any one of these {self.criterion} sets identifies {effect}:"]
            lines += ["  " + ", ".join(at_lag(*member) for member in members) for members in self.sets]
        elif self.criterion == "back-door":
            lines = [f"No back door is open: {effect} needs no adjustment."]
        else:
            lines = [f"There is no directed path: {effect} is zero."]
        if self.unobserved:
            lines.append(f"Taken as unobserved: {', '.join(self.unobserved)}.")
        return "\n".join(lines)


def backdoor_sets(
    graph: AnyGraph,
    exposure: str,
    outcome: str,
    *,
    lag: int = 0,
    unobserved: str | Iterable[str] | None = None,
    limit: int = 20,
) -> AdjustmentSets:
    """Minimal sets that block every back-door path from `exposure`, `lag` steps earlier, to `outcome`.

    In a linear graph, regressing the outcome on the exposure and any one set gives the total effect.

    Args:
        graph: Arrow-lag text, a DSEM, a coupled model or a fit. In text, a moderator counts as a variable only if an
            arrow touches it, such as `m <-> m, 0, sd`.
        exposure: The variable whose effect you want.
        outcome: The variable that it acts on.
        lag: How many time steps the exposure comes before the outcome.
        unobserved: Variables that no set may hold. By default, the columns without data.
        limit: The most sets to return. An autoregression can be blocked at any depth, so they may be endless.

    Example:
        sceam.backdoor_sets(fit, "prey", "recdev", lag=1, unobserved=[])
    """
    return _ask("back-door", graph, exposure, outcome, lag, unobserved, limit)


def frontdoor_sets(
    graph: AnyGraph,
    exposure: str,
    outcome: str,
    *,
    lag: int = 0,
    unobserved: str | Iterable[str] | None = None,
    limit: int = 20,
) -> AdjustmentSets:
    """Minimal sets of mediators that meet Pearl's front-door criterion.

    In a linear graph the total effect is the sum, over a set, of a member's slope on the exposure times the
    outcome's slope on that member given the exposure and the other members.

    Args:
        graph: Arrow-lag text, a DSEM, a coupled model or a fit.
        exposure: The variable whose effect you want.
        outcome: The variable that it acts on.
        lag: How many time steps the exposure comes before the outcome.
        unobserved: Variables that no set may hold. By default, the columns without data.
        limit: The most sets to return.

    Example:
        sceam.frontdoor_sets(fit, "sst", "recdev", lag=1, unobserved=[])
    """
    return _ask("front-door", graph, exposure, outcome, lag, unobserved, limit)


def _ask(
    criterion: str,
    graph: AnyGraph,
    exposure: str,
    outcome: str,
    lag: int,
    unobserved: str | Iterable[str] | None,
    limit: int,
) -> AdjustmentSets:
    if not (isinstance(exposure, str) and isinstance(outcome, str)):
        raise InputError(f"The exposure and the outcome are one name each, not {exposure!r:.40} and {outcome!r:.40}.")
    if isinstance(lag, numbers.Integral) and abs(int(lag)) > MOST_LAG:
        raise InputError(f"`lag` is past the limit of {MOST_LAG:,}. Ask for a shorter one.")
    limit = check_count("limit", limit, 1, MOST_SEARCHES)
    if isinstance(graph, str):
        variables, latent = variables_in(graph), []
        arrows = parse(graph, variables)
    elif dsem := dsem_of(graph.model if isinstance(graph, Fit) else graph):
        variables, arrows = list(dsem.variables), dsem._graph.arrows
        latent = [name for name, column in dsem.data.items() if column.isna().all()]
    else:
        raise InputError(
            f"This {type(graph).__name__} has no graph. Give graph text, a DSEM, a coupled model or its fit."
        )
    hidden = tuple(latent if unobserved is None else as_names("unobserved", unobserved))
    sets = adjustment_sets(criterion, arrows, variables, exposure, outcome, lag, hidden, limit=limit)
    return AdjustmentSets(criterion, exposure, outcome, int(lag), hidden, tuple(sets))
