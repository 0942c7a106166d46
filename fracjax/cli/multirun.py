"""Several runs from one command, through Hydra's sweeper and launchers. The submitter starts no JAX backend."""

import os
import re
import shutil
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from fracjax.cli import process, report
from fracjax.cli.build import build_axes, build_system
from fracjax.cli.compose import CONFIG_NAME, Override, composed, hydra_session, plain, unescape
from fracjax.cli.outputs import output_path
from fracjax.cli.schema import Job, convert
from fracjax.cli.sweep import run_job
from fracjax.errors import FracjaxError, InputError
from fracjax.result import load
from fracjax.storage.atomic import cannot_write
from fracjax.storage.merge import merge
from fracjax.sweeping.grid import Grid


def multirun(data: dict[str, Any], overrides: list[Override], folder: Path, name: str) -> None:
    """Run every combination, each to its own file, and merge those that were sharded."""
    keys = {override.key for override in overrides}
    # Mistakes that show without solving are reported here, not from a queue. Each run checks the rest.
    fixed = [each for each in overrides if not each.is_sweep]
    job = convert(Job, composed(data | {"output": None}, [each for each in fixed if each.key != "output"]))
    swept = [each.key for each in overrides if each.is_sweep and each.path[0] != "shard"]
    if not swept and ".py:" not in str(job.model):  # a user's Python file might start a backend
        system = build_system(job, folder)
        system.with_defaults(job.params)
        Grid(system, build_axes(job))
    if job.shard.count > 1 and "shard.index" not in keys:
        overrides = [*overrides, Override.parse(f"shard.index=range(0,{job.shard.count})")]
    named = next((each.value for each in reversed(overrides) if each.key == "output"), data.get("output"))
    in_name = [] if "output" in swept else [key for key in swept if f"${{{key}}}" not in str(named)]
    arguments = [override.for_hydra for override in overrides]
    logs = None
    if "hydra.sweep.dir" not in keys:
        logs = _log_folder(output_path(named, name).parent, shared=bool(keys & {"cluster", "hydra/launcher"}))
        arguments.append(Override.parse(f"x={logs}").for_hydra.replace("++x=", "hydra.sweep.dir=", 1))
    task = partial(_task, folder.absolute(), name, in_name, Path.cwd(), os.getpid())
    try:
        with hydra_session(data, overrides):
            launcher = GlobalHydra.instance().hydra
            assert launcher is not None
            batches = launcher.multirun(CONFIG_NAME, task, arguments, with_log_configuration=False)
    except FracjaxError:
        raise
    except Exception as error:
        if not type(error).__module__.startswith("submitit") and "srun" not in str(error):
            raise
        raise FracjaxError(
            f"cluster: {str(error).strip().splitlines()[0]} Logs: {logs}. Run the same command to resume."
        ) from error
    finished = dict(each.return_value for batch in batches for each in batch)
    for output, done in finished.items():
        if done.shard.count > 1 and not done.dry_run:
            merge(output, done.overwrite)
            print(report.outcome(load(output), with_warnings=True), f"Wrote {output}", sep="\n")
    if logs is not None:
        shutil.rmtree(logs, ignore_errors=True)


def _log_folder(beside: Path, shared: bool) -> Path:
    """A launcher's files must be where the nodes can see them. They are kept only if something fails."""
    try:
        beside.mkdir(parents=True, exist_ok=True)
        return Path(tempfile.mkdtemp(".logs", "fracjax-", beside if shared else None)).absolute()
    except OSError as error:
        raise cannot_write(beside, error) from error


def _task(
    folder: Path, name: str, in_name: list[str], working: Path, submitter: int, config: DictConfig
) -> tuple[Path, Job]:
    """One run. Under a launcher this is a fresh process."""
    hydra = HydraConfig.get()
    data = plain(config)
    if os.getpid() != submitter or "SUBMITIT_EXECUTOR" in os.environ:
        process.set_up()
        os.chdir(working)
        if "local" in str(hydra.launcher.get("_target_")).lower():
            data.setdefault("workers", hydra.launcher.get("cpus_per_task") or 1)
    values = {
        key.lstrip("+"): value.strip("'")
        for key, _, value in (unescape(each).partition("=") for each in hydra.overrides.task)
    }
    output = output_path(data.get("output"), name)
    if missing := [key for key in in_name if key not in values]:
        raise InputError(f"{missing[0]}: cannot be swept with -m.")
    tags = "".join("_" + re.sub(r"[^\w.=+-]", "~", f"{key}={values[key]}") for key in in_name)
    return run_job(data | {"output": str(output.with_stem(output.stem + tags))}, folder, name)
