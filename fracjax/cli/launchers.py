"""What submitit's launchers need from us: requests that Slurm accepts, a share of a machine, and plain errors."""

import os
import re
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from fracjax.environment import grants
from fracjax.errors import FracjaxError, InputError
from fracjax.jobs.compose import Override

# Slurm takes one request of each kind. The presets make the first.
_REQUESTS = (
    ("mem_gb", "mem_per_cpu", "mem_per_gpu"),
    ("cpus_per_task", "cpus_per_gpu"),
    ("gpus_per_node", "gpus_per_task", "gres"),
)
# What an allocation tells its own steps. A job submitted from there would inherit it, and srun would refuse the clash.
_OF_AN_ALLOCATION = re.compile(r"SLURM_(MEM_PER|MEM_BIND|CPU_BIND|CPUS_PER|TRES_|GPUS|GPU_BIND)\w*|SRUN_CPUS_PER_TASK")
_JAX_SHARE = 0.75  # of a GPU's memory, which JAX takes by default


def withdrawn_requests(overrides: list[Override]) -> list[Override]:
    """Overrides that drop a preset's request where the user asks for the same thing in another way."""
    given = {each.path[-1]: each.value for each in overrides if each.path[:2] == ("hydra", "launcher")}
    given = {key: value for key, value in given.items() if value != "null" and (key != "gres" or "gpu" in value)}
    withdrawn = []
    for kind in _REQUESTS:
        asked = [key for key in kind if key in given]
        if len(asked) > 1:
            raise InputError(f"hydra.launcher.{asked[1]}: Slurm does not take it beside {asked[0]}. Give one of them.")
        if asked and asked[0] != kind[0]:
            withdrawn.append(Override.parse(f"hydra.launcher.{kind[0]}=null"))
    return withdrawn


def refuse_on_windows() -> None:
    if sys.platform == "win32":
        raise InputError(
            "cluster: its launchers need Linux or macOS. Leave it out, since a plain run uses every core; "
            "or run each shard yourself, with shard.index and shard.count."
        )


@contextmanager
def outside_any_allocation() -> Iterator[None]:
    """For submitting to Slurm, so that the job has its own requests alone."""
    names = [name for name in os.environ if _OF_AN_ALLOCATION.fullmatch(name)]
    hidden = {name: os.environ.pop(name) for name in names}
    try:
        yield
    finally:
        os.environ.update(hidden)


def verbatim(path: Path) -> str:
    """A path as a value that Hydra does not split."""
    return "'" + str(path).replace("'", r"\'") + "'"


class LocalShare(NamedTuple):
    """What the runs of `cluster=local` divide between them. submitit would hide the GPUs, or give all the first."""

    runs: int
    visible: str | None  # the submitter's CUDA_VISIBLE_DEVICES

    @classmethod
    def of(cls, runs: int) -> "LocalShare":
        return cls(runs, os.environ.get("CUDA_VISIBLE_DEVICES"))

    def take(self, number: int, launcher: Any) -> dict[str, Any]:
        """Show this run its GPUs, before JAX starts. Returns defaults for its job."""
        gpus = _installed_gpus() if self.visible is None else [each for each in self.visible.split(",") if each]
        each = min(len(gpus), launcher.get("gpus_per_node") or max(1, len(gpus) // self.runs))
        os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(gpus[(number * each + k) % len(gpus)] for k in range(each))
        if not gpus and self.visible is None:  # they cannot be counted, so any that there are are shared
            del os.environ["CUDA_VISIBLE_DEVICES"]
        sharers = -(-self.runs * each // len(gpus)) if gpus else self.runs
        if sharers > 1 and "XLA_CLIENT_MEM_FRACTION" not in os.environ:  # JAX refuses the two names together
            os.environ.setdefault("XLA_PYTHON_CLIENT_MEM_FRACTION", f"{_JAX_SHARE / sharers:.4f}")
        workers = max(launcher.get("cpus_per_task") or 1, each)
        return {"workers": workers, "memory_budget": grants.memory() // (2 * self.runs)}


def _installed_gpus() -> list[str]:
    command = ["nvidia-smi", "--query-gpu=uuid", "--format=csv,noheader"]
    try:
        return subprocess.run(command, capture_output=True, text=True, timeout=60, check=True).stdout.split()
    except (OSError, subprocess.SubprocessError):
        return []


def explain(error: Exception, logs: Path) -> tuple[Exception, bool]:
    """The error to show for a launch that failed, and whether its logs could tell more."""
    if isinstance(error, FracjaxError):
        return error, False
    first_line = str(error).strip().partition("\n")[0]
    if "srun" in first_line and isinstance(error, RuntimeError) and not type(error).__module__.startswith("submitit"):
        return InputError(
            "cluster: Slurm's commands are not found here. Submit from a login node, or use local."
        ), False
    if not type(error).__module__.startswith("submitit"):
        return error, True
    if refusals := [line.removeprefix("sbatch: error: ") for line in str(error).splitlines() if "sbatch: " in line]:
        reason = "; ".join(refusals)
        return InputError(f"cluster: Slurm refused the job: {reason}. Change the hydra.launcher settings."), False
    return FracjaxError(f"cluster: {first_line} Logs: {logs}. Run the same command to resume."), True
