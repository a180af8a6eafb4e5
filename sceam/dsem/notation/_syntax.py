"""The spelling of one line of arrow-lag notation: comments, quotes, arrows and numbers."""

import dataclasses
import itertools
import math
import re
from collections.abc import Iterator

from ..._errors import InputError
from ..._limits import MOST_ARROWS, MOST_LINE
from ..._names import as_seen

# Word processors turn hyphens into dashes and minus signs.
_DASHES = "-\u2010\u2011\u2013\u2014\u2212"
_DASH = f"[{_DASHES}]"
_ARROW = re.compile(
    rf"(?P<both><\s*+{_DASH}*+\s*+>|\u2194)"
    rf"|(?P<right>(?<!{_DASH}){_DASH}++\s*+>|>|\u2192)"
    rf"|(?P<left><(?:\s*+{_DASH}++)?|\u2190)"
)
_QUOTED = re.compile(r"`(?:[^`]|``)*+`")
_BRACKETED = re.compile(r"\[[^\[\]]*\]")
_PLAIN = re.compile(r"\w[\w.]*|[VC]\[[\w.]+(,[\w.]+)?\]")
UNSIGNED_NUMBER = r"(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?"
_NUMBER = re.compile(rf"[+-]?{UNSIGNED_NUMBER}")
_WHOLE_CELL = re.compile(r'"([^"]*+)"[,;\s]*+')
_DECIMAL_COMMA = re.compile(r"^(?![^0-9]?[1-9][0-9]{0,2},[0-9]{3}$)([^,]*),")  # 1,500 could be thousands
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1b\x7f]")
_FORM = "Write `from -> to, lag, name` and, if you wish, `, start`."


@dataclasses.dataclass(frozen=True)
class Line:
    """A line of the user's text, for messages."""

    number: int
    text: str

    def __str__(self) -> str:
        text = self.text if len(self.text) <= 200 else self.text[:200] + "..."
        return f"line {self.number} ({text!r})"

    def error(self, problem: str) -> InputError:
        return InputError(f"In the graph, {self}: {problem}")


def lines_of(text: str) -> Iterator[tuple[Line, str]]:
    """Each line that says something, and what it says without its comment."""
    if not isinstance(text, str):
        raise InputError(f"A graph is one string with an arrow on each line, not a {type(text).__name__}.")
    if text.count("\n") > 3 * MOST_ARROWS or text.count(">") > MOST_ARROWS:
        raise InputError(f"The graph is past the limit of {MOST_ARROWS:,} arrows, or three times as many lines.")
    for number, raw in enumerate(text.replace("\ufeff", "").splitlines(), start=1):
        line = Line(number, raw.strip())
        if len(raw) > MOST_LINE:
            raise line.error(f"it is longer than the limit of {MOST_LINE:,} characters. Give each arrow its own line.")
        # A spreadsheet puts quotation marks around a cell that holds commas.
        raw = whole[1] if (whole := _WHOLE_CELL.fullmatch(line.text)) else raw
        code = masked(raw).partition("#")[0]
        if "`" in code:
            raise line.error("a back-tick is opened and never closed.")
        if control := _CONTROL.search(code):
            raise line.error(f"it holds the invisible character {control[0]!r}. Type the line again.")
        if code.replace(",", "").replace(";", "").strip():
            yield line, raw[: len(code)].strip()


def masked(text: str) -> str:
    """The text with quoted names blanked out, so that a search finds only the punctuation around them."""
    return _QUOTED.sub(lambda match: "_" * len(match[0]), text)


def split(text: str, separator: str = ",", *, brackets: bool = False) -> list[str]:
    """Split outside back-ticks and, if asked, outside square brackets."""
    mask = masked(text)
    if brackets:
        mask = _BRACKETED.sub(lambda match: "_" * len(match[0]), mask)
    cuts = [-1, *(i for i, character in enumerate(mask) if character == separator), len(text)]
    return [text[start + 1 : end].strip() for start, end in itertools.pairwise(cuts)]


def _cells(code: str) -> list[str]:
    """Split at commas or, as a spreadsheet may, at semicolons or tabs. A start can then have a decimal comma."""
    mask = _BRACKETED.sub(lambda match: "_" * len(match[0]), masked(code))
    arrow = _ARROW.search(mask)
    after = len(mask) - len(mask[arrow.end() :].lstrip()) if arrow else 0
    for separator in (";", r"\t\s*+"):
        cuts = list(re.compile(separator).finditer(mask, after))
        if len(cuts) > 1 and "," not in mask[: cuts[min(2, len(cuts) - 1)].end()]:
            edges = [0, *(edge for cut in cuts for edge in cut.span()), len(code)]
            cells = [code[start:end].strip() for start, end in zip(edges[::2], edges[1::2], strict=True)]
            if "," not in mask[cuts[1].end() :] or len(cells) > 3:
                return [*cells[:3], *(_DECIMAL_COMMA.sub(r"\1.", cell) for cell in cells[3:])]
    return split(code, brackets=True)


def fields_of(line: Line, code: str) -> tuple[str, str, str, str]:
    """The arrow, lag, name and start of a line. Those left out are empty."""
    # R reads each field with or without quotation marks.
    fields = [re.sub(r"""^(["'])([^"']*)\1$""", r"\2", field).strip() for field in _cells(code)]
    if any(fields[4:]):
        raise line.error(f"there are more than four fields. {_FORM} Decimals take a point.")
    arrow, lag, name, start = [*fields, "", "", ""][:4]
    return arrow, lag, name, start


def ends_of(line: Line, arrow: str) -> tuple[str, str, bool]:
    """The source and target of an arrow, and whether it has two heads."""
    found = list(_ARROW.finditer(masked(arrow)))
    if not found:
        raise line.error(f"there is no arrow (->, <- or <->) before the first comma. {_FORM}")
    if len(found) > 1:
        raise line.error("a line takes one arrow. Put back-ticks around a name that holds < or >.")
    left, right = unquote(arrow[: found[0].start()]), unquote(arrow[found[0].end() :])
    if not left or not right:
        raise line.error("an arrow needs a variable at each end.")
    return (right, left, False) if found[0]["left"] else (left, right, bool(found[0]["both"]))


def number_in(text: str) -> float | None:
    """The finite number that the text spells, if it spells one."""
    text = re.sub(_DASH, "-", text)
    return float(text) if _NUMBER.fullmatch(text) and math.isfinite(float(text)) else None


def is_quoted(text: str) -> bool:
    return _QUOTED.fullmatch(text) is not None


def unquote(text: str) -> str:
    text = text.strip()
    return text[1:-1].replace("``", "`") if is_quoted(text) else text


def quote(name: str) -> str:
    """A name as a graph spells it: in back-ticks unless it is plain."""
    if not isinstance(name, str) or name.splitlines() != [name] or "\ufeff" in name:
        raise InputError(f"{name!r} cannot be a name in a graph: it must be one line of text.")
    plain = _PLAIN.fullmatch(name) and name == as_seen(name) != "NA" and not _NUMBER.fullmatch(name)
    return name if plain else "`" + name.replace("`", "``") + "`"
