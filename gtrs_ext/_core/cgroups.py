"""The limits that a container or a batch system sets through Linux's control groups."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

MEMBERSHIP, MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _folders(controller: str, membership: Path, mount: Path) -> Iterator[Path]:
    """The process's groups and their ancestors, under version 2 or 1 of the scheme.

    Inside a container the group's path may not exist, and the mount's root holds the limit.
    """
    try:
        lines = membership.read_text(errors="replace").splitlines()
    except OSError:
        return
    for line in lines:
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            path = PurePosixPath(group.lstrip("/"))
            yield from (mount / controllers / folder for folder in (path, *path.parents))


def _numbers(*files: Path) -> list[int]:
    """The integers in these files; none if a file is missing or sets no limit, as by max or -1."""
    with contextlib.suppress(OSError, ValueError):
        numbers = [int(word) for file in files for word in file.read_text().split()]
        if min(numbers) > 0:
            return numbers
    return []


def control_group_limit(membership: Path = MEMBERSHIP, mount: Path = MOUNT) -> float:
    """The bytes of memory that the process may use; inf if there is no limit."""
    sizes: list[float] = [math.inf]
    for folder in _folders("memory", membership, mount):
        sizes += _numbers(folder / "memory.max") or _numbers(folder / "memory.limit_in_bytes")
    return min(sizes)


def cpu_quota(membership: Path = MEMBERSHIP, mount: Path = MOUNT) -> float:
    """The cores' worth of time that the process may use, rounded up; inf if there is no limit."""
    cores = math.inf
    for folder in _folders("cpu", membership, mount):
        version_1 = folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us"
        match _numbers(folder / "cpu.max") or _numbers(*version_1):
            case [quota, period]:
                cores = min(cores, math.ceil(quota / period))
    return cores
