"""`fracjax figures`: jobs whose panels are solved, each to its own file, and drawn as one picture."""

import logging
import re
import sys
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tqdm import tqdm

from fracjax import models
from fracjax.api.run import solved
from fracjax.cli import process, report
from fracjax.cli.artist import Artist
from fracjax.environment.progress import points_bar
from fracjax.errors import InputError
from fracjax.jobs import shipped
from fracjax.jobs.compose import Override, composed
from fracjax.jobs.jobfile import read_job_file
from fracjax.jobs.outputs import output_path
from fracjax.jobs.prepared import Prepared
from fracjax.jobs.schema import Job, convert
from fracjax.plotting.view import View
from fracjax.results.portrait import views_with_portrait
from fracjax.results.result import Result
from fracjax.sweeping.accuracy.step_check import StepCheck
from fracjax.sweeping.running.estimate import dry_run
from fracjax.sweeping.running.on_disk import is_done_in
from fracjax.sweeping.running.planned import Run

Panels = dict[Path, Prepared]  # by their results files


def figures(arguments: Namespace) -> None:
    """`output` names a folder here, and `points` sets the number of values in every range."""
    compiler = ThreadPoolExecutor(1)  # compiling takes one core, so that of later panels runs beside earlier ones
    try:
        with Artist(wanted=True) as artist:
            plans = _planned(arguments, compiler)
            panels = {output: prepared for _, own in plans for output, prepared in own.items()}
            if not any(prepared.job.dry_run for prepared in panels.values()):
                return _solve_all(plans, artist)
    finally:
        compiler.shutdown(cancel_futures=True)
    for output, prepared in panels.items():
        print(dry_run(prepared.run, output))


def _planned(arguments: Namespace, compiler: ThreadPoolExecutor) -> list[tuple[Path, Panels]]:
    """Each figure's name and panels. Every refusal comes before any solving."""
    paper, words = arguments.paper, arguments.overrides
    if paper and "=" in paper:
        paper, words = None, [paper, *words]
    overrides = [Override.parse(text) for text in words]
    own = {each.key: each.value for each in overrides if each.key in ("output", "points")}
    overrides = [
        Override.parse(f"plot.format={each.value}") if each.key == "format" else each
        for each in overrides
        if each.key not in own
    ]
    folder = Path(own.get("output", "results")).expanduser()
    found = [shipped.find_job(name) for name in shipped.figure_names(paper)]
    jobs = [read_job_file(path) for path, _ in found]
    unused = [each for each in overrides if not any(_applies(each, job) for job in jobs)]
    plans = []
    for (path, name), job in zip(found, jobs, strict=True):
        data = composed(job, [each for each in overrides if _applies(each, job) or each in unused])
        panels, base = {}, convert(Job, data)
        process.start_devices(base.device)
        stem = folder / name if "output" in own or not base.output else output_path(base.output, name).with_suffix("")
        for panel, changes in (base.panels or {"": None}).items():
            if not re.fullmatch(r"[\w.-]*", panel):
                raise InputError(f"panels: '{panel}' becomes part of a file name. Use letters, digits, - and _.")
            prepared = Prepared(_with_points(_merged(data, changes or {}), own.get("points")), path.parent)
            output = stem.with_name(f"{stem.name}_{panel}.h5" if panel else f"{stem.name}.h5")
            if prepared.job.shard.count > 1:
                raise InputError("shard: figures are not sharded. Use fracjax sweep.")
            is_done = not prepared.job.overwrite and is_done_in(prepared.run, output)
            if not (is_done or prepared.job.dry_run or prepared.run.asked.automatic) and prepared.run.workers > 1:
                compiler.submit(_compile, prepared.run)  # an error is raised again when the panel is solved
            panels[output] = prepared
        plans.append((stem, panels))
    return plans


def _compile(run: Run) -> None:
    for part in run.by_plan:
        run.solver.compile(part)
    for task in StepCheck(run.solver, run.by_plan).compiling() if run.check_step else ():
        task()


def _solve_all(plans: list[tuple[Path, Panels]], artist: Artist) -> None:
    """A line for each figure as it is finished. One is drawn while the next is solved."""
    everything = [prepared for _, panels in plans for prepared in panels.values()]
    bar = points_bar(sum(each.run.header.size for each in everything), 0, everything[0].job.progress)
    finished, advice = [], set()
    with bar, _without_notes():
        for stem, panels in plans:
            bar.set_description(stem.name)
            results, views = {}, []
            for output, prepared in panels.items():
                after = bar.n + prepared.run.header.size
                results[output] = result = solved(prepared, output, bar)
                bar.update(after - bar.n)
                advice.add(report.memory_advice(result))
                if prepared.job.plot:
                    views += views_with_portrait(prepared.run, result.store, prepared.options)
            picture = stem.with_name(f"{stem.name}.{views[0].options.format}") if views else None
            finished.append(artist.submit(_finish, artist, views, picture, stem, results))
        for each in finished:
            each.result()
    for text in filter(None, advice):
        print(text)


def _finish(artist: Artist, views: list[View], picture: Path | None, stem: Path, results: dict[Path, Result]) -> None:
    if picture is not None:
        artist.draw(views, picture)
    tqdm.write(f"Wrote {picture or stem}: {report.figure_outcome(list(results.values()))}", sys.stdout)
    for output, result in results.items():
        for text in result.warnings():
            tqdm.write(f"  warning: {output.stem}: {text}", sys.stderr)


@contextmanager
def _without_notes() -> Iterator[None]:
    """Such as that a panel is already solved."""
    log = logging.getLogger("fracjax")
    level = log.level
    log.setLevel(logging.WARNING)
    try:
        yield
    finally:
        log.setLevel(level)


def _applies(override: Override, job: dict[str, Any]) -> bool:
    """An override of one axis, sampler key or parameter goes only to the figures that have it."""
    if len(override.path) < 2:
        return True
    section, key = override.path[:2]
    if section == "params" and job.get("model") in models.names():
        return key in models.get(job["model"]).params and key not in (job.get("over") or {})
    return section not in ("over", "sampler") or key in (job.get(section) or {})


def _merged(base: Any, changes: Any) -> Any:
    if not (isinstance(base, dict) and isinstance(changes, dict)):
        return changes
    return base | {key: _merged(base.get(key), value) for key, value in changes.items()}


def _with_points(data: dict[str, Any], points: str | None) -> dict[str, Any]:
    if points is None:
        return data
    over = data.get("over") or {}
    return data | {
        "over": {name: axis | {"num": points} if isinstance(axis, dict) else axis for name, axis in over.items()}
    }
