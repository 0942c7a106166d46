"""`run`: a job file from Python."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fracjax.api.sweep import carried_out, with_warnings
from fracjax.errors import InputError
from fracjax.jobs import shipped
from fracjax.jobs.compose import Override, composed
from fracjax.jobs.jobfile import read_job_file
from fracjax.jobs.outputs import output_path
from fracjax.jobs.prepared import Prepared
from fracjax.jobs.schema import Job, convert
from fracjax.models.system import System
from fracjax.results.result import Result
from fracjax.sweeping.machine import kept_to
from fracjax.sweeping.running.execution import ProgressBar


def run(job: str | os.PathLike[str] | Mapping[str, Any], *overrides: str) -> Result:
    """Run a job file, a shipped job's name, or a mapping with a job file's keys. Overrides are as on the command line.

    The result is kept in memory unless the job has an `output`. Its `plot` takes the job's options. In a mapping,
    `model` may be a System.
    """
    system = None
    if isinstance(job, Mapping):
        if isinstance(job.get("model"), System):
            system, job = job["model"], {**job, "model": "(Python)"}
        data, folder = _plain(job), Path()
    elif isinstance(job, str | os.PathLike):
        path, _ = shipped.find_job(os.fspath(job))
        data, folder = read_job_file(path), path.parent
    else:
        raise InputError("job: expected a file, a name from `fracjax list`, or a mapping with a job file's keys.")
    keys = convert(Job, composed(data, [_override(each) for each in overrides]))
    if keys.dry_run:
        raise InputError("dry_run: there would be no result to return. Use `fracjax sweep JOB dry_run=true`.")
    with kept_to(keys.device):
        prepared = Prepared(keys, folder, system if keys.model == "(Python)" else None)
        result = with_warnings(solved(prepared, None if keys.output is None else output_path(keys.output, "job")))
    result.plot_options = dict(vars(prepared.options))  # an earlier run may have stored others
    return result


def solved(prepared: Prepared, output: Path | None, bar: ProgressBar = None) -> Result:
    """A `bar` that spans several jobs takes the place of this one's own."""
    job = prepared.job
    shard = None if output is None and job.shard.count == 1 else (job.shard.index, job.shard.count)
    return carried_out(prepared.run, output, job.overwrite, shard, job.progress if bar is None else bar)


def _override(text: Any) -> Override:
    if not isinstance(text, str):
        raise InputError(f"overrides: each is text, such as 'params.gamma=0.01', but one is {text!r:.60}.")
    override = Override.parse(text)
    if override.key == "cluster" or override.key.startswith("hydra"):
        raise InputError(f"{override.key}: run solves in this process. To submit a job, use `fracjax sweep`.")
    if override.is_sweep:
        raise InputError(f"{text}: run makes one result. Put a list in [brackets], or call it for each value.")
    return override


def _plain(value: Any, place: str = "job") -> Any:
    """As a job file would give it."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item, str(key) if place == "job" else f"{place}.{key}") for key, item in value.items()}
    if isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0:
        return [_plain(item, place) for item in value]
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if np.asarray(value).dtype.kind not in "biuf":
        raise InputError(f"{place}: a job holds text, numbers, lists and mappings. For this, use fracjax.sweep.")
    return str(np.asarray(value).item())
