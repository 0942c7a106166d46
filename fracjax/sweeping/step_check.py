"""The step check: a spread of points solved again at half the step, and briefly with the exact history."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fracjax.analysis.convergence import TOLERANCE, compare_runs
from fracjax.codes import Status
from fracjax.sampling import Stroboscopic, Trajectory
from fracjax.storage.schema import Store
from fracjax.sweeping.machine import Machine
from fracjax.sweeping.planning import Group, group_points
from fracjax.sweeping.problem import Problem
from fracjax.sweeping.tiles import Part, TileSolver, tile_width
from fracjax.sweeping.workers import run_tasks

POINTS = 16
_EARLY_PERIODS = 4
_EARLY_STEPS = 400  # where nothing sets a period
Fields = dict[str, np.ndarray]


def check_step(problem: Problem, groups: list[Group], machine: Machine, store: Store | None) -> dict[str, Any]:
    """The report that a result stores. `store` holds the sweep itself; without it those points are solved again."""
    points = _spread(problem, groups)
    method = problem.method
    plain = replace(problem, renormalise=None)
    halved = replace(method, dt=max(group.step for group in groups) / 2)
    early = replace(plain, sampler=_early_sampler(problem, points))
    problems = {"fine": replace(plain, method=halved), "early": early, "early_fine": replace(early, method=halved)}
    if store is None:
        problems["coarse"] = plain
    if any(group.plan.history == "soe" for group in groups):
        problems["early_exact"] = replace(early, method=replace(method, history="fft"))
    runs = _solve_all(problems, points, machine)
    if store is not None:
        runs["coarse"] = {name: store.take(name, points) for name in runs["fine"]}
    lanes = problem.lanes(points)
    rate = min(2.0, 1 + lanes.order.min())
    report = compare_runs(runs, lanes.initial.T, problem.sampler, rate)
    suggested = None if report["passed"] else _suggest(2 * halved.dt, report["error"], rate)
    return {**report, "dt": 2 * halved.dt, "suggested_dt": suggested, "advice": _advice(problem, runs, suggested)}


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


def _solve_all(problems: dict[str, Problem], points: np.ndarray, machine: Machine) -> dict[str, Fields]:
    tasks: list[Callable[[Any], Any]] = []

    def work(name: str, solver: TileSolver, part: Part, device: Any) -> tuple[str, np.ndarray, Fields]:
        return name, part.points, solver.solve(part, device)

    for name, problem in problems.items():
        solver = TileSolver(problem)
        for group in group_points(problem, points):
            part = Part(0, group.plan, tile_width(problem, group, machine, None), group.points, group.last)
            tasks.append(partial(work, name, solver, part))
    runs: dict[str, Fields] = {name: {} for name in problems}
    for name, solved, fields in run_tasks(tasks, machine.devices, machine.workers):
        for key, values in fields.items():
            whole = runs[name].setdefault(key, np.empty((len(points), *values.shape[1:]), values.dtype))
            whole[np.searchsorted(points, solved)] = values
    return runs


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
