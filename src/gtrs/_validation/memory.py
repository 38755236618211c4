"""Refuses what could not fit in memory, where trying would have the process killed."""

from __future__ import annotations

import ctypes
import functools
import math
import os
import sys

from gtrs_ext._core.cgroups import control_group_limit

# Doubles for each of the n^2 entries: the dense engine's workspace, and both matrices.
DENSE_MATRICES = 14 + 2
DIAGONAL_VECTORS = 44 + 2  # its workspace for diagonal input, and the point and direction


class _MemoryStatus(ctypes.Structure):
    """MEMORYSTATUSEX of Windows."""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("total_physical", ctypes.c_uint64),
        ("others", ctypes.c_uint64 * 6),
    )


def physical_memory() -> float:
    """The machine's memory in bytes; inf if the system does not say."""
    if sys.platform == "win32":
        status = _MemoryStatus(length=ctypes.sizeof(_MemoryStatus))
        is_known = ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.byref(status))
        return status.total_physical if is_known else math.inf
    try:
        pages, page_size = os.sysconf("SC_PHYS_PAGES"), os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return math.inf
    return pages * page_size if min(pages, page_size) > 0 else math.inf


@functools.cache
def memory_limit() -> float:
    return min(physical_memory(), control_group_limit())


def dense_workspace(n: int, is_diagonal: bool) -> float:
    """The bytes that the dense engine may touch for n real variables."""
    return 8.0 * n * (DIAGONAL_VECTORS if is_diagonal else DENSE_MATRICES * n)


def require_memory(size: float, subject: str) -> None:
    """Refuse an allocation of `size` bytes that the process could not hold."""
    if size > memory_limit():
        raise ValueError(
            f"{subject} is too large: it needs about {size / 2**30:.3g} GiB of memory, and this "
            f"process can have {memory_limit() / 2**30:.3g} GiB"
        )
