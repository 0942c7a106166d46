"""Several runs from one command, through Hydra's sweeper and launchers. The submitter takes no GPU."""

import math
import os
import re
import tempfile
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from fracjax.cli import launchers, process, report
from fracjax.cli.artist import Artist
from fracjax.cli.relay import Line, Relay, telling
from fracjax.cli.sweep import draw_merged, run_job
from fracjax.errors import InputError
from fracjax.jobs.build import build_axes, build_system
from fracjax.jobs.compose import CONFIG_NAME, Override, composed, hydra_session, plain, unescape
from fracjax.jobs.outputs import output_path
from fracjax.jobs.schema import Job, convert
from fracjax.results.result import load
from fracjax.storage.atomic import cannot_write, remove_folder
from fracjax.storage.merge import merge
from fracjax.sweeping.grid import Grid


class _Done(NamedTuple):
    output: Path
    job: Job
    said: list[Line]


@dataclass
class _Task:
    """One run. Under a launcher it is called in a fresh process."""

    folder: Path  # the job file's
    name: str
    in_name: list[str]  # swept keys that tell the outputs apart
    working: Path
    logs: Path
    submitter: int
    share: launchers.LocalShare

    def __call__(self, config: DictConfig) -> _Done:
        hydra, data = HydraConfig.get(), plain(config)
        if os.getpid() == self.submitter and "SUBMITIT_EXECUTOR" not in os.environ:
            return self._run(data, self._output(data, hydra), [])
        process.set_up()
        os.chdir(self.working)
        if "local" in str(hydra.launcher.get("_target_")).lower():
            data = self.share.take(hydra.job.num, hydra.launcher) | data
        output = self._output(data, hydra)
        with telling(self.logs, hydra.job.num, output) as said:
            return self._run(data | {"progress": False}, output, said)

    def _run(self, data: dict[str, Any], output: Path, said: list[Line]) -> _Done:
        with Artist.of(job := convert(Job, data | {"output": str(output)})) as artist:
            run_job(job, self.folder, self.name, artist, merges_itself=True)
        return _Done(output, job, said)

    def _output(self, data: dict[str, Any], hydra: Any) -> Path:
        values = {
            key.lstrip("+"): value.strip("'")
            for key, _, value in (unescape(each).partition("=") for each in hydra.overrides.task)
        }
        if missing := [key for key in self.in_name if key not in values]:
            raise InputError(f"{missing[0]}: cannot be swept with -m.")
        tags = "".join("_" + re.sub(r"[^\w.=+-]", "~", f"{key}={values[key]}") for key in self.in_name)
        output = output_path(data.get("output"), self.name)
        return output.with_stem(output.stem + tags)


def multirun(data: dict[str, Any], overrides: list[Override], folder: Path, name: str) -> None:
    """Run every combination, each to its own file. Those that were sharded are merged and drawn."""
    keys = {override.key for override in overrides}
    chosen = " ".join(each.value for each in overrides if each.key in ("cluster", "hydra/launcher"))
    if "cluster" in keys or "submitit" in chosen:
        launchers.refuse_on_windows()
    swept = [each.key for each in overrides if each.is_sweep and each.path[0] != "shard"]
    job = _checked(data, overrides, folder, bool(swept))
    if job.shard.count > 1 and "shard.index" not in keys and not job.dry_run:
        overrides = [*overrides, Override.parse(f"shard.index=range(0,{job.shard.count})")]
    overrides = [*overrides, *launchers.withdrawn_requests(overrides)]
    named = next((each.value for each in reversed(overrides) if each.key == "output"), data.get("output"))
    in_name = [] if "output" in swept else [key for key in swept if f"${{{key}}}" not in str(named)]
    launched, runs = bool(keys & {"cluster", "hydra/launcher"}), math.prod(each.count for each in overrides)
    logs = _log_folder(output_path(named, name).parent if launched else None)
    task = _Task(folder.absolute(), name, in_name, Path.cwd(), logs, os.getpid(), launchers.LocalShare.of(runs))
    arguments = [override.for_hydra for override in overrides]
    if "hydra.sweep.dir" not in keys:
        arguments.append(f"hydra.sweep.dir={launchers.verbatim(logs)}")
    relay = Relay(logs, runs, job.progress)
    try:
        with (
            hydra_session(data, overrides),
            launchers.outside_any_allocation() if "slurm" in chosen else nullcontext(),
            relay if launched else nullcontext(),
        ):
            launcher = GlobalHydra.instance().hydra
            assert launcher is not None
            batches = launcher.multirun(CONFIG_NAME, task, arguments, with_log_configuration=False)
    except Exception as error:
        explained, logs_help = launchers.explain(error, logs)
        if not (launched and logs_help):
            remove_folder(logs)
        if explained is error:
            raise
        raise explained from error
    finished: list[_Done] = [each.return_value for batch in batches for each in batch]
    relay.repeat([line for each in finished for line in each.said])  # a network file system may have held some back
    remove_folder(logs)
    for output, job in {each.output: each.job for each in finished}.items():
        if job.shard.count > 1 and not job.dry_run:
            merge(output, job.overwrite)
            print(report.outcome(result := load(output), with_warnings=True), f"Wrote {output}", sep="\n")
            draw_merged(job, folder, result, output)


def _checked(data: dict[str, Any], overrides: list[Override], folder: Path, varies: bool) -> Job:
    """Mistakes that show without solving are reported here, not from a queue. Each run checks the rest."""
    fixed = [each for each in overrides if not each.is_sweep and each.key != "output"]
    job = convert(Job, composed(data | {"output": None}, fixed))
    if not varies and ".py:" not in str(job.model):  # a user's Python file might start a backend
        system = build_system(job, folder)
        system.with_defaults(job.params)
        Grid(system, build_axes(job))
    return job


def _log_folder(beside: Path | None) -> Path:
    """A launcher's files must be where the nodes can see them. They are kept only if something fails."""
    if beside is not None and re.search(r"[%\\\n]|\$\{", str(beside.absolute())):  # Slurm or Hydra would expand it
        beside = Path.home()
    try:
        if beside is not None:
            beside.mkdir(parents=True, exist_ok=True)
        return Path(tempfile.mkdtemp(".logs", "fracjax-", beside)).absolute()
    except OSError as error:
        raise cannot_write(beside or Path(tempfile.gettempdir()), error) from error
