"""What this process may use of the machine."""

import os
import platform
import re
import sys
from pathlib import Path

CGROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def allowed_cores() -> frozenset[int]:
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


def cores_of_control_group() -> int:
    """How many the job has on this node, however its processes are bound."""
    lists = [*_cgroup_settings("cpuset.cpus.effective"), *_cgroup_settings("cpuset.effective_cpus")]
    ranges = (re.findall(r"([0-9]+)(?:-([0-9]+))?", text) for text in lists)
    return min((sum(int(b or a) - int(a) + 1 for a, b in found) for found in ranges), default=sys.maxsize)


def default_threads(sharing_processes: int = 1) -> int:
    """This process's share of its cores, within ``OMP_NUM_THREADS`` and a container's quota."""
    cores = min([len(allowed_cores()), *cpu_quotas()])
    threads = max(cores // sharing_processes, 1)
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(threads, int(asked)) if asked.isdigit() and int(asked) > 0 else threads


def memory_limit(sharing_processes: int = 1) -> float:
    """Bytes: this process's share of the physical memory and the cgroup's limit, within its own resource limits."""
    limits = [
        float(text) / sharing_processes
        for name in ("memory.max", "memory.limit_in_bytes")
        for text in _cgroup_settings(name)
        if text.isdigit()
    ]
    if hasattr(os, "sysconf"):
        import resource

        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / sharing_processes)
        own = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        limits += [limit for limit in own if limit != resource.RLIM_INFINITY]
    return min(limits, default=float("inf"))


def processor_name() -> str:
    """Enough to tell the kinds of node of one cluster apart."""
    fields = dict(line.split(":", 1) for line in _read(Path("/proc/cpuinfo")).splitlines() if ":" in line)
    keys = "model name", "cpu family", "model", "CPU implementer", "CPU part"  # Arm has only the last two
    wanted = [value.strip() for key, value in fields.items() if key.strip() in keys]
    return " ".join([platform.machine(), *wanted])


def cpu_quotas() -> list[int]:
    """In whole cores. No quota is "max" in version 2 of control groups, and -1 in version 1."""
    settings = [*_cgroup_settings("cpu.max"), *_cgroup_settings("cpu.cfs_quota_us", "cpu.cfs_period_us")]
    quotas = (re.fullmatch(r"([0-9]+) ([1-9][0-9]*)", text) for text in settings)
    return [-(-int(quota[1]) // int(quota[2])) for quota in quotas if quota]


def _cgroup_settings(*names: str) -> list[str]:
    """These files, joined by spaces, in this process's control group and in each one above it, for versions 1 and 2."""
    folders = {CGROUPS, CGROUPS / "memory"}
    for line in _read(MEMBERSHIP).splitlines():
        _, controllers, group = line.split(":", 2)
        own = Path(group.lstrip("/"))
        mounts = {controllers, *controllers.split(",")}  # "cpu,cpuacct" may be mounted under either name
        folders.update(CGROUPS / mount / level for mount in mounts for level in (own, *own.parents))
    return [text for folder in folders if (text := " ".join(_read(folder / name).strip() for name in names).strip())]


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
