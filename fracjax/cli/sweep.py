"""`fracjax sweep`: one job, from its file to a results file and a picture."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from fracjax.analysis.branches import branches
from fracjax.cli import report
from fracjax.cli.artist import Artist
from fracjax.cli.build import build_run
from fracjax.cli.outputs import output_path, picture_path
from fracjax.cli.portrait import views_with_portrait
from fracjax.cli.schema import Job, PlotKeys, convert
from fracjax.errors import InputError
from fracjax.plotting.panels import views_of
from fracjax.plotting.view import Options, View
from fracjax.result import Result
from fracjax.storage.schema import Header, Store
from fracjax.sweeping.estimate import estimate
from fracjax.sweeping.run import Run


class _Unsolved(Store):
    """A result with every point pending."""

    def __init__(self, header: Header) -> None:
        self.header = header

    def take(self, name: str, points: np.ndarray) -> np.ndarray:
        return self.header.blank(name, len(points))


class Prepared:
    """A job that has passed every check, and is not yet solved."""

    def __init__(self, data: dict[str, Any], folder: Path) -> None:
        self.job = convert(Job, data)
        self.run: Run = build_run(self.job, folder)
        self.options: Options = self.job.plot if isinstance(self.job.plot, PlotKeys) else PlotKeys()
        self.no_picture = "" if self.job.plot else "plot is false"
        try:
            views = views_of(_Unsolved(self.run.header), self.options)
        except InputError as error:
            if self.options != PlotKeys():
                raise
            views, self.no_picture = [], str(error)  # a grid that no default picture suits is still a good job
        if self.options.branches:
            self.options = dataclasses.replace(self.options, branches=self._branches(views))

    def _branches(self, views: list[View]) -> Any:
        problem = self.run.problem
        if len(views) != 1 or views[0].kind != "diagram":
            raise InputError(
                "plot.branches: they go over a single diagram. Sweep one axis, or hold the others with plot.at."
            )
        held = views[0].held
        params = {name: held.get(name, value) for name, value in problem.params.items()}
        order = [
            held.get(f"order.{name}", held.get("order", base))
            for name, base in zip(problem.system.variables, problem.order, strict=True)
        ]
        over = {name: values[:: max(1, len(values) // 500)] for name, values in views[0].axes.items()}
        return branches(problem.system, over, params, order=order, box=self.job.box or None)

    def solve(self, output: Path) -> Result:
        return self.run.to_file(output, self.job.overwrite, (self.job.shard.index, self.job.shard.count))


def run_job(data: dict[str, Any], folder: Path, name: str) -> tuple[Path, Job]:
    """Solve a job, or one shard of it."""
    prepared = Prepared(data, folder)
    job = prepared.job
    output = output_path(job.output, name)
    if job.panels:
        print("This solves the job itself. For its panels, use `fracjax figures`.")
    if job.dry_run:
        print(report.dry_run(output, estimate(prepared.run), job.shard.count))
        return output, job
    if job.shard.count > 1:
        prepared.solve(output)
        print(
            f"Shard {job.shard.index} of {job.shard.count} is done. When all are, run:",
            "fracjax merge",
            report.quoted(output),
        )
        return output, job
    with Artist(wanted=not prepared.no_picture) as artist:
        result = prepared.solve(output)
        print(report.outcome(result), f"Wrote {output}", sep="\n")
        if not prepared.no_picture:
            picture = picture_path(output, prepared.options)
            print(f"Wrote {artist.draw(views_with_portrait(prepared.run, result, prepared.options), picture).result()}")
        elif job.plot:
            print(f"No picture was drawn. {prepared.no_picture}")
    return output, job
