"""What this process may use of the machine."""

import os
import platform
from pathlib import Path


def allowed_cores() -> frozenset[int]:
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


def default_threads(sharing_processes: int = 1) -> int:
    """This process's share of its cores, within ``OMP_NUM_THREADS`` and a container's quota."""
    cores = len(allowed_cores())
    for quota in _cgroup_settings("cpu.max"):
        allowed, _, period = quota.partition(" ")
        if allowed.isdigit() and period.isdigit():
            cores = min(cores, -(-int(allowed) // int(period)))
    threads = max(cores // sharing_processes, 1)
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(threads, int(asked)) if asked.isdigit() and int(asked) > 0 else threads


def memory_limit(sharing_processes: int = 1) -> float:
    """Bytes: this process's share of the physical memory and the cgroup's limit, within its limit on address space."""
    limits = [
        float(text) / sharing_processes
        for name in ("memory.max", "memory.limit_in_bytes")
        for text in _cgroup_settings(name)
        if text.isdigit()
    ]
    if hasattr(os, "sysconf"):
        import resource

        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / sharing_processes)
        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        if address_space != resource.RLIM_INFINITY:
            limits.append(address_space)
    return min(limits, default=float("inf"))


def processor_name() -> str:
    """Enough to tell the kinds of node of one cluster apart."""
    fields = dict(line.split(":", 1) for line in _read(Path("/proc/cpuinfo")).splitlines() if ":" in line)
    wanted = [value.strip() for key, value in fields.items() if key.strip() in ("model name", "cpu family", "model")]
    return " ".join([platform.machine(), *wanted])


def _cgroup_settings(
    name: str, root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")
) -> list[str]:
    """The setting in this process's control group and in each one above it, for versions 1 and 2."""
    folders = {root, root / "memory"}
    for line in _read(membership).splitlines():
        _, controller, group = line.split(":", 2)
        own = Path(group.lstrip("/"))
        folders.update(root / controller / level for level in (own, *own.parents))
    return [text for folder in folders if (text := _read(folder / name).strip())]


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
