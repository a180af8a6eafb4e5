"""Writing a file so that it is whole or absent, and takes the place of nothing by surprise."""

import os
import secrets
import shutil
from pathlib import Path

from ._errors import InputError

FilePath = str | os.PathLike[str]


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"Expected the name of a file, not {path!r:.80}.")
    return Path(path).expanduser()


def check_target(path: FilePath, beginning: str | None, what: str = "") -> Path:
    """Refuse a place that cannot be written, or that holds a file which does not start with `beginning`.

    With None for `beginning`, any file may be replaced.
    """
    target = as_path(path)
    if not target.parent.is_dir():
        raise InputError(f"{path} cannot be written: there is no folder {target.parent}. Create it first.")
    if target.exists() and not target.is_file():
        raise InputError(f"{path} is a folder or a device. Give the name of a file.")
    if beginning is not None and target.exists():
        with target.open("rb") as file:
            if file.read(len(beginning)) not in (b"", beginning.encode()):
                raise InputError(
                    f"{path} exists and is not {what}, so it was left as it is. Choose another name, or ask to "
                    "overwrite it."
                )
    return target


def write_whole(path: FilePath, text: str) -> None:
    """Write beside the file and then rename, so that a process killed on the way leaves the earlier file whole."""
    target = as_path(path).resolve()  # through a link, and not over it
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"{path} is read-only, so it was left as it is. Choose another name.")
    partial = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            file.write(text.encode(errors="replace"))
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        partial.replace(target)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Any earlier file is unchanged.") from None
    finally:
        if os.path.lexists(partial):
            partial.unlink()
