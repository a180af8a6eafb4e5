"""Compiled programs on disk, so that a new process neither traces nor compiles them again.

An entry is machine code, and whoever can write one can run anything as its reader. So the folder must belong
to the user and be closed to others. Any failure here only means compiling again.
"""

import contextlib
import dataclasses
import functools
import hashlib
import os
import platform
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import jaxlib
import numpy as np
import platformdirs

from ._digests import Code
from ._pieces import plain

VARIABLE = "SCEAM_CACHE"
_MOST_BYTES = 500_000_000
_SUFFIX = ".sceam-program"
_PACKAGES = (
    "compiler",
    "distributions",
    "dsem",
    "laplace",
    "linalg",
)  # all whose code a program can hold without its showing
_OURS = tuple(f"sceam.{package}." for package in _PACKAGES)
_SETTINGS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_disable_most_optimizations",
    "jax_threefry_partitionable",
)


def _is_private(path: Path) -> bool:
    if not hasattr(os, "geteuid"):  # Windows, where a user's own folders are private
        return True
    status = path.stat()
    return status.st_uid == os.geteuid() and not status.st_mode & 0o022


def folder() -> Path | None:
    """Where programs are kept. None if that is switched off, or is not possible."""
    setting = os.environ.get(VARIABLE, "").strip()
    return None if setting.lower() in ("off", "0", "false", "no") else _opened(setting)


@functools.cache
def _opened(setting: str) -> Path | None:
    path = Path(setting).expanduser().absolute() if setting else platformdirs.user_cache_path("sceam") / "programs"
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(path):
            return path
        problem = "other users can write to it (close it with chmod 700)"
    except OSError as error:
        if not setting:  # a read-only home, as on many clusters, deserves no warning
            return None
        problem = str(error)
    warnings.warn(
        f"sceam keeps no compiled programs in {path}, since {problem}. Set {VARIABLE} to another folder, or to 'off'.",
        RuntimeWarning,
        stacklevel=2,
    )
    return None


def _sources() -> bytes:
    """Read at import, since an upgrade during a long run changes the files but not the running code."""
    digest = hashlib.sha256()
    for package in _PACKAGES:
        for path in sorted((Path(__file__).parent.parent / package).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.digest()


_SOURCES = _sources()


def _surroundings() -> str:
    """All but the program that decides what the compiler makes. A home folder may serve several processors."""
    features = getattr(sys.modules.get("numpy._core._multiarray_umath"), "__cpu_features__", platform.node())
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        features = next((line for line in lines if line.startswith(("flags", "Features"))), features)
    device = jax.devices()[0]
    versions = sys.version, jax.__version__, jaxlib.__version__, sys.modules["equinox"].__version__
    settings = [getattr(jax.config, name, None) for name in _SETTINGS], os.environ.get("XLA_FLAGS"), sorted(plain())
    return repr((_SOURCES, versions, settings, platform.machine(), features, device.platform, device.device_kind))


def _describe(value: object) -> Iterator[str]:
    """What a trace can depend on. Only sceam's own classes are known to hide nothing."""
    kind = type(value)
    ours = kind.__module__.startswith(_OURS)
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        yield f"{value.dtype}{value.shape}{getattr(value, 'weak_type', False)}"
    elif value is None or kind in (bool, int, float, str):
        yield repr(value)
    elif isinstance(value, Code) and value.lasting:
        yield value.key.hex()
    elif isinstance(value, tuple | list) and (ours or kind in (tuple, list)):
        yield f"{kind.__qualname__}[{len(value)}]"
        for item in value:
            yield from _describe(item)
    elif ours and dataclasses.is_dataclass(value):
        yield f"{kind.__module__}.{kind.__qualname__}"
        yield from _describe([getattr(value, field.name) for field in dataclasses.fields(value)])
    else:
        raise LookupError(kind)


def entry(function: Callable[..., object], arguments: tuple) -> Path | None:
    """The file for a program with such arguments. None if it cannot be kept."""
    if not function.__module__.startswith(_OURS) or (where := folder()) is None:
        return None
    try:
        described = "|".join([function.__module__, function.__qualname__, _surroundings(), *_describe(arguments)])
    except LookupError:
        return None
    return where / (hashlib.sha256(described.encode()).hexdigest() + _SUFFIX)


def read(path: Path) -> bytes | None:
    """What was written, if it is whole."""
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        if _is_private(path) and hashlib.sha256(content[32:]).digest() == content[:32]:
            with contextlib.suppress(OSError):
                path.touch()
            return content[32:]
    return None


def write(path: Path, content: bytes) -> None:
    """Add an entry in one step, and drop those longest unused if the folder is full."""
    with contextlib.suppress(OSError):
        with tempfile.NamedTemporaryFile(dir=path.parent, suffix=_SUFFIX, delete=False) as file:
            file.write(hashlib.sha256(content).digest() + content)
        os.replace(file.name, path)
        kept = 0
        entries = [(one.stat(), one) for one in path.parent.glob(f"*{_SUFFIX}")]
        for status, one in sorted(entries, key=lambda pair: -pair[0].st_mtime):
            if (kept := kept + status.st_size) > _MOST_BYTES:
                one.unlink()
