"""The file in which a study keeps its results: JSON Lines, as docs/self-test.md describes it."""

import contextlib
import json
import os
import sys
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from .._errors import InputError, listed
from ..storage._json import as_json, decode, encode, same

FORMAT, VERSION = "sceam-study", 1
ANYTHING = "not compared"  # for an entry of an identity that the others vouch for

_SAME_OPTIMUM = 2e-7  # another release or processor ends its search at a slightly different point
_ROUNDING = 1e-9


class Digest(str):
    """An entry of an identity, with what it may have been in a store that is still to be resumed."""

    earlier: Collection[str] = ()


class Outcome(NamedTuple):
    """What became of one key. `failure` is empty where the task returned, and `value` is None where not."""

    value: Any = None
    failure: str = ""


def as_line(key: Any, outcome: Outcome) -> str:
    return as_json({"key": key} | ({"failure": outcome.failure} if outcome.failure else {"value": outcome.value}))


def from_line(line: str | bytes) -> tuple[str, Outcome]:
    """The key, as JSON, and its outcome."""
    record = decode(json.loads(line))
    outcome = Outcome(failure=record["failure"]) if "failure" in record else Outcome(record["value"])
    return as_json(record["key"]), outcome


def _matches(name: str, was: Any, now: Any) -> bool:
    if isinstance(was, dict) and isinstance(now, dict):
        return was.keys() == now.keys() and all(_matches(key, was[key], now[key]) for key in now)
    if isinstance(was, np.ndarray) and isinstance(now, np.ndarray):
        room = _SAME_OPTIMUM if name.startswith("estimates") else _ROUNDING
        return was.shape == now.shape and np.allclose(was, now, room, room, equal_nan=True)
    return same(was, now) or (isinstance(now, Digest) and was in now.earlier) or same(now, ANYTHING)


def _check_header(path: Path, line: bytes, identity: Mapping[str, Any]) -> None:
    try:
        header = decode(json.loads(line))
        name, version = header["format"], header["version"]
    except (ValueError, KeyError, TypeError):
        name = version = None
    if name != FORMAT or not line.endswith(b"\n"):
        raise InputError(f"{path} is not the store of a study, and was left as it is. Choose another file.")
    if version != VERSION:
        raise InputError(
            f"{path} has version {version} of the store format, but this sceam reads {VERSION}. Upgrade "
            "sceam, or choose another file."
        )
    old, new = header.get("identity", {}), decode(encode(identity))
    changes = []
    for name in dict.fromkeys([*new, *old]):
        if not _matches(name, was := old.get(name), now := new.get(name)):
            brief = all(isinstance(x, int | float | str) and len(str(x)) < 30 for x in (was, now))
            changes.append(f"{name} ({was!r} there, {now!r} here)" if brief else name)
    if changes:
        raise InputError(
            f"{path} belongs to another study, which differs in: {listed(changes)}. It was left as it is. "
            "Resume with what the study began with, or choose another file."
        )


class Store:
    """An open file. `done` has what it held at first, by each key's JSON."""

    def __init__(self, path: Path, file: IO[bytes], identity: Mapping[str, Any]) -> None:
        self._file, self.done = file, dict[str, Outcome]()
        header = as_json({"format": FORMAT, "version": VERSION, "identity": identity})
        file.seek(0)
        first = file.readline()
        if header.encode().startswith(first):  # empty, or killed while it wrote this very header
            file.truncate(0)
            self.add(header)
            return
        _check_header(path, first, identity)
        complete = len(first)
        for number, line in enumerate(file, 2):
            if not line.endswith(b"\n"):  # a killed write, whose key simply runs again
                file.truncate(complete)
                break
            try:
                key, self.done[key] = from_line(line)
            except (ValueError, KeyError, TypeError):
                raise InputError(
                    f"Line {number} of {path} is damaged. Delete that line, and its work is done again."
                ) from None
            complete += len(line)

    def add(self, line: str) -> None:
        self._file.write(line.encode() + b"\n")
        self._file.flush()
        os.fsync(self._file.fileno())


def _lock(path: Path, file: IO[bytes]) -> None:
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"Another study is writing to {path}. Wait for it, or choose another file.") from None
        except OSError:
            pass  # some network file systems have no locks


@contextlib.contextmanager
def opened(store: str | os.PathLike[str] | None, identity: Mapping[str, Any]) -> Iterator[Store | None]:
    if store is None:
        yield None
        return
    path = Path(store).expanduser()
    try:
        file = path.open("a+b")
    except OSError as error:
        raise InputError(
            f"The store {path} cannot be written ({error.strerror}). Name a file in a folder that exists."
        ) from error
    with file:
        _lock(path, file)
        yield Store(path, file, identity)
