"""Graphs written as equations."""

import dataclasses
import re
from collections.abc import Iterator

from ..._errors import InputError
from ..._limits import MOST_ARROWS
from ._arrows import read_lines, variables_in, write
from ._syntax import UNSIGNED_NUMBER, Line, lines_of, split

_DEFAULT_START = 0.01
_NAME = r"(?:`(?:[^`]|``)++`|(?![0-9])\w[\w.]*+)"
_NUMBER = rf"[+-]?\s*+{UNSIGNED_NUMBER}"
_COEFFICIENT = rf"(?:(?P<fixed>{_NUMBER})(?![\w.])|(?P<name>{_NAME})(?:\s*+\(\s*+(?P<start>{_NUMBER})\s*+\))?)"
_SOURCE = rf"(?:lag\s*+\[\s*+(?P<lagged>{_NAME})\s*+,\s*+(?P<lag>{_NUMBER})\s*+\]|(?P<source>{_NAME}))"
_TERM = re.compile(rf"\s*+{_COEFFICIENT}\s*+\*\s*+{_SOURCE}\s*+(?:(?P<more>\+)|$)")
_VARIANCE = re.compile(rf"[Vv]\s*+\(\s*+({_NAME})\s*+\)")
_COVARIANCE = re.compile(rf"[Cc]\s*+\(\s*+({_NAME})\s*+,\s*+({_NAME})\s*+\)")


def equations_graph(text: str) -> str:
    """Turn equations into arrow text.

        y = b(0.3)*x + rho*lag[y, 1]    # b starts at 0.3, and rho at 0.01
        z = 1*y + -0.5*lag[x, 2]        # a number is a fixed coefficient
        V(y) = sd_y; C(y, z) = g        # y <-> y, which is a standard deviation, and y <-> z

    Every term is `coefficient*variable`. A sum runs on over any number of lines that end or begin with `+`.
    Back-ticks quote a name that starts with a digit, or holds more than letters, digits, `.` and `_`.

    Args:
        text: The equations.

    Example:
        print(sceam.equations_graph("prey = a*sst + rho*lag[prey, 1]"))
    """
    lines = [(line, code) for line, statement in _statements(text) for code in _arrow_lines(line, statement)]
    arrows = read_lines(lines, variables_in("\n".join(code for _, code in lines)))
    # A start given once holds wherever the name is shared.
    starts = {arrow.name: arrow.start for arrow in arrows if arrow.start is not None}
    return write(
        dataclasses.replace(arrow, start=starts.get(arrow.name, _DEFAULT_START)) if arrow.name else arrow
        for arrow in arrows
    )


def _statements(text: str) -> list[tuple[Line, str]]:
    """Each equation on one line, with the number of the line where it begins."""
    if isinstance(text, str) and text.count("*") > MOST_ARROWS:
        raise InputError(f"The equations are past the limit of {MOST_ARROWS:,} terms.")
    found: list[tuple[int, str]] = []
    for line, code in lines_of(text):
        first, *others = split(code, ";")
        if found and found[-1][1] and (found[-1][1].endswith(("+", "=")) or first.startswith("+")):
            found[-1] = (found[-1][0], f"{found[-1][1]} {first}")
        else:
            others.insert(0, first)
        found.extend((line.number, statement) for statement in others)
    return [(Line(number, statement), statement) for number, statement in found if statement]


def _arrow_lines(line: Line, statement: str) -> Iterator[str]:
    sides = split(statement, "=")
    if len(sides) != 2:
        raise line.error("an equation needs one equals sign, as in 'y = a*x + b*lag[y, 1]'.")
    left, right = sides
    if ends := _VARIANCE.fullmatch(left) or _COVARIANCE.fullmatch(left):
        coefficient = re.fullmatch(_COEFFICIENT, right)
        if not coefficient:
            raise line.error(f"{left} must equal a name, a number, or a name with its start, as in s(0.5).")
        yield f"{ends[1]} <-> {ends.groups()[-1]}, 0, {_name_and_start(coefficient)}"
        return
    if not re.fullmatch(_NAME, left):
        raise line.error("the left side must be a variable, V(variable) or C(variable, variable).")
    position = 0
    while term := _TERM.match(right, position):
        lag = "".join((term["lag"] or "0").split())
        yield f"{term['lagged'] or term['source']} -> {left}, {lag}, {_name_and_start(term)}"
        if not term["more"]:
            return
        position = term.end()
    rest = right[position:].strip()
    raise line.error(
        f"{f'{rest!r} cannot be read' if rest else 'the last term is missing'}. Each term is "
        "coefficient*variable or coefficient*lag[variable, 1], and only + joins terms: "
        "write 1*x for x, and + -0.5*x for - 0.5*x."
    )


def _name_and_start(match: re.Match[str]) -> str:
    start = "".join((match["fixed"] or match["start"] or "").split())
    return f"{match['name'] or 'NA'}, {start}"
