"""The memory and cores that the host and the process's control groups (v1 or v2) allow."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import psutil


class Room(NamedTuple):
    """The total and available memory of the host or of one control group, in bytes."""

    total: int
    available: int


def usable_memory(root: Path = Path("/")) -> int:
    """The least of the host's memory and its control groups' limits."""
    return min(room.total for room in memory_rooms(root))


def memory_rooms(root: Path = Path("/")) -> list[Room]:
    """The host's memory, then that under each limit of the groups that this process is in."""
    host = psutil.virtual_memory()
    rooms = [Room(host.total, host.available)]
    for group in _groups(root, "memory"):
        for limit_file, usage_file, reclaimable in (
            ("memory.max", "memory.current", "inactive_file active_file"),
            # Above this the kernel kills nothing, but throttles the process almost to a halt.
            ("memory.high", "memory.current", "inactive_file active_file"),
            (
                "memory.limit_in_bytes",
                "memory.usage_in_bytes",
                "total_inactive_file total_active_file",
            ),
        ):
            # Skip the files of the other cgroup version, and a limit of "max".
            with suppress(OSError, ValueError):
                limit = int((group / limit_file).read_text())
                if limit < host.total:
                    used = int((group / usage_file).read_text()) - _page_cache(group, reclaimable)
                    rooms.append(Room(limit, limit - used))
    return rooms


def usable_cores(root: Path = Path("/")) -> int:
    """The cores that the process may run on, or its CPU quota rounded up if that is less."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    allowed = [cores or 1]
    for group in _groups(root, "cpu"):
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                quota, period = (int(n) for f in files for n in (group / f).read_text().split())
                if quota > 0:
                    allowed.append(math.ceil(quota / period))
    return min(allowed)


def _page_cache(group: Path, names: str) -> int:
    """A group's cached file pages. They count as usage, but the kernel can drop them."""
    counts = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
    return sum(int(counts.get(name, 0)) for name in names.split())


@cache
def _groups(root: Path, controller: str) -> tuple[Path, ...]:
    """The folders of this process's group and its ancestors, whose limits all apply to it."""
    try:
        return tuple(_find_groups(root, controller))
    except (OSError, ValueError):
        return ()


def _find_groups(root: Path, controller: str) -> Iterator[Path]:
    memberships: dict[str, Path] = {}
    for line in (root / "proc/self/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        memberships |= dict.fromkeys(controllers.split(","), Path(path))
    for line in (root / "proc/self/mountinfo").read_text().splitlines():
        mount, _, system = line.partition(" - ")
        kind, options = system.split()[0], system.split()[-1].split(",")
        if kind == "cgroup2" or (kind == "cgroup" and controller in options):
            own = memberships.get("" if kind == "cgroup2" else controller, Path("/"))
            # A container sees only its own part of the tree, mounted at the top.
            visible, mount_point = mount.split()[3:5]
            below = own.relative_to(visible) if own.is_relative_to(visible) else Path()
            yield from (root / mount_point.lstrip("/") / part for part in (below, *below.parents))
