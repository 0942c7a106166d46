"""A job that has passed every check, its picture's included, and is ready to be solved."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from fracjax.continuation.branches import branches
from fracjax.errors import InputError
from fracjax.jobs.build import build_run, find_cycles
from fracjax.jobs.schema import Job, PlotKeys, convert
from fracjax.models.system import System
from fracjax.plotting.panels import views_of
from fracjax.plotting.view import Options, View
from fracjax.sampling import Stroboscopic
from fracjax.storage.schema import Store
from fracjax.sweeping.running.planned import Run


class Prepared:
    def __init__(self, job: Job | dict[str, Any], folder: Path, system: System | None = None) -> None:
        """`folder` is the job file's, and a `system` takes the place of the job's model."""
        self.job = job if isinstance(job, Job) else convert(Job, job)
        self.run: Run = build_run(self.job, folder, system)
        self.options: Options = self.job.plot_keys
        self.no_picture = "" if self.job.plot else "plot is false"
        try:
            views = views_of(Store(self.run.header), self.options)
        except InputError as error:
            if self.options != PlotKeys():
                raise
            views, self.no_picture = [], str(error)  # a grid that no default picture suits is still a good job
        overlays: dict[str, Any] = {}
        if self.options.branches:
            over, fixed = self._panel("branches", views, ["diagram"])
            over = {name: values[:: max(1, len(values) // 500)] for name, values in over.items()}
            fixed |= {"box": self.job.box or None, "engine": self.run.problem.method.engine}
            overlays["branches"] = branches(self.run.problem.system, over, **fixed)
        if self.options.cycles and not self.job.dry_run and self.job.shard.count == 1:
            if not isinstance(self.run.problem.sampler, Stroboscopic):
                raise InputError("plot.cycles: they go over a stroboscope's samples. Use that sampler.")
            over, fixed = self._panel("cycles", views, ["diagram", "regime"])
            overlays["cycles"] = find_cycles(self.job, self.run.problem.system, over, **fixed)
        self.options = dataclasses.replace(self.options, **overlays)

    def _panel(self, key: str, views: list[View], kinds: list[str]) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        """The axes of the one panel that something is laid over, and the parameters and orders that are fixed in it."""
        problem, suited = self.run.problem, [view for view in views if view.kind in kinds]
        if len(suited) != 1:
            raise InputError(
                f"plot.{key}: they go over a single diagram. Sweep one axis, or hold the others with plot.at."
            )
        held, axes = suited[0].held, suited[0].axes
        params = {name: held.get(name, value) for name, value in problem.params.items() if name not in axes}
        order = [
            held.get(f"order.{name}", held.get("order", base))
            for name, base in zip(problem.system.variables, problem.order, strict=True)
        ]
        return axes, {"params": params} | ({} if "order" in axes else {"order": order})
