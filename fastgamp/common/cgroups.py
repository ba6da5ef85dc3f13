"""The limits that Linux's control groups, and so containers and batch systems, set on a process."""

import functools
import math
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

# The group's root and the mount point; the file system's type and options.
_MOUNT = re.compile(r"^\S+ \S+ \S+ (\S+) (\S+) .*- (cgroup2?) \S+ (\S+)$", re.M)


class Limits(NamedTuple):
    cpus: float = math.inf  # the processor time that it may use in each second
    memory: float = math.inf  # in bytes


@functools.cache
def limits(process: Path = Path("/proc/self")) -> Limits:
    """The tightest of the process's groups and of their ancestors, in either version."""
    cpus = memory = math.inf
    for group in _groups(process):
        share = _numbers(group, "cpu.max") or _numbers(
            group, "cpu.cfs_quota_us", "cpu.cfs_period_us"
        )
        cpus = min(cpus, share[0] / share[1]) if len(share) == 2 else cpus
        size = _numbers(group, "memory.max") or _numbers(group, "memory.limit_in_bytes")
        memory = min([memory, *size])
    return Limits(cpus, memory)


def _groups(process: Path) -> Iterator[Path]:
    mounts = _MOUNT.findall(_text(process / "mountinfo"))
    for controllers, group in re.findall(r"^\d+:([^:]*):(.*)$", _text(process / "cgroup"), re.M):
        for root, point, kind, options in mounts:
            is_own = set(controllers.split(",")) <= set(options.split(","))
            if is_own if controllers else kind == "cgroup2":
                # A container may see its own group alone, mounted as if it were the root.
                path = PurePosixPath(group)
                below = path.relative_to(root) if path.is_relative_to(root) else PurePosixPath()
                yield from (Path(point, level) for level in (below, *below.parents))


def _numbers(group: Path, *names: str) -> list[int]:
    """None at all if the files are missing, or say "max" or -1 for no limit."""
    words = " ".join(_text(group / name) for name in names).split()
    return [int(word) for word in words] if all(w.isdigit() and int(w) for w in words) else []


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
