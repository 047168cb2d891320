"""Limits of control groups, in made-up trees."""

import os

import pytest

from koopstream.base import machine
from koopstream.base import machine as cgroups
from koopstream.engine import options

V2 = "1 1 0:1 / /sys/fs/cgroup rw shared:1 - cgroup2 cgroup2 rw"
V1 = "1 1 0:1 {0} /sys/fs/cgroup/c rw - cgroup x rw,cpu,cpuacct\n2 1 0:2 {0} /sys/fs/cgroup/m rw - cgroup x rw,memory"
IN_V1 = "2:cpu,cpuacct:/a/b\n1:memory:/a/b"


def v1(folder):
    quota = {f"c/{folder}cpu.cfs_quota_us": 250_000, f"c/{folder}cpu.cfs_period_us": 100_000}
    return quota | {f"m/{folder}memory.limit_in_bytes": 5000}


def v2(folder):
    return {f"{folder}cpu.max": "250000 100000", f"{folder}memory.max": 5000}


@pytest.mark.parametrize(
    ("groups", "mounts", "limits"),
    [
        ("0::/a/b", V2, v2("a/") | {"a/b/cpu.max": "max 100000", "a/b/memory.max": "max"}),
        ("0::/a/b", V2, v2("a/b/") | {"a/cpu.max": "800000 100000", "a/memory.max": 9000}),
        ("0::/on/the/host", V2, v2("")),
        ("0::/a", "", v2("a/")),
        (IN_V1, V1.format("/"), v1("a/") | {"c/a/b/cpu.cfs_quota_us": -1, "c/a/b/cpu.cfs_period_us": 100_000}),
        (IN_V1, V1.format("/a"), v1("b/")),
        (IN_V1, V1.format("/elsewhere"), v1("")),
    ],
)
def test_the_tightest_limit_counts(tmp_path, monkeypatch, groups, mounts, limits):
    texts = {f"sys/fs/cgroup/{name}": value for name, value in limits.items()}
    for name, text in (texts | {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(machine, "_ROOT", tmp_path)
    for name in ("core_limits", "memory_limits"):  # without what they remember of this machine
        monkeypatch.setattr(machine, name, getattr(cgroups, name).__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert (machine.thread_count(), machine.thread_count(9), machine.memory_limit()) == (3, 9, 5000)


@pytest.mark.parametrize(("limit", "budget"), [(1250, 1000), (600, 350), (200, 50)])
def test_only_the_default_budget_shrinks(monkeypatch, limit, budget):
    monkeypatch.setattr(options, "memory_limit", lambda: limit * 10**6)
    assert (options.Run().memory, options.Run(memory="900MB").memory) == (budget * 10**6, 900 * 10**6)
