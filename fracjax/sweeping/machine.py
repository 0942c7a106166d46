"""The cores, devices and memory that this process was given."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import jax

from fracjax import checks
from fracjax.errors import InputError

_CPU_TILE_BYTES = 2**31


class Machine(NamedTuple):
    """Where tiles run."""

    devices: list[Any]
    workers: int
    budget: int  # bytes for all the tiles in flight
    tile_bytes: int  # the most for one

    @property
    def on_cpu(self) -> bool:
        return bool(self.devices[0].platform == "cpu")

    def workers_for(self, tile_bytes: int) -> int:
        """How many tiles of this size may be in flight."""
        return max(1, min(self.workers, self.budget // tile_bytes))

    @classmethod
    def find(cls, device: str = "auto", workers: int | None = None, memory_budget: float | None = None) -> "Machine":
        checks.choice("device", device, ("auto", "cpu", "gpu"))
        try:
            devices = jax.local_devices(backend=None if device == "auto" else device)
        except RuntimeError:
            raise InputError(
                f"device: JAX finds no {device.upper()} here. "
                "Use device=auto, or install the `cuda` extra on a machine with a GPU."
            ) from None
        if devices[0].platform == "cpu":
            default_workers, budget, tile_bytes = (
                max(cores(), len(devices)),
                memory() // 2,
                min(_CPU_TILE_BYTES, memory() // 4),
            )
        else:  # two workers to a device: one feeds it while the other analyses
            free = min((each.memory_stats() or {}).get("bytes_limit", 2**32) for each in devices)
            default_workers, tile_bytes = 2 * len(devices), free // 3
            budget = default_workers * tile_bytes
        if memory_budget is not None:
            budget = int(checks.positive("memory_budget", memory_budget))
            tile_bytes = min(tile_bytes, budget // 2)
        workers = default_workers if workers is None else checks.whole("workers", workers, 1, 4096)
        return cls(devices, workers, budget, tile_bytes)


def cores() -> int:
    """The cores that this process may use. Slurm does not always enforce its grant, so that is read too."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    granted = os.environ.get("SLURM_CPUS_PER_TASK", "")
    return min(count, max(1, int(granted))) if granted.isdigit() else count


def memory() -> int:
    """The bytes that this process may use: the least of the machine's, its container's and Slurm's."""
    sizes = []
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with suppress(KeyError, ValueError):
        sizes.append(int(os.environ["SLURM_MEM_PER_NODE"]) * 2**20)
    return min((size for size in sizes if size > 0), default=2**33)
