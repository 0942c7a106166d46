"""Cutting a sweep into tiles (one compiled call each) and parts (a worker's unit), and solving them.

The cut depends on the job alone, not on the cores or the shards. So any way of running it gives the same bits.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fracjax.engines import Compiled, Helper
from fracjax.errors import InputError
from fracjax.solver.plan import Plan
from fracjax.storage.schema import Fields
from fracjax.sweeping.compiled import fused_march, xla_march
from fracjax.sweeping.fields import Watched, point_fields
from fracjax.sweeping.machine import Machine, memory
from fracjax.sweeping.planning import Group, lane_bytes
from fracjax.sweeping.problem import Problem

_CPU_COLUMNS = {"none": 512, "soe": 256, "fft": 64, "direct": 32}  # rows × lanes that stay in cache
_CPU_BYTES, _CPU_FEWEST = 2**28, 8  # a tile outgrows this size only to keep this many lanes: fewer are much slower
_GPU_LANES = 16384
_PART_STEPS = 2e7  # at most about half a second, so that little is lost to a kill and little spent on files
_PART_BYTES = 2**26
_FEWEST_PARTS = 32


class Part(NamedTuple):
    """Some whole tiles of one group."""

    number: int
    plan: Plan
    width: int  # lanes in a tile
    points: np.ndarray
    last: int


def tile_width(problem: Problem, group: Group, machine: Machine, tile: int | None) -> int:
    """The lanes in a tile: `tile` if given, else a power of two that suits the cache and fits the memory."""
    each = lane_bytes(problem, group.plan)
    if each > max(memory(), machine.budget):
        raise InputError(
            f"history: one point would need {each / 1e9:.1f} GB, more than this machine has. "
            "Use history soe, a larger dt, a shorter run or a smaller sampler.keep."
        )
    if tile is not None:
        return min(tile, _power_of_two_above(len(group.points)))
    best = _GPU_LANES
    if machine.on_cpu:
        best = min(
            max(16, _CPU_COLUMNS[group.plan.history.name] // group.plan.rows), max(_CPU_FEWEST, _CPU_BYTES // each)
        )
    fits = max(1, min(best, machine.tile_bytes // each))
    # A small sweep is still cut in two, for a second core.
    needed = math.ceil(len(group.points) / 2) if machine.on_cpu and len(group.points) > 32 else len(group.points)
    return min(1 << (fits.bit_length() - 1), _power_of_two_above(needed))


def _power_of_two_above(count: int) -> int:
    return 1 << (count - 1).bit_length()


def cut_into_parts(problem: Problem, groups: list[Group], machine: Machine, tile: int | None) -> list[Part]:
    parts: list[Part] = []
    for group in groups:
        width = tile_width(problem, group, machine, tile)
        kept_bytes = 48 * problem.sampler.keep * (len(problem.system.variables) + 1) + 1000
        most = min(_PART_STEPS / group.last, _PART_BYTES / kept_bytes, problem.grid.size / _FEWEST_PARTS)
        size = width * max(1, int(most // width))
        for at in range(0, len(group.points), size):
            parts.append(Part(len(parts), group.plan, width, group.points[at : at + size], group.last))
    return parts


class TileSolver:
    """Solves the parts of one problem. Threads may share it."""

    def __init__(
        self, problem: Problem, machine: Machine, observers: Watched | None = None, judge: bool = True
    ) -> None:
        self.problem, self.machine, self.judge = problem, machine, judge
        self.observers = observers or Watched.of(problem)

    def code(self, part: Part) -> Compiled:
        """The part's time loop. This settles its engine, and leaves most of the compiling for later."""
        model, engine = self.problem.model, self.problem.method.engine
        arguments = model, part.plan, self.observers, self.problem.lanes(part.points[:1]), part.width
        return fused_march(engine, *arguments, on_cpu=self.machine.on_cpu) or xla_march(*arguments)

    def solve(self, part: Part, device: Any) -> Fields:
        """Every stored field of the part's points."""
        lanes = self.problem.lanes(part.points)
        outcome = self.code(part).on(device)(lanes)
        helper = Helper(self.problem.method.engine if self.machine.on_cpu else "xla", device)
        return point_fields(self.problem, lanes, outcome, helper, judge=self.judge)
