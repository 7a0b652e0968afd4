"""The share of the machine that a process takes."""

import pytest

from ase_adaptive.runtime import machine


@pytest.fixture
def control_groups(tmp_path, monkeypatch):
    """Lays out the given files as the control groups of a machine with 16 cores."""
    monkeypatch.setattr(machine, "allowed_cores", lambda: frozenset(range(16)))
    monkeypatch.setattr(machine, "CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)

    def lay_out(membership, files):
        for name, text in (files | {"membership": membership}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return lay_out


@pytest.mark.parametrize(
    ("quota", "omp", "sharing", "expected"),
    [
        ("max 100000", "", 1, 16),
        ("max 100000", "", 3, 5),
        ("max 100000", "", 32, 1),
        ("250000 100000", "", 1, 3),
        ("max 100000", "4,2", 1, 4),
        ("max 100000", "64", 2, 8),
        ("max 100000", "many", 1, 16),
    ],
)
def test_default_threads(quota, omp, sharing, expected, control_groups, monkeypatch):
    control_groups("0::/job", {"job/cpu.max": quota})
    monkeypatch.setenv("OMP_NUM_THREADS", omp)
    assert machine.default_threads(sharing) == expected


@pytest.mark.parametrize("folder", ["cpu,cpuacct/docker/job", "cpu,cpuacct/docker", "cpu,cpuacct", "cpu"])
@pytest.mark.parametrize(("quota", "expected"), [(125000, 3), (-1, 16)])
def test_the_quota_of_version_1(folder, quota, expected, control_groups):
    files = {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": 50000}
    control_groups("5:memory:/docker/job\n4:cpu,cpuacct:/docker/job", files)
    assert machine.default_threads() == expected


@pytest.mark.parametrize(
    ("membership", "name"),
    [("0::/job", "job/cpuset.cpus.effective"), ("3:cpuset:/job", "cpuset/job/cpuset.effective_cpus")],
)
def test_the_cores_of_the_job(membership, name, control_groups):
    control_groups(membership, {name: "0-3,8,10-11", name.replace("job/", ""): "0-63"})
    assert machine.cores_of_control_group() == 7


def test_the_tightest_control_group_limits_the_memory(control_groups):
    control_groups("0::/job/step", {"job/memory.max": 300000000, "job/step/memory.max": "max"})
    assert machine.memory_limit() == 3e8 and machine.memory_limit(3) == 1e8
    control_groups("5:memory:/job", {"memory/job/memory.limit_in_bytes": 200000000})
    assert machine.memory_limit() == 2e8
