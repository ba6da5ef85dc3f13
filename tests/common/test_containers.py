"""A container's limits, read from trees laid out as Linux lays out its control groups."""

import math

import numba
import pytest

from fastgamp.common import cgroups
from fastgamp.files import limits
from fastgamp.kernels.pool import default_threads

V1 = "4:memory:/docker/a\n2:cpu,cpuacct:/docker/a\n1:name=systemd:/\n0::/\n"
V1_MOUNTS = [("cpu", "cgroup", "rw,cpu,cpuacct"), ("mem", "cgroup", "rw,memory")]
V2_MOUNTS = [("all", "cgroup2", "rw,nsdelegate")]


@pytest.mark.parametrize(
    ("groups", "root", "mounts", "files", "expected"),
    [
        (
            "0::/\n",
            "/",
            V2_MOUNTS,
            {"all/cpu.max": "150000 100000", "all/memory.max": 99},
            (1.5, 99),
        ),
        (
            "0::/job/step\n",
            "/",
            V2_MOUNTS,
            {"all/job/step/cpu.max": "max 100000", "all/job/step/memory.max": "max"}
            | {"all/job/cpu.max": "4000 1000", "all/job/memory.max": 7, "all/memory.max": 8},
            (4, 7),
        ),
        (
            V1,
            "/docker/a",
            V1_MOUNTS,
            {"cpu/cpu.cfs_quota_us": 50, "cpu/cpu.cfs_period_us": 100}
            | {"mem/memory.limit_in_bytes": 5},
            (0.5, 5),
        ),
        (
            V1,
            "/",
            V1_MOUNTS,
            {"cpu/docker/a/cpu.cfs_quota_us": -1, "cpu/docker/a/cpu.cfs_period_us": 100}
            | {"mem/docker/a/memory.limit_in_bytes": 6, "mem/docker/b/memory.limit_in_bytes": 1},
            (math.inf, 6),
        ),
        ("", "/", [], {}, (math.inf, math.inf)),
    ],
)
def test_the_tightest_limit_counts(groups, root, mounts, files, expected, tmp_path):
    lines = (
        f"37 36 0:33 {root} {tmp_path / point} rw,relatime shared:9 - {kind} {kind} {options}\n"
        for point, kind, options in mounts
    )
    for name, text in (files | {"cgroup": groups, "mountinfo": "".join(lines)}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert cgroups.limits(tmp_path) == expected


def test_threads_and_memory_keep_within_them(monkeypatch):
    monkeypatch.setattr(numba, "get_num_threads", lambda: 64)
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 64)
    monkeypatch.setattr(cgroups, "limits", lambda: cgroups.Limits(2.5, 50 * 10**6))
    assert default_threads() == 3
    with pytest.raises(ValueError, match="300 MB against 50 MB"):
        limits.check_shape((10**6, 10**6))
