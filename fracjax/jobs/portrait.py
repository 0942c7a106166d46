"""A run of one point is shown as its orbit, which a few samples cannot give."""

from dataclasses import replace

import numpy as np

from fracjax.codes import IRREGULAR
from fracjax.plotting.panels import views_of
from fracjax.plotting.view import Options, View
from fracjax.result import Result
from fracjax.sampling import Extrema, Trajectory
from fracjax.sweeping.run import Run

_MOST_STEPS, _MOST_SAMPLES = 200_000, 40_000  # more would only blacken the picture


def views_with_portrait(run: Run, result: Result, options: Options) -> list[View]:
    """The result's panels. For one point: the end of its window solved again, and its section if that has a shape."""
    views, problem = views_of(result.store, options), run.problem
    if (
        problem.grid.size > 1
        or options.kind
        or isinstance(problem.sampler, Trajectory)
        or "interval" in options.variables
    ):
        return views
    step = result.dt
    problem = replace(problem, method=replace(problem.method, dt=step), renormalise=None, automatic=False)
    lanes = problem.lanes(np.zeros(1, int))
    opens = float(np.maximum(lanes.window, lanes.last - _MOST_STEPS)[0] * step)
    length = float(lanes.last[0] * step) - opens
    orbit = Trajectory(length, min(max(step, length / _MOST_SAMPLES), length), opens)
    path = Run(replace(problem, sampler=orbit), run.machine, progress=False).in_memory()
    if "step_check" in result.attrs:
        path.attrs["step_check"] = result.attrs["step_check"]
    portraits = [
        replace(view, note=views[0].note) for view in views_of(path.store, replace(options, kind=[views[0].kind]))
    ]
    has_section = result.regime.item() in IRREGULAR and not isinstance(problem.sampler, Extrema)
    return portraits + views if has_section else portraits
