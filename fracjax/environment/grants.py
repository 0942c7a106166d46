"""The cores and memory that this process may use: the least of the machine's, its control groups' and Slurm's."""

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_MEMBERSHIP, _MOUNTS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_UNLIMITED = 2**60  # version 1 of control groups writes "no limit" as a huge number


def cores() -> int:
    return min(core_limits().values())


def memory() -> int:
    """In bytes."""
    return min(memory_limits().values(), default=2**33)


def core_limits() -> dict[str, int]:
    """By who sets them. Slurm does not always enforce its grant, so that is read too."""
    limits = {"machine": len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1}
    quotas = []
    for group in _groups("cpu"):
        quota = _numbers(group / "cpu.max") or _numbers(group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us")
        if len(quota) == 2:
            quotas.append(math.ceil(quota[0] / quota[1]))
    if quotas:
        limits["control group"] = min(quotas)
    if granted := _slurm_cores():
        limits["Slurm"] = granted
    return limits


def memory_limits() -> dict[str, int]:
    """Likewise, in bytes."""
    limits = {}
    with suppress(AttributeError, ValueError, OSError):
        limits["machine"] = _installed_memory()
    files = [group / name for group in _groups("memory") for name in ("memory.max", "memory.limit_in_bytes")]
    if sizes := [size for file in files for size in _numbers(file)]:
        limits["control group"] = min(sizes)
    megabytes = [
        _slurm("MEM_PER_NODE"),
        _slurm("MEM_PER_CPU") * (_slurm_cores() or 1),
        _slurm("MEM_PER_GPU") * (_slurm("GPUS_ON_NODE") or 1),
    ]
    if any(megabytes):
        limits["Slurm"] = min(filter(None, megabytes)) * 2**20
    return {source: size for source, size in limits.items() if size > 0}


def _installed_memory() -> int:
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # a MEMORYSTATUSEX: its own size, and then the physical memory
        ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
        return int(status[1])
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def _slurm(name: str) -> int:
    """0 where it is not set."""
    text = os.environ.get(f"SLURM_{name}", "")
    return int(text) if text.isdecimal() else 0


def _slurm_cores() -> int:
    return _slurm("CPUS_PER_TASK") or _slurm("CPUS_ON_NODE")


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of all above it, since the limit of each holds."""
    lines = ["0::/", f"1:{controller}:/"]  # a container may see only its own group, as the root
    with suppress(OSError):
        lines += _MEMBERSHIP.read_text().splitlines()
    for _, controllers, name in (line.split(":", 2) for line in lines if line.count(":") >= 2):
        if controllers and controller not in controllers.split(","):
            continue
        own = Path(name.lstrip("/"))
        for mount in (_MOUNTS / controllers, _MOUNTS / controller) if controllers else (_MOUNTS, _MOUNTS / "unified"):
            yield from (mount / group for group in (own, *own.parents))


def _numbers(*files: Path) -> list[int]:
    """What the files hold, or nothing if one is missing or says that there is no limit."""
    try:
        numbers = [int(word) for file in files for word in file.read_text().split()]
    except (OSError, ValueError):
        return []
    return numbers if all(0 < number < _UNLIMITED for number in numbers) else []
