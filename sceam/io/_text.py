"""Files to text, however they were saved."""

import codecs
import os
import re

from .._errors import InputError
from .._files import FilePath, as_path, write_whole
from .._limits import MOST_BYTES

# UTF-32's little-endian mark begins with UTF-16's, so it must be tried first.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
# Dashes, curly quotes, the degree, plus-minus and micro signs, and some accented letters: the Windows code
# pages for Latin alphabets (1250, 1252, 1254 and 1257) agree on these bytes, and differ on most others.
_UNCERTAIN_BYTE = re.compile(
    rb"[^\x00-\x7f\x91-\x94\x96\x97\xa0\xb0\xb1\xb5\xc4\xc9\xd3\xd6\xdc\xdf\xe4\xe9\xf3\xf6\xfc]"
)
UNKNOWN = "\N{REPLACEMENT CHARACTER}"


def read_text(path: FilePath, *, encoding: str | None = None) -> str:
    """The text of a file, such as a graph, with plain line ends and no byte-order mark.

    UTF-8, UTF-16 and UTF-32 are recognised. A file in a Windows code page does not say which, so it is read
    only if the Latin ones agree on its characters. Otherwise give `encoding`, such as "cp1252".

    Args:
        path: The file.
        encoding: The name of its code page, where that is needed.

    Example:
        graph = sceam.io.read_text("graph.txt")
    """
    return decode(read_bytes(path), os.fspath(path), encoding)


def read_bytes(path: FilePath) -> bytes:
    try:
        with as_path(path).open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            content = file.read(MOST_BYTES + 1) if size <= MOST_BYTES else b""
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if max(size, len(content)) > MOST_BYTES:
        raise InputError(f"{path} is larger than the limit of {MOST_BYTES // 2**20} MB.")
    return content


def decode(content: bytes, name: str, encoding: str | None) -> str:
    text, doubt = decode_in_part(content, name, encoding)
    if doubt:
        raise doubt
    return text


def decode_in_part(content: bytes, name: str, encoding: str | None) -> tuple[str, InputError | None]:
    """The text, with `UNKNOWN` for a character that depends on the code page, and the error to raise if one matters."""
    marked = next((codec for mark, codec in _MARKS if content.startswith(mark)), None)
    encoding, doubt = marked or encoding or _unmarked_encoding(content, name), None
    if not encoding:
        encoding, doubt = "cp1252", _doubt(content, name)
        content = _UNCERTAIN_BYTE.sub(b"\x81", content)  # which has no character
    try:
        text = content.decode(encoding, "replace" if doubt else "strict")
    except LookupError:
        raise InputError(f"{encoding!r} is not an encoding. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError:
        raise InputError(f"{name} is not valid {encoding} text. Save it again as UTF-8.") from None
    if "\0" in text:
        raise InputError(f"{name} is not a text file. Save it as plain text in UTF-8.")
    # DOS programs end a file with Ctrl-Z.
    return re.sub(r"\r\n?", "\n", text.replace("\ufeff", "").removesuffix("\x1a")), doubt


def _unmarked_encoding(content: bytes, name: str) -> str | None:
    """None for a Windows code page."""
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"%PDF", b"{\\rtf", b"\x1f\x8b")):
        raise InputError(
            f"{name} is a document, an archive or an old or locked workbook. "
            "Save a graph as plain text, and a table as CSV or xlsx."
        )
    if b"\0" in content:
        # In UTF-16, each digit and plain letter has a zero for its high byte.
        even, odd = content[0::2].count(0), content[1::2].count(0)
        if max(even, odd) > len(content) / 4:
            return "utf-16-be" if even > odd else "utf-16-le"
        raise InputError(f"{name} is not a text file. Save it as plain text in UTF-8.")
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _doubt(content: bytes, name: str) -> InputError | None:
    if not (found := _UNCERTAIN_BYTE.search(content)):
        return None
    number = len(content[: found.end()].splitlines())
    shown = content.splitlines()[number - 1].decode("cp1252", "replace")[:200]
    return InputError(
        f"{name} is not UTF-8, and line {number} depends on which code page it is in. In Western "
        f"European it reads {shown!r}. Save the file as UTF-8 (in Excel, 'CSV UTF-8'), or pass "
        "encoding='cp1252' if that reading is right."
    )


def write_text(path: FilePath, text: str) -> None:
    """Write a file in UTF-8. If that fails or is interrupted, any earlier file of that name stays whole.

    Args:
        path: The file.
        text: What it is to hold.

    Example:
        sceam.io.write_text("graph.txt", sceam.var_graph(["wolves", "moose"]))
    """
    write_whole(path, text)
