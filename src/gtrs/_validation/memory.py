"""Refuses what could not fit in memory, where trying would have the process killed."""

from __future__ import annotations

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

# Doubles for each of the n^2 entries: the dense engine's workspace, and both matrices.
DENSE_MATRICES = 14 + 2
DIAGONAL_VECTORS = 32 + 2  # its workspace for diagonal input, and the point and direction


def physical_memory() -> float:
    """In bytes; inf if the system does not say."""
    try:
        pages, page_size = os.sysconf("SC_PHYS_PAGES"), os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return math.inf
    return pages * page_size if min(pages, page_size) > 0 else math.inf


def _limit_files(membership: Path, mount: Path) -> Iterator[Path]:
    """Of the process's control groups and their ancestors, under version 2 or 1 of Linux's scheme.

    Inside a container the group's path may not exist, and the mount's root holds the limit.
    """
    for line in membership.read_text(errors="replace").splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        path = PurePosixPath(group.lstrip("/"))
        for folder in (path, *path.parents):
            yield mount / controllers / folder / name


def control_group_limit(
    membership: Path = Path("/proc/self/cgroup"), mount: Path = Path("/sys/fs/cgroup")
) -> float:
    """In bytes, as a container or a batch system sets it; inf if there is none."""
    limit = math.inf
    with contextlib.suppress(OSError):
        for file in _limit_files(membership, mount):
            with contextlib.suppress(OSError, ValueError):  # "max" stands for no limit
                if (size := int(file.read_text())) > 0:
                    limit = min(limit, size)
    return limit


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
