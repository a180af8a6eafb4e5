"""The file in which a study keeps its results: JSON Lines, as docs/self-test.md describes it."""

import contextlib
import json
import math
import os
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from .._errors import InputError, listed

FORMAT, VERSION = "sceam-study", 1

_NOT_FINITE = {"nan": "NaN", "inf": "Infinity", "-inf": "-Infinity"}
_ROUNDING = 1e-9


class Outcome(NamedTuple):
    """What became of one key. `failure` is empty where the task returned, and `value` is None where not."""

    value: Any = None
    failure: str = ""


def encode(value: Any) -> Any:
    """Plain data as strict JSON, which has neither arrays nor NaN."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": _NOT_FINITE[repr(value)]}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        flat = [x if math.isfinite(x) else _NOT_FINITE[repr(x)] for x in value.ravel().tolist()]
        return {"$array": flat, "dtype": value.dtype.name, "shape": list(value.shape)}
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    if isinstance(value, Mapping) and all(isinstance(name, str) for name in value):
        # Doubling keeps a name of the user's from passing for one of the two marks.
        return {f"${name}" if name[:1] == "$" else name: encode(item) for name, item in value.items()}
    raise TypeError(
        f"A {type(value).__name__} is not plain data. Use numbers, text, NumPy arrays of numbers, lists, and "
        "dicts with text for keys."
    )


def decode(value: Any) -> Any:
    """The inverse of `encode`, but that tuples come back as lists."""
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "$float" in value:
        return float(value["$float"])
    if "$array" in value:
        return np.array(value["$array"], dtype=np.dtype(value["dtype"])).reshape(value["shape"])
    return {name.removeprefix("$"): decode(item) for name, item in value.items()}


def as_json(value: Any) -> str:
    return json.dumps(encode(value), allow_nan=False, separators=(",", ":"))


def as_line(key: Any, outcome: Outcome) -> str:
    return as_json({"key": key} | ({"failure": outcome.failure} if outcome.failure else {"value": outcome.value}))


def from_line(line: str | bytes) -> tuple[str, Outcome]:
    """The key, as JSON, and its outcome."""
    record = decode(json.loads(line))
    outcome = Outcome(failure=record["failure"]) if "failure" in record else Outcome(record["value"])
    return as_json(record["key"]), outcome


def _same(one: Any, other: Any) -> bool:
    """Equality. Arrays hold computed numbers, whose last digits depend on the processor."""
    if isinstance(one, np.ndarray) and isinstance(other, np.ndarray):
        return one.shape == other.shape and np.allclose(one, other, _ROUNDING, _ROUNDING, equal_nan=True)
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_same(one[name], other[name]) for name in one)
    return as_json(one) == as_json(other)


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
        if not _same(was := old.get(name), now := new.get(name)):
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
def opened(store: object, identity: Mapping[str, Any]) -> Iterator[Store | None]:
    if store is None:
        yield None
        return
    if not isinstance(store, str | os.PathLike):
        raise InputError(f"`store` is the name of a file, such as 'study.jsonl', not {store!r}.")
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
