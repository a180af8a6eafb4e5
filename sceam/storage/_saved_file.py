"""The file that holds a saved fit or study, as docs/saving.md describes it."""

import datetime
import hashlib
import importlib.metadata
import json
import platform
import re
from collections.abc import Mapping
from typing import Any

from .._errors import InputError
from .._files import FilePath, as_path, check_target, write_whole
from ._json import decode, encode

# Users keep these files for years. An entry may be added within a version. A change to the meaning or the name of one
# takes a new version, and every earlier version must still load.
FORMAT, VERSION = "sceam-saved", 1

_PACKAGES = ("sceam", "jax", "jaxlib", "equinox", "numpy", "scipy", "pandas")


def version_of(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "(not installed)"


def provenance() -> dict[str, Any]:
    """When, and with which packages, a result is being written."""
    versions = {name: version_of(name) for name in _PACKAGES} | {"python": platform.python_version()}
    return {"saved": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"), "packages": versions}


def _compact(plain: Any) -> str:
    return json.dumps(plain, allow_nan=False, separators=(",", ":"))


def check_destination(path: FilePath, kind: str, overwrite: bool) -> None:
    beginning = _compact({"format": FORMAT, "kind": kind})[:-1]
    check_target(path, None if overwrite else beginning, f"a saved {kind}")


def write(path: FilePath, kind: str, contents: Mapping[str, Any]) -> None:
    body = _compact(encode({"provenance": provenance(), **contents}))
    header = {"format": FORMAT, "kind": kind, "version": VERSION, "sha256": hashlib.sha256(body.encode()).hexdigest()}
    write_whole(path, f'{_compact(header)[:-1]},\n"contents":{body}}}\n')


def damaged(path: FilePath, how: str) -> InputError:
    return InputError(f"{path} is damaged: {how}. Restore it from a copy, or save the result again.")


def read(path: FilePath) -> tuple[str, dict[str, Any]]:
    """The kind and the contents of a file that is whole, and of a version that is known."""
    try:
        with as_path(path).open("rb") as file:
            head = file.read(300)
            if b'"sceam-study"' in head:
                raise InputError(
                    f"{path} is the store of a running study. Repeat the study's call with this `store` to get "
                    "its result, and save that with .save(path)."
                )
            if not re.search(rb'"format"\s*:\s*"%b"' % FORMAT.encode(), head):
                raise InputError(f"{path} is {'not a' if head else 'empty, and no'} fit or study that sceam saved.")
            text = head + file.read()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    # A later version may lay out everything else in another way.
    if (found := re.search(rb'"version"\s*:\s*(\d{1,9})', head)) and int(found[1]) > VERSION:
        raise InputError(
            f"{path} was saved by a newer sceam, in version {int(found[1])} of the format. This one reads up to "
            f"version {VERSION}. Upgrade sceam."
        )
    try:
        whole = json.loads(text)
        if (
            whole["version"] != VERSION
            or hashlib.sha256(_compact(whole["contents"]).encode()).hexdigest() != whole["sha256"]
        ):
            raise damaged(path, "it has changed since it was saved")
        return str(whole["kind"]), decode(whole["contents"])
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, RecursionError):
        raise damaged(path, "it is cut short, or has been edited") from None
