"""The limits that Linux's control groups, and so containers and batch systems, set on a process."""

import functools
import math
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

# A line of /proc/self/mountinfo gives the group that is mounted, the mount point, the type of the
# file system and its options.
_MOUNT = re.compile(r"^\S+ \S+ \S+ (\S+) (\S+) .*- (cgroup2?) \S+ (\S+)$", re.M)

# A line of /proc/self/cgroup gives the controllers, which version 2 leaves empty, and the group.
_MEMBERSHIP = re.compile(r"^\d+:([^:]*):(.*)$", re.M)


class Limits(NamedTuple):
    """The resources that a process may use. Infinity means that there is no limit."""

    cpus: float = math.inf  # seconds of processor time in each second
    memory: float = math.inf  # bytes


@functools.cache
def limits(process: Path = Path("/proc/self")) -> Limits:
    """Return the tightest limits among the process's groups and their ancestors."""
    folders = list(_group_folders(process))
    return Limits(
        cpus=min(map(_cpu_limit, folders), default=math.inf),
        memory=min(map(_memory_limit, folders), default=math.inf),
    )


def _cpu_limit(folder: Path) -> float:
    """Return one group's quota of CPUs, from the files of version 2 or else of version 1."""
    numbers = _read_limit(folder, "cpu.max")
    if not numbers:
        numbers = _read_limit(folder, "cpu.cfs_quota_us", "cpu.cfs_period_us")
    if len(numbers) != 2:
        return math.inf
    quota, period = numbers
    return quota / period


def _memory_limit(folder: Path) -> float:
    """Return one group's limit on memory, from the file of version 2 or else of version 1."""
    numbers = _read_limit(folder, "memory.max") or _read_limit(folder, "memory.limit_in_bytes")
    return min(numbers, default=math.inf)


def _group_folders(process: Path) -> Iterator[Path]:
    """Yield the folder of each group that holds the process, and those of the group's ancestors."""
    mounts = _MOUNT.findall(_read_text(process / "mountinfo"))
    for controllers, group in _MEMBERSHIP.findall(_read_text(process / "cgroup")):
        for root, mount_point, file_system, options in mounts:
            if not _is_mount_of(controllers, file_system, options):
                continue
            # A container may see only its own group, mounted as if it were the root.
            path = PurePosixPath(group)
            relative = path.relative_to(root) if path.is_relative_to(root) else PurePosixPath()
            for level in (relative, *relative.parents):
                yield Path(mount_point, level)


def _is_mount_of(controllers: str, file_system: str, options: str) -> bool:
    """Return True if a mount of this type, with these options, holds the `controllers`' groups."""
    if not controllers:
        return file_system == "cgroup2"
    return set(controllers.split(",")) <= set(options.split(","))


def _read_limit(folder: Path, *names: str) -> list[int]:
    """Return the numbers in the named files, or none if they say "max" or -1 for no limit."""
    words = " ".join(_read_text(folder / name) for name in names).split()
    if all(word.isdigit() and int(word) > 0 for word in words):
        return [int(word) for word in words]
    return []


def _read_text(path: Path) -> str:
    """Return a file's text, which is empty if the file cannot be read."""
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
