"""`dt: auto`: halve a coarse step until the step check passes."""

import math
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from fracjax.compilers.lanes import BLOCK
from fracjax.errors import InputError
from fracjax.sweeping.accuracy.step_check import POINTS, StepCheck, spread
from fracjax.sweeping.fields import ROUGHNESS
from fracjax.sweeping.machine import Machine
from fracjax.sweeping.planning import group_points
from fracjax.sweeping.problem import Problem
from fracjax.sweeping.tiles import TileSolver, one_part_per_plan, tile_width

_FEWEST_STEPS, _MOST_STEPS = 256, 2**24  # in a run
_PILOT_POINTS = 256  # stand in for the sweep, to find where it is hardest
_SHARED_HALVINGS = 8  # candidates that borrow one piece of compiled code
_FAILURE_HALVINGS = 5  # a blow-up or chatter is believed only if it outlasts this many more


def coarsest_step(problem: Problem) -> float:
    """The shortest period, or the run, over a power of two. So a period is a whole number of blocks at every step."""
    lanes = problem.with_step(np.finfo(float).max).lanes(spread(problem.grid, _PILOT_POINTS))
    length = float((lanes.last * lanes.step).min())
    divided = min(float(lanes.step.min()), length)
    return divided / 2 ** math.ceil(math.log2(max(BLOCK, _FEWEST_STEPS * divided / length)))


def choose_step(problem: Problem, machine: Machine) -> float:
    """The largest candidate that passes. Its half must pass too, since two bad steps can agree by chance."""
    coarsest, pilot, machine = coarsest_step(problem), spread(problem.grid, _PILOT_POINTS), machine.host
    # Every point that a check may pick must belong to a group that can lend it code.
    covered = np.unique(np.concatenate([pilot, *(spread(problem.grid, count) for count in range(1, POINTS + 1))]))
    lanes = problem.with_step(coarsest).lanes(pilot)
    most_halvings = max(0, int(math.log2(_MOST_STEPS / lanes.last.max())))
    # An exact history gives the same numbers, and would be compiled again for each step.
    problem = replace(problem, method=replace(problem.method, history="soe"))

    def check_at(halvings: int) -> StepCheck:
        deepest = min(halvings - halvings % _SHARED_HALVINGS + _SHARED_HALVINGS - 1, max(halvings, most_halvings))
        finest = problem.with_step(coarsest / 2**deepest)
        groups = group_points(finest, covered)
        parts = one_part_per_plan(groups, [tile_width(finest, each, machine, None) for each in groups])
        return StepCheck(TileSolver(problem.with_step(coarsest / 2**halvings), machine), parts, exact_history=False)

    @cache
    def report_at(halvings: int) -> dict[str, Any]:
        return check_at(halvings).report()

    def passes_where_hardest(halvings: int) -> bool:
        check = check_at(halvings)
        check.note(pilot, check.reruns.solve({"": replace(check.problem, renormalise=None)}, pilot)[""][ROUGHNESS])
        return bool(check.report()["passed"])

    def serves(halvings: int) -> bool:
        if not (report_at(halvings)["passed"] and report_at(halvings + 1)["passed"]):
            return False
        for failure in ("diverged", "endless"):
            failed = report_at(halvings)[failure]
            if failed and report_at(min(halvings + _FAILURE_HALVINGS, most_halvings))[failure] < failed / 2:
                return False
        return len(pilot) <= POINTS or passes_where_hardest(halvings)

    for halvings in range(most_halvings + 1):
        if serves(halvings):
            return coarsest / 2**halvings
    last = report_at(most_halvings)
    why = "; ".join(last["reasons"]) or "it fails at a smaller step or a harder point"
    raise InputError(f"dt: no step down to {last['dt']:.3g} passes the step check ({why}). Give dt a number.")
