"""The step check: a spread of points solved again at half the step, and briefly with a history exact to rounding."""

import json
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fracjax.analysis.convergence import NUDGE, TOLERANCE, compare_runs
from fracjax.codes import Status
from fracjax.method import FINEST_TOLERANCE
from fracjax.sampling import Stroboscopic, Trajectory
from fracjax.sampling.base import Keeper
from fracjax.sampling.timed import Clock
from fracjax.solver.histories import ExactHistory, Soe
from fracjax.solver.loops import Style
from fracjax.solver.plan import Plan
from fracjax.storage.schema import Fields, Store
from fracjax.sweeping.fields import Watched
from fracjax.sweeping.planning import Group, as_group
from fracjax.sweeping.problem import Problem
from fracjax.sweeping.tiles import Part, TileSolver, tile_width

POINTS = 16
_COMPARED = ("samples", "time", "status", "failed_at", "period", "regime")
_EARLY_PERIODS = 4
_EARLY_STEPS = 400  # where nothing sets a period
_LOOSEST_LENT_TOLERANCE = 1e-8  # at twice its span, a ladder's error is up to 2^7 times its tolerance


class StepCheck:
    """Run its `tasks`, in any order and on any threads, then ask for its `report`.

    Compiling costs more than these runs, so they borrow the sweep's Plan and observers wherever those serve.
    """

    def __init__(self, sweep: TileSolver, groups: list[Group], parts: list[Part], *, solve_coarse: bool) -> None:
        """Without `solve_coarse`, the report needs the sweep's own result."""
        self.sweep, self.problem = sweep, sweep.problem
        self.points, self.dt = _spread(self.problem, groups), max(group.step for group in groups)
        problems = self._problems(solve_coarse, any(isinstance(group.plan.history, Soe) for group in groups))
        self.pieces: dict[str, list[tuple[np.ndarray, Fields]]] = {name: [] for name in problems}
        self.tasks: list[Callable[[Any], int]] = []
        lenders = {part.plan: part for part in parts}
        for group in groups:
            if (points := np.intersect1d(group.points, self.points, assume_unique=True)).size:
                for name, problem in problems.items():
                    self.tasks.append(
                        partial(self._solve, name, *self._borrow(name, problem, points, lenders[group.plan]))
                    )

    def _problems(self, solve_coarse: bool, approximate_history: bool) -> dict[str, Problem]:
        """The runs that `compare_runs` asks for. The longest come first."""
        problem, halved = self.problem, replace(self.problem.method, dt=self.dt / 2)
        early = replace(problem, sampler=_early_sampler(problem, self.points))
        problems = {"fine": replace(problem, method=halved)}
        if solve_coarse:
            problems["coarse"] = problem
        if isinstance(sampler := problem.sampler, Trajectory):  # from t = 0, to see how the two runs part
            end = sampler.transient + sampler.duration
            path = replace(problem, sampler=Trajectory(end, end / max(sampler.keep - 1, 100)))
            problems["path"], problems["path_fine"] = path, replace(path, method=halved)
            problems["path_nudged"] = replace(path, method=halved, nudge=NUDGE)
        problems["early"], problems["early_fine"] = early, replace(early, method=halved)
        if approximate_history:
            problems["early_exact"] = replace(early, method=replace(problem.method, tolerance=FINEST_TOLERANCE))
        return problems

    def _borrow(self, name: str, problem: Problem, points: np.ndarray, lender: Part) -> tuple[TileSolver, Part]:
        """A solver and a part for one run at some points of the lender's group."""
        machine, fused = self.sweep.machine, self.sweep.code(lender).engine == "fused"
        group = as_group(replace(problem, renormalise=None), points)
        plan, observers = group.plan, Watched.of(problem)
        if _serves(self.sweep.observers.samples.keeper, observers.samples.keeper):
            observers = self.sweep.observers
        width = tile_width(problem, group, machine, None)
        if name != "early_exact" and _can_lend(lender.plan, plan, problem.method.tolerance):
            plan = replace(lender.plan, tangent=None)
            if fused and observers == self.sweep.observers:  # the very kernel: it takes any number of lanes
                plan, width = lender.plan, lender.width
        if name.startswith("early") and fused and (plan, observers) != (lender.plan, self.sweep.observers):
            plan = replace(plan, style=Style(unroll=False))  # so short a run is all compiling
        if plan.tangent is None:
            problem, observers = replace(problem, renormalise=None), observers._replace(exponent=None)
        solver = TileSolver(problem, machine, observers, judge=name in ("fine", "coarse"))
        return solver, Part(0, plan, width, points, group.last)

    def _solve(self, name: str, solver: TileSolver, part: Part, device: Any) -> int:
        self.pieces[name].append((part.points, solver.solve(part, device)))
        return 0

    def report(self, store: Store) -> str:
        """The JSON that a result stores."""
        runs = {}
        for name, pieces in self.pieces.items():
            order = np.argsort(np.concatenate([points for points, _ in pieces]))
            runs[name] = {key: np.concatenate([fields[key] for _, fields in pieces])[order] for key in _COMPARED}
        if "coarse" not in runs:
            runs["coarse"] = {key: store.take(key, self.points) for key in _COMPARED}
        lanes = self.problem.lanes(self.points)
        rate = min(2.0, 1 + lanes.order.min())
        report = compare_runs(runs, lanes.initial.T, self.problem.sampler, rate)
        suggested = None if report["passed"] else _suggest(self.dt, report["error"], rate)
        return json.dumps(
            report | {"dt": self.dt, "suggested_dt": suggested, "advice": _advice(self.problem, runs, suggested)}
        )


def _serves(theirs: Keeper, ours: Keeper) -> bool:
    """Whether one keeper takes all the samples that another would, and not wastefully many more."""
    if not (isinstance(theirs, Clock) and isinstance(ours, Clock)):
        return theirs == ours
    return ours.keep <= theirs.keep <= max(ours.keep, 1000) and (ours.at_impulses or not theirs.at_impulses)


def _can_lend(theirs: Plan, ours: Plan, tolerance: float) -> bool:
    """Whether the code of a Plan suits the same points at up to twice as many steps."""
    if isinstance(theirs.history, ExactHistory):
        return False
    if isinstance(theirs.history, Soe) and tolerance > _LOOSEST_LENT_TOLERANCE:
        return False
    return theirs.timing.ragged >= ours.timing.ragged and theirs.timing.equal_steps <= ours.timing.equal_steps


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
