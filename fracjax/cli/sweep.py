"""`fracjax sweep`: one job, from its file to a results file and a picture."""

from dataclasses import replace
from pathlib import Path

from fracjax.api.run import solved
from fracjax.api.sweep import with_warnings
from fracjax.cli import process, report
from fracjax.cli.artist import Artist
from fracjax.jobs.outputs import output_path, picture_path
from fracjax.jobs.prepared import Prepared
from fracjax.jobs.schema import Job, Shard
from fracjax.results.portrait import views_with_portrait
from fracjax.results.result import Result
from fracjax.sweeping.running.estimate import dry_run


def run_job(job: Job, folder: Path, name: str, artist: Artist, *, merges_itself: bool = False) -> None:
    """Solve a job, or one shard of it."""
    process.start_devices(job.device)
    prepared, output = Prepared(job, folder), output_path(job.output, name)
    if job.panels and job.shard.index == 0:
        print("This solves the job itself. For its panels, use `fracjax figures`.")
    if job.dry_run:
        print(dry_run(prepared.run, output, job.shard.count))
    elif job.shard.count > 1:
        solved(prepared, output)
        next_step = "" if merges_itself else f" When all are, run: fracjax merge {report.quoted(output)}"
        print(f"Shard {job.shard.index} of {job.shard.count} is done.{next_step}")
    else:
        result = with_warnings(solved(prepared, output))
        print(report.outcome(result), f"Wrote {output}", sep="\n")
        _draw(prepared, result, output, artist)


def _draw(prepared: Prepared, result: Result, output: Path, artist: Artist) -> None:
    if not prepared.no_picture:
        views = views_with_portrait(prepared.run, result.store, prepared.options)
        print(f"Wrote {artist.draw(views, picture_path(output, prepared.options))}")
    elif prepared.job.plot:
        print(f"No picture was drawn. {prepared.no_picture}")


def draw_merged(job: Job, folder: Path, result: Result, output: Path) -> None:
    """The picture of a job whose shards ran elsewhere. What little it needs solved is solved on this CPU."""
    if job.plot:
        process.start_devices("cpu")
        here = replace(job, shard=Shard(), device="cpu", workers=None, memory_budget=None)
        with Artist(wanted=True) as artist:
            _draw(Prepared(here, folder), result, output, artist)
