"""Which of the hand-written pieces are in use. Each has a plain way to the same numbers: see docs/methods.md."""

import functools
import os

import jax
import jaxlib

from .._errors import InputError, suggest

VARIABLE = "SCEAM_PLAIN"
PIECES = ("kernels", "laplacian", "interpreter", "staging", "dispatch", "options", "allocator", "collector")

_NEWEST = (0, 12)  # the last series of JAX on which the tests have passed
# On a later one these could abort the process, or go wrong where no check of a fit looks. The others fail visibly.
_BOUND_TO_VERSION = frozenset(("kernels", "laplacian", "dispatch", "options"))


@functools.cache
def _plain(setting: str, kernels: str, *versions: str) -> frozenset[str]:
    names = set(setting.lower().replace(",", " ").split())
    for name in names - {*PIECES, "all"}:
        raise InputError(f"{VARIABLE} names {name!r}, which sceam does not have. {suggest(name, [*PIECES, 'all'])}")
    if any(tuple(map(int, version.split(".")[:2])) > _NEWEST for version in versions):
        names |= _BOUND_TO_VERSION
    return frozenset(PIECES if "all" in names else names | ({"kernels"} if kernels == "off" else set()))


def plain() -> frozenset[str]:
    """The pieces that are switched off, or do not know the installed JAX."""
    setting, kernels = os.environ.get(VARIABLE, ""), os.environ.get("SCEAM_KERNELS", "")
    return _plain(setting, kernels, jax.__version__, jaxlib.__version__)


def in_use(piece: str) -> bool:
    return piece not in plain()
