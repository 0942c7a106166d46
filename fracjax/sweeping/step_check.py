"""The step check: a spread of points solved again at half the step, and briefly with the exact history."""

import json
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fracjax.analysis.convergence import NUDGE, TOLERANCE, compare_runs
from fracjax.codes import Status
from fracjax.sampling import Stroboscopic, Trajectory
from fracjax.solver.histories import Soe
from fracjax.storage.schema import Store
from fracjax.sweeping.machine import Machine
from fracjax.sweeping.planning import Group, as_group, group_points
from fracjax.sweeping.problem import Problem
from fracjax.sweeping.tiles import Part, TileSolver, tile_width

POINTS = 16
_EARLY_PERIODS = 4
_EARLY_STEPS = 400  # where nothing sets a period
Fields = dict[str, np.ndarray]


class StepCheck:
    """Run its `tasks`, in any order and on any threads, then ask for its `report`."""

    def __init__(self, problem: Problem, groups: list[Group], machine: Machine, *, solve_coarse: bool) -> None:
        """Without `solve_coarse`, the report needs the sweep's own result."""
        self.problem, self.points, self.dt = problem, _spread(problem, groups), max(group.step for group in groups)
        plain, halved = replace(problem, renormalise=None), replace(problem.method, dt=self.dt / 2)
        early = replace(plain, sampler=_early_sampler(problem, self.points))
        problems = {"fine": replace(plain, method=halved), "early": early, "early_fine": replace(early, method=halved)}
        if any(isinstance(group.plan.history, Soe) for group in groups):
            problems = {"early_exact": replace(early, method=replace(problem.method, history="fft"))} | problems
        if isinstance(sampler := problem.sampler, Trajectory):  # from t = 0, to see how the two runs part
            end = sampler.transient + sampler.duration
            path = replace(plain, sampler=Trajectory(end, end / max(sampler.keep - 1, 100)))
            problems |= {
                "path": path,
                "path_fine": replace(path, method=halved),
                "path_nudged": replace(path, method=halved, nudge=NUDGE),
            }
        if solve_coarse:
            problems["coarse"] = plain
        solvers = {name: TileSolver(each) for name, each in problems.items()}
        # Compiling costs more than these runs. With the fine run's rates and observers, the early ones reuse its code.
        if isinstance(problem.sampler, Stroboscopic) and _EARLY_PERIODS <= problem.sampler.keep <= 1000:
            for solver in solvers.values():
                solver.observers = solvers["fine"].observers
        self.pieces: dict[str, list[tuple[np.ndarray, Fields]]] = {name: [] for name in problems}
        self.tasks: list[Callable[[Any], int]] = []
        for fine in group_points(problems["fine"], self.points):
            for name, each in problems.items():
                group = as_group(each, fine.points)
                plan = (
                    replace(group.plan, history=fine.plan.history)
                    if isinstance(group.plan.history, Soe) and name != "coarse"
                    else group.plan
                )
                part = Part(0, plan, tile_width(each, group, machine, None), group.points, group.last)
                self.tasks.append(partial(self._solve, name, solvers[name], part))

    def _solve(self, name: str, solver: TileSolver, part: Part, device: Any) -> int:
        self.pieces[name].append((part.points, solver.solve(part, device)))
        return 0

    def report(self, store: Store) -> str:
        """The JSON that a result stores."""
        runs = {}
        for name, pieces in self.pieces.items():
            order = np.argsort(np.concatenate([points for points, _ in pieces]))
            runs[name] = {key: np.concatenate([fields[key] for _, fields in pieces])[order] for key in pieces[0][1]}
        if "coarse" not in runs:
            runs["coarse"] = {key: store.take(key, self.points) for key in runs["fine"]}
        lanes = self.problem.lanes(self.points)
        rate = min(2.0, 1 + lanes.order.min())
        report = compare_runs(runs, lanes.initial.T, self.problem.sampler, rate)
        suggested = None if report["passed"] else _suggest(self.dt, report["error"], rate)
        return json.dumps(
            report | {"dt": self.dt, "suggested_dt": suggested, "advice": _advice(self.problem, runs, suggested)}
        )


def _spread(problem: Problem, groups: list[Group]) -> np.ndarray:
    """Points from every group (up to POINTS of them), spread along each axis with both ends included."""
    shape, size = problem.grid.shape, problem.grid.size
    if size <= POINTS:
        return np.arange(size)
    random = np.random.default_rng(0)
    positions = [random.permutation(np.linspace(0, length - 1, POINTS).round().astype(int)) for length in shape]
    points = np.ravel_multi_index(positions, shape)
    unvisited = [group.points[len(group.points) // 2] for group in groups if not np.isin(points, group.points).any()]
    return np.unique([*points, *unvisited[:POINTS]])


def _early_sampler(problem: Problem, points: np.ndarray) -> Stroboscopic | Trajectory:
    """A stretch short enough that even chaotic orbits can be compared state by state."""
    sampler, lanes = problem.sampler, problem.lanes(points)
    if isinstance(sampler, Stroboscopic):
        return replace(sampler, skip=0, keep=min(_EARLY_PERIODS, sampler.skip + sampler.keep), phase=0)
    if problem.model.jump is not None and (lanes.last >= _EARLY_PERIODS * lanes.steps).all():
        return Stroboscopic(0, _EARLY_PERIODS)
    duration = float(min(_EARLY_STEPS * lanes.step.min(), (lanes.last * lanes.step).min()))
    return Trajectory(duration, duration / 8)


def _suggest(dt: float, error: float, rate: float) -> float:
    """The step at which an error like h^rate would be half the tolerance, as dt / 2^k."""
    return dt / 2 ** max(1, math.ceil(math.log2(max(2 * min(error, 1.0) / TOLERANCE, 1.0)) / rate))


def _advice(problem: Problem, runs: dict[str, Fields], suggested: float | None) -> str:
    if suggested is None:
        return ""
    advice = f"Try dt={suggested:.6g}"
    if problem.method.scheme == "pece":
        advice += ", or scheme=adams, whose predictor is more accurate"
    if problem.method.scheme != "implicit" and (runs["coarse"]["status"] == Status.DIVERGED).any():
        advice += ", or scheme=implicit if the model is stiff"
    return advice + "."
