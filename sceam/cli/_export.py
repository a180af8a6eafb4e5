"""Tables as CSV or JSON files."""

import json
import math
from typing import Any

import pandas as pd

from .._files import FilePath, as_path, write_whole

_FORMULA = ("=", "+", "-", "@")
_COMPRESSED = (".gz", ".bz2", ".xz", ".zip", ".zst", ".tar")


def _as_cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula. An apostrophe keeps it text."""
    value = ", ".join(value) if isinstance(value, tuple) else value
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(_FORMULA) else value


def _as_plain(value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | tuple) else None if pd.isna(value) else str(value)


def write_table(path: FilePath, table: pd.DataFrame, about: dict[str, Any] | None = None) -> None:
    """Write the columns of a table: as JSON if the file is named so, and otherwise as CSV.

    `about` goes ahead of the rows in JSON. In CSV its flags, such as `converged`, become the first columns.
    """
    about, target = about or {}, as_path(path)
    if target.suffix.lower() == ".json":
        rows = [{name: _as_plain(value) for name, value in row.items()} for row in table.to_dict("records")]
        write_whole(path, json.dumps({**about, "rows": rows}, ensure_ascii=False, indent=1) + "\n")
        return
    flags = [name for name, value in about.items() if isinstance(value, bool)]
    table = table.assign(**{name: about[name] for name in flags if name not in table})
    table = table[[*flags, *(name for name in table if name not in flags)]]
    for name in table.select_dtypes(exclude=["number", "bool"]):
        table[name] = table[name].astype(object).map(_as_cell)
    table = table.rename(columns=_as_cell)
    if target.suffix.lower() in _COMPRESSED or (target.exists() and not target.is_file()):
        table.to_csv(target, index=False)  # pandas compresses, and a pipe cannot be replaced
        return
    text = table.to_csv(index=False, lineterminator="\n")
    # Excel takes a file for UTF-8 only if it is marked, and a mark on plain ASCII would merely trouble others.
    write_whole(path, text if text.isascii() else f"\ufeff{text}")
