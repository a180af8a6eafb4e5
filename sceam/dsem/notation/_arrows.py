"""Arrow-lag notation: text to arrows, and back."""

import collections
import dataclasses
import itertools
import re
from collections.abc import Iterable, Sequence

from ..._errors import InputError, listed, suggest
from ..._limits import MOST_ARROWS, MOST_LAG
from ..._names import as_seen
from ._syntax import Line, ends_of, fields_of, is_quoted, lines_of, number_in, quote, split, unquote


@dataclasses.dataclass(frozen=True)
class Arrow:
    """One line of a graph. `y <- x` is stored as `x -> y`."""

    source: str
    target: str
    two_headed: bool
    lag: int
    name: str | None  # the parameter; None where the coefficient is fixed or moderated
    start: float | None  # the starting or fixed value; None where the line gives none
    moderator: str | None = None  # the column that serves as the coefficient
    line: int | None = None  # counted from 1; None for an arrow that was added automatically

    @property
    def path(self) -> str:
        return f"{self.source} {'<->' if self.two_headed else '->'} {self.target}"


def parse(text: str, variables: Iterable[str], covs: str | Iterable[str] = ()) -> tuple[Arrow, ...]:
    """Read a graph with one `arrow, lag, name, start` on each line.

    Equal names share a parameter, the name `NA` fixes the coefficient at `start`, and a name that is a
    variable makes that variable the coefficient (any start is then dropped). Back-ticks quote a name; a
    back-tick inside one is doubled.

    Args:
        variables: The columns, with or without data.
        covs: Groups such as "A, B, C". Each pair gets `A <-> B`, named `C[A,B]`, unless a line joins them.

    Returns:
        The written arrows in their order. Then, variable by variable, the automatic standard deviation
        `V[A]` unless a line gives one, and the covariances that start from that variable.
    """
    names = _checked(variables)
    arrows = read_lines(lines_of(text), names)
    return arrows + _automatic(arrows, names, [covs] if isinstance(covs, str) else covs)


def read_lines(lines: Iterable[tuple[Line, str]], variables: Sequence[str]) -> tuple[Arrow, ...]:
    """The arrows that the lines spell, checked against each other, without the automatic ones."""
    written = [(line, _read(line, code, variables)) for line, code in lines]
    _refuse_repeats(written)
    _check_starts(written)
    return tuple(arrow for _, arrow in written)


def write(arrows: Iterable[Arrow]) -> str:
    """Text that `parse` reads as the same arrows, but for their line numbers."""
    lines = []
    for arrow in arrows:
        name = arrow.moderator or arrow.name
        path = f"{quote(arrow.source)} {'<->' if arrow.two_headed else '->'} {quote(arrow.target)}"
        start = "" if arrow.start is None else ", " + repr(float(arrow.start)).removesuffix(".0")
        lines.append(f"{path}, {arrow.lag}, {'NA' if name is None else quote(name)}{start}")
    return "\n".join(lines)


def variables_in(text: str) -> list[str]:
    """The variables at the ends of arrows, in order of appearance, each source before its target.

    A moderator that no arrow touches is left out: only the columns can tell it from a parameter.
    """
    ends = (ends_of(line, fields_of(line, code)[0])[:2] for line, code in lines_of(text))
    spellings: dict[str, str] = {}
    for name in itertools.chain.from_iterable(ends):
        spellings.setdefault(as_seen(name), name)
    return list(spellings.values())


def _checked(variables: Iterable[str]) -> list[str]:
    names = list(variables)
    for name in names:
        if not isinstance(name, str) or not name:
            raise InputError(f"A variable's name must be text, not {name!r}. Rename that column.")
    if repeated := [name for name, count in collections.Counter(names).items() if count > 1]:
        raise InputError(f"More than one variable is called {listed(map(repr, repeated))}. Rename them.")
    return names


def _find(name: str, variables: Sequence[str]) -> str | None:
    if name in variables:
        return name
    alike = [variable for variable in variables if as_seen(variable) == as_seen(name)]
    return alike[0] if len(alike) == 1 else None


def _unknown(name: str, variables: Sequence[str]) -> str:
    return f"{name!r} is not a variable. {suggest(name, variables)} For a column without data, pass latent=[{name!r}]."


def _read(line: Line, code: str, variables: Sequence[str]) -> Arrow:
    path, lag_text, name_text, start_text = fields_of(line, code)
    source, target, two_headed = ends_of(line, path)
    source, target = _variable(line, source, variables), _variable(line, target, variables)

    lag = number_in(lag_text)
    if lag is None or not lag.is_integer():
        found = f"the lag must be a whole number, not {lag_text!r}" if lag_text else "the lag is missing"
        raise line.error(f"{found}. It comes second, as in 'x -> y, 0, slope'.")
    if abs(lag) > MOST_LAG:
        raise line.error(
            f"a lag of {lag:g} is past the limit of {MOST_LAG:,}. A lag counts time steps, and is no year."
        )
    if two_headed and lag != 0:
        raise line.error("a two-headed arrow needs lag 0.")
    if source == target and not two_headed and lag == 0:
        raise line.error(
            "a variable cannot cause itself at lag 0. Use lag 1 for an autoregression, or <-> for a standard deviation."
        )

    start = number_in(start_text)
    if start is None and start_text not in ("", "NA"):
        raise line.error(f"the start must be a finite number, not {start_text!r}.")
    if not is_quoted(name_text) and name_text not in variables:
        name_text = as_seen(name_text)  # names that look equal must share
    name = None if name_text in ("", "NA") else unquote(name_text)
    if name is None and start is None:
        raise line.error(
            "give a name to estimate the coefficient, as in 'x -> y, 0, slope', "
            "or NA and a value to fix it, as in 'x -> y, 0, NA, 1'."
        )
    moderator = None if name is None else _find(name, variables)
    if moderator is not None:
        return Arrow(source, target, two_headed, int(lag), None, None, moderator, line.number)
    if name is not None:
        _check_name(line, name_text)
    return Arrow(source, target, two_headed, int(lag), name, start, None, line.number)


def _variable(line: Line, name: str, variables: Sequence[str]) -> str:
    found = _find(name, variables)
    if found is None:
        raise line.error(_unknown(name, variables))
    return found


def _check_name(line: Line, text: str) -> None:
    """Refuse slips that would otherwise pass as the name of a parameter, and so be estimated."""
    if is_quoted(text) and unquote(text):
        return
    if number_in(text) is not None:
        raise line.error(f"the name is a number. To fix the coefficient, write 'NA, {text}' after the lag.")
    if number_in(re.split(r"[\s=]", text)[-1]) is not None:
        raise line.error(f"a comma seems to be missing between the name and the start in {text!r}.")
    if re.search(r"[<>;`]", text):
        raise line.error(f"{text!r} is not a name. Give each arrow its own line, or quote it in back-ticks.")


def identity_of(arrow: Arrow) -> tuple[object, ...]:
    ends = sorted([arrow.source, arrow.target]) if arrow.two_headed else [arrow.source, arrow.target]
    return (*ends, arrow.two_headed, arrow.lag)


def _refuse_repeats(written: Sequence[tuple[Line, Arrow]]) -> None:
    seen: dict[tuple[object, ...], Line] = {}
    for line, arrow in written:
        if first := seen.get(identity_of(arrow)):
            raise line.error(f"{arrow.path} repeats the arrow on {first}. Remove one of them.")
        seen[identity_of(arrow)] = line


def _check_starts(written: Sequence[tuple[Line, Arrow]]) -> None:
    sds = [arrow for _, arrow in written if arrow.two_headed and arrow.source == arrow.target]
    sd_names = {arrow.name for arrow in sds} - {None}
    starts: dict[str, tuple[Line, float]] = {}
    for line, arrow in written:
        if arrow.start is None:
            continue
        if arrow.start < 0 and (arrow in sds or arrow.name in sd_names):
            raise line.error("a standard deviation cannot be negative.")
        if arrow.name is not None:
            first, start = starts.setdefault(arrow.name, (line, arrow.start))
            if start != arrow.start:
                raise line.error(
                    f"{arrow.name!r} starts at {arrow.start} here but at {start} on {first}. "
                    "Equal names share one parameter, so give one start."
                )


def _automatic(arrows: Sequence[Arrow], variables: Sequence[str], covs: Iterable[str]) -> tuple[Arrow, ...]:
    pairs = [(variable, variable) for variable in variables]
    for entry in covs:
        if not isinstance(entry, str):
            raise InputError(f"Each entry of covs is one string, as in covs=['A, B'], not {entry!r}.")
        group: list[str] = []
        for name in map(unquote, split(entry)):
            found = _find(name, variables)
            if found is None or found in group:
                problem = _unknown(name, variables) if found is None else f"{name!r} appears twice."
                raise InputError(f"In the covs entry {entry!r}: {problem}")
            group.append(found)
        if len(pairs) + len(group) * (len(group) - 1) // 2 > MOST_ARROWS:
            raise InputError(f"covs would add more than the limit of {MOST_ARROWS:,} arrows. Use smaller groups.")
        pairs.extend(itertools.combinations(group, 2))

    taken = {identity_of(arrow) for arrow in arrows}
    added = []
    for source, target in pairs:
        name = f"V[{source}]" if source == target else f"C[{source},{target}]"
        arrow = Arrow(source, target, True, 0, name, None)
        if identity_of(arrow) not in taken:
            taken.add(identity_of(arrow))
            added.append(arrow)
    return tuple(sorted(added, key=lambda arrow: variables.index(arrow.source)))
