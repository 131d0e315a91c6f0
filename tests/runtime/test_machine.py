"""Control groups as Docker, systemd and Slurm lay them out."""

import math
import os

import psutil
import pytest

from neurotpst.runtime import machine

IN_V1 = "5:cpuset:/other\n4:memory:{0}\n3:cpu,cpuacct:{0}\n0::/"
V1_TOP = {"memory/memory.limit_in_bytes": 2000}
SYSTEMS = {
    "Docker, v2": ("0::/", {"memory.max": 2000}),
    "Docker, v1": (IN_V1.format("/docker/a b"), V1_TOP),
    "a group out of sight": (IN_V1.format("/../elsewhere"), V1_TOP),
    "Slurm, v2": (
        "0::/slurm/job_7/step_0",
        {
            "slurm/memory.max": 9000,
            "slurm/job_7/memory.max": 2000,
            "slurm/job_7/step_0/memory.max": "max",
            "slurm/job_8/memory.max": 1,
        },
    ),
    "Slurm, v1": (
        IN_V1.format("/job_7/step_0"),
        {name.replace("/", "/job_7/"): value for name, value in V1_TOP.items()}
        | {
            "memory/job_7/step_0/memory.limit_in_bytes": 9223372036854771712,
            "memory/other/memory.limit_in_bytes": 1,
        },
    ),
}


@pytest.mark.parametrize(("groups", "limits"), SYSTEMS.values(), ids=SYSTEMS)
def test_the_tightest_limit_above_the_process_holds(tmp_path, groups, limits):
    files = {f"sys/fs/cgroup/{name}": value for name, value in limits.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert machine.group_memory(tmp_path) == 2000


def test_without_control_groups_there_is_no_limit(tmp_path):
    assert machine.group_memory(tmp_path) == math.inf


def test_the_memory_limit_follows_the_group(monkeypatch):
    monkeypatch.setattr(machine, "group_memory", lambda: 2000)
    assert machine.memory_limit() == 2000


def test_the_machines_memory_is_known_without_sysconf(monkeypatch):
    """As on Windows."""
    total = psutil.virtual_memory().total
    monkeypatch.delattr(os, "sysconf")
    monkeypatch.setattr(machine, "group_memory", lambda: math.inf)
    assert machine.machine_memory() == total
