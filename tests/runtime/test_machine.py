"""The share of the machine that a process takes."""

from pathlib import Path

import pytest

from ase_adaptive.runtime import machine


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
def test_default_threads(quota: str, omp: str, sharing: int, expected: int, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(machine, "allowed_cores", lambda: frozenset(range(16)))
    monkeypatch.setattr(machine, "_cgroup_settings", lambda _: [quota])
    monkeypatch.setenv("OMP_NUM_THREADS", omp)
    assert machine.default_threads(sharing) == expected


def test_the_tightest_control_group_limits_the_memory(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    (tmp_path / "job" / "step").mkdir(parents=True)
    (tmp_path / "membership").write_text("0::/job/step\n")
    (tmp_path / "job" / "memory.max").write_text("300000000\n")
    (tmp_path / "job" / "step" / "memory.max").write_text("max\n")
    settings = machine._cgroup_settings
    monkeypatch.setattr(machine, "_cgroup_settings", lambda name: settings(name, tmp_path, tmp_path / "membership"))
    assert machine.memory_limit() == 3e8 and machine.memory_limit(3) == 1e8
