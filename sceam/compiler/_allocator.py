"""Keep the memory of large working arrays from one evaluation to the next."""

import ctypes
import functools
import platform

from ._pieces import in_use

LARGE = 4_000_000  # bytes in one array

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4
_KEPT = 2**30


@functools.cache
def keep_freed() -> None:
    """glibc hands large blocks back to the system at once, and getting them anew is a third of a gradient's time."""
    if platform.libc_ver()[0] == "glibc" and in_use("allocator"):
        library = ctypes.CDLL(None)
        library.mallopt(_M_MMAP_MAX, 0)
        library.mallopt(_M_TRIM_THRESHOLD, _KEPT)
