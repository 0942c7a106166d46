"""Carrying out a sweep, in memory or through parts on disk."""

import json
import logging
import os
import time
from collections.abc import Callable, Mapping
from contextlib import closing, nullcontext
from dataclasses import replace
from functools import partial
from itertools import cycle, groupby
from pathlib import Path
from typing import Any

import numpy as np

from fracjax import checks, limits
from fracjax.environment.grants import memory
from fracjax.environment.progress import points_bar
from fracjax.errors import InputError, StorageError, warn
from fracjax.results.result import Result, load
from fracjax.storage import hdf5
from fracjax.storage.identity import Likeness, likeness
from fracjax.storage.merge import finish, merge
from fracjax.storage.parts import PartsFolder, PartsStore
from fracjax.storage.schema import Fields, MemoryStore, Store
from fracjax.sweeping.accuracy.auto_step import choose_step, coarsest_step, with_step
from fracjax.sweeping.accuracy.step_check import StepCheck
from fracjax.sweeping.fields import ROUGHNESS
from fracjax.sweeping.machine import Machine
from fracjax.sweeping.planning import group_points
from fracjax.sweeping.problem import Problem
from fracjax.sweeping.running.following import ENDS, Follower
from fracjax.sweeping.running.header import make_header
from fracjax.sweeping.running.recognise import reproduces
from fracjax.sweeping.tiles import Part, TileSolver, cut_into_parts, host_bytes, tile_width
from fracjax.sweeping.workers import run_tasks

log = logging.getLogger("fracjax")


class Run:
    """A problem, cut into parts for a machine. Making one checks everything and solves nothing."""

    def __init__(
        self,
        problem: Problem,
        machine: Machine,
        tile: int | None = None,
        check_step: bool = False,
        progress: bool | None = None,
        extra: dict[str, Any] | None = None,
    ) -> None:
        if problem.is_traced or problem.model.captures_tracer:
            raise InputError("sweep: cannot run under jit, vmap or grad. Use solve there.")
        self.machine, self.check_step, self.progress, self._extra = machine, check_step, progress, extra or {}
        self._tile = None if tile is None else checks.whole("tile", tile, 1, 2**20)
        self._has_step = not problem.automatic
        self.bar: Any = None  # one that spans several runs, in place of this run's own
        self.warns = True  # or else the caller shows the result's warnings
        self._cut(problem if self._has_step else with_step(problem, coarsest_step(problem)))

    def _cut(self, problem: Problem, shards: int = 1, widths: list[int] | None = None) -> None:
        """`widths` are those of each group's tiles, where earlier work has settled them."""
        self.problem, machine = problem, self.machine
        groups = group_points(problem, np.arange(problem.grid.size))
        self.header = make_header(problem, groups, machine, self._extra)
        if self.header.bytes > limits.OUTPUT_BYTES:
            raise InputError(
                f"sampler.keep: the result would take {self.header.bytes / 1e9:,.0f} GB, above the limit of "
                f"{limits.OUTPUT_BYTES / 1e9:,.0f} GB. Keep fewer samples, or use fewer points."
            )
        self.solver = TileSolver(problem, machine)
        self.follower = None
        if problem.grid.followed:
            self.follower = Follower(self.solver, groups, widths[0] if widths else self._tile, shards)
            widths = [self.follower.width] * len(groups)
        elif widths is None or len(widths) != len(groups):
            widths = [tile_width(problem, group, machine, self._tile, shards) for group in groups]
        self.parts = cut_into_parts(problem, groups, machine, widths)
        # What is solved and stored. With `follow`, `parts` only tell the step check which points share code.
        self.work, self.strands = self.parts, len(self.parts)
        if self.follower:
            self.work, self.strands = self.follower.parts, self.follower.strands
            self.header.attrs["strands"] = self.strands
        if not machine.on_cpu:
            self.header.attrs["tiles"] = json.dumps(widths)
        self.tile_bytes = max(host_bytes(problem, part, machine) for part in self.parts)
        self.workers = machine.workers_for(self.tile_bytes)

    def settle_step(self, earlier: Mapping[str, Any] | None = None) -> None:
        """For dt="auto": take the step in the attributes of earlier work on this job, or else search for one."""
        if not self._has_step:
            chosen = (earlier or {}).get("chosen_dt") or choose_step(self.problem, self.machine)
            self._cut(with_step(self.problem, chosen))
            self._has_step = True

    def share_out(self, shards: int, earlier: Mapping[str, Any] | None = None) -> None:
        """On GPUs the cut depends on their number. That of earlier work is kept, so that any number can finish it."""
        if not self.machine.on_cpu and self._tile is None:
            self._cut(self.problem, shards, json.loads((earlier or {}).get("tiles", "null")))

    def choose_engines(self) -> None:
        """Record them in the header. This may trace the loop, so it waits until there is something to solve."""
        one_of_each = {part.plan: part for part in self.parts}.values()
        self.header.attrs["engine"] = ", ".join(sorted({self.solver.code(part).engine for part in one_of_each}))

    def in_memory(self) -> Result:
        if self.header.bytes > memory() // 2:
            raise InputError(
                f"output: the result takes {self.header.bytes / 1e9:.1f} GB, too much for memory. Give a file."
            )
        began = time.perf_counter()
        self.settle_step()
        store = MemoryStore.blank(self.header)
        self.choose_engines()
        check = StepCheck(self.solver, self.parts) if self.check_step else None
        self._solve(self.work, 0, lambda part, fields, seconds: store.put(part.points, fields), check, {})
        self.choose_engines()  # again, since a kernel may have failed to load
        if check:
            self.header.attrs["step_check"] = json.dumps(check.report(store))
        self.header.attrs["wall_time"] = time.perf_counter() - began
        return self._handed_over(Result(store))

    def to_file(self, output: str | os.PathLike[str], overwrite: bool, shard: tuple[int, int] | None) -> Result:
        """Solve what is missing of this shard. A run of the whole job then merges its parts into `output`."""
        index, count = _checked_shard(shard)
        path = Path(output).expanduser()
        folder = PartsFolder.beside(path)
        if not overwrite and self.is_done_in(path):
            log.info(f"{path} already holds this job, so nothing is solved again.")
            return self._handed_over(self._reuse(path, folder, count))
        if not overwrite and (solved := self._solved_by_another_version(path)):
            log.info(f"Every part of {path} is already done.")
            if count > 1:
                return Result(solved)
            merge(path)
            return self._handed_over(self._reuse(path, folder, count))
        is_hashed = "unhashed" not in self.header.attrs
        self.settle_step(PartsFolder.beside(path).attrs_of_same_job(self.header) if is_hashed or count > 1 else None)
        begun = PartsFolder.beside(path)  # read again: another shard may have begun during the search for a step
        binding = not overwrite and (begun.has_parts() or begun.shard_count() == count > 1)
        self.share_out(count, begun.attrs_of_same_job(self.header) if binding else None)
        self.choose_engines()
        with folder.claim(self.header, [len(part.points) for part in self.work], (index, count), overwrite, path):
            mine = [part for part in self.work if part.number % self.strands % count == index]
            if not is_hashed:
                self._distrust(folder, mine, overwrite)
            missing = [part for part in mine if not folder.holds(part.number, part.points)]
            if len(missing) < len(mine):
                log.info(f"Resuming {path}: {len(mine) - len(missing)} of {len(mine)} parts are already done.")
            done = sum(len(part.points) for part in mine) - sum(len(part.points) for part in missing)
            check = None
            if self.check_step and index == 0 and not folder.step_check():
                check = StepCheck(self.solver, self.parts)
                for part in mine if len(missing) < len(mine) else ():
                    if noted := folder.read(part.number, "points", ROUGHNESS):
                        check.note(*noted)
            earlier = {part.number - self.strands for part in missing} if self.follower else set()
            ends = {number: read[0] for number in earlier if number >= 0 and (read := folder.read(number, ENDS))}
            self._solve(
                missing,
                done,
                lambda part, fields, seconds: folder.write(part.number, part.points, fields, seconds),
                check,
                ends,
            )
            store = PartsStore(folder)
            if check:
                folder.write_step_check(json.dumps(check.report(store if count == 1 else None)))
            if count > 1:
                return Result(store)
            if len(missing) == len(mine):  # a kernel may have failed to load
                self.choose_engines()
                store.header.attrs["engine"] = self.header.attrs["engine"]
            finish(store, path, overwrite)
        return self._handed_over(load(path))

    def _distrust(self, folder: PartsFolder, mine: list[Part], overwrite: bool) -> None:
        """Parts of a model that cannot be hashed may be another's. Ours are solved anew, and other shards' tried."""
        cause = self.header.attrs["unhashed"]
        if any(folder.part_path(part.number).exists() for part in mine):
            log.info(f"{folder.path} is not resumed: {cause}, so its parts may be another model's.")
        folder.discard([part.number for part in mine], with_step_check=bool(mine) and mine[0].number == 0)
        if len(mine) == len(self.work):
            return
        warn(f"shard: {cause}, so no hash shows that every shard ran one model. After any change, run them all again.")
        others = [part.number for part in self.work if folder.part_path(part.number).exists()]
        if self._reproduces(PartsStore(folder)):
            return
        if not overwrite:
            raise StorageError(
                f"output: {folder.path} holds shards that this model does not reproduce. "
                "Choose another output, or run every shard again with overwrite=true."
            )
        folder.discard(others, with_step_check=True)

    def _handed_over(self, result: Result) -> Result:
        result.problem = self.problem
        for message in result.warnings() if self.warns else ():
            warn(message)
        return result

    def is_done_in(self, path: Path) -> bool:
        """Whether a file holds this job's result. It is an error if it holds anything else."""
        return hdf5.holds_job(path, self.header.attrs, self._reproduces)

    def _reproduces(self, store: Store) -> bool:
        self.settle_step(store.header.attrs)
        solver = TileSolver(replace(self.problem, starts=store), self.machine) if self.follower else self.solver
        return reproduces(solver, self.parts, store, reads_tables="former_id" in self.header.attrs)

    def _solved_by_another_version(self, path: Path) -> PartsStore | None:
        """Parts that only wait to be merged. None of ours are needed, so nothing is mixed."""
        folder = PartsFolder.beside(path)
        if not folder.is_from_another_version(self.header) or (store := PartsStore(folder)).missing:
            return None
        found = likeness(store.header.attrs, self.header.attrs)
        return store if found is Likeness.SAME or (found is Likeness.SAME_SOURCE and self._reproduces(store)) else None

    def _reuse(self, path: Path, folder: PartsFolder, shards: int) -> Result:
        result = load(path)
        if shards == 1:
            folder.remove_leftovers(result.attrs["job_id"])
            if self.check_step and result.step_check is None:
                self.settle_step(result.attrs)
                result.attrs["step_check"] = json.dumps(StepCheck(self.solver, self.parts).report(result.store))
                result.save(path)
                return load(path)
        return result

    def _solve(
        self,
        parts: list[Part],
        done: int,
        keep: Callable[[Part, Fields, float], None],
        check: StepCheck | None,
        ends: dict[int, np.ndarray],
    ) -> None:
        """`ends` holds, by number, those of finished parts that a followed axis goes on from."""
        laps = [time.perf_counter()]

        def work(part: Part, device: Any) -> int:
            if self.follower:
                fields = self.follower.solve(part, device, ends.pop(part.number - self.strands, None))
                ends[part.number] = fields[ENDS]
            else:
                fields = self.solver.solve(part, device)
            if check:
                check.note(part.points, fields[ROUGHNESS])
            previous, laps[0] = laps[0], time.perf_counter()
            keep(part, fields, laps[0] - previous)  # the parts' laps add up to the wall time, across resumes too
            return len(part.points)

        def compile_ahead(part: Part) -> int:
            self.solver.code(part).on(self.machine.devices[0])
            return 0

        # Different plans compile side by side, instead of each in turn with the other workers waiting.
        ahead = list({part.plan: part for part in parts}.values())[: self.workers]
        tasks = [*(partial(compile_ahead, part) for part in ahead), *(check.compiling() if check else ())]
        # The devices take the parts in turn. A strand's parts wait for each other; without `follow` every part is its
        # own strand, so there is one stage.
        by_stage = groupby(parts, lambda part: part.number // self.strands)
        stages = [[partial(work, *pair) for pair in zip(stage, cycle(self.machine.devices))] for _, stage in by_stage]
        stages = [tasks + stages[0], *stages[1:]] if stages else [tasks]
        total = done + sum(len(part.points) for part in parts)
        with points_bar(total, done, self.progress) if self.bar is None else nullcontext(self.bar) as bar:
            for stage in stages:
                with closing(run_tasks(stage, self.workers)) as counts:
                    for count in counts:
                        bar.update(count)


def _checked_shard(shard: Any) -> tuple[int, int]:
    if shard is None:
        return 0, 1
    if not isinstance(shard, tuple | list) or len(shard) != 2:
        raise InputError("shard: expected (index, count).")
    count = checks.whole("shard.count", shard[1], 1, 100_000)
    return checks.whole("shard.index", shard[0], 0, count - 1), count
