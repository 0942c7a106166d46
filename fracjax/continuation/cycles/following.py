"""From a model's map to the diagram of its cycles."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fracjax.continuation import outline
from fracjax.continuation.along import Along
from fracjax.continuation.cycles import births, ends, returns
from fracjax.continuation.cycles.halving import has_blurred_crossing
from fracjax.continuation.cycles.legs import Legs, can_be_cut
from fracjax.continuation.cycles.orbits import Orbits
from fracjax.continuation.cycles.period_map import MOST_HALVINGS, PeriodMap, Timer
from fracjax.continuation.cycles.search import round_saddles, searched
from fracjax.continuation.diagram import Diagram
from fracjax.continuation.events import Reading
from fracjax.continuation.family import Scan
from fracjax.continuation.follower.corrector import in_place
from fracjax.continuation.follower.problem import End, Points, joined, take

_MOST_GAIN = 1e4  # of a change in the start, over a turn: beyond it single shooting crawls


class Followed(NamedTuple):
    family: Orbits
    diagram: Diagram
    limits: list[ends.Limit]
    notes: list[str]
    is_lost: bool  # some branch is


def followed(period_map: PeriodMap, scan: Scan, starts: int, spacing: float, *, may_cut: bool = True) -> Followed:
    """By single shooting; and if that loses a branch, then all again by multiple shooting, where that can serve."""
    # A clocked cycle keeps the sweep's step unless that is far off. Borders are more sensitive to it.
    accuracy = 1e-3 if period_map.timer is Timer.CLOCK and not period_map.problem.model.has_state_events else 1e-5
    family, seeds, notes = searched(period_map, scan, starts, accuracy)
    problem = Along(family, scan.axis, scan.held, spacing)
    has_range = problem.low[0] < problem.high[0]
    parents = _births(family, period_map, scan, starts, spacing) if has_range else []
    seeds = joined([seeds, *(births.beside(family, problem, each) for each in parents)])
    if not (may_cut and can_be_cut(period_map)):
        return _from_seeds(family, problem, scan, seeds, parents, notes)
    in_legs = replace(family, map=Legs.of(family.map))
    repelling = round_saddles(problem, in_legs, scan.gates) if period_map.timer is Timer.CLOCK else None
    at = problem.at(seeds)
    if not (len(seeds.x) and (family.gain(at, family.once_round(at)) > _MOST_GAIN).any()):
        found = _from_seeds(replace(family, most_gain=_MOST_GAIN), problem, scan, seeds, parents, notes)
        if not found.is_lost and (repelling is None or not len(found.diagram.unknown(_uncut(repelling, family)).x)):
            return found
    parts = [] if repelling is None else [repelling]
    if len(seeds.x):
        assert isinstance(in_legs.map, Legs)
        times = np.exp(at.u[:, -1])
        u, _ = in_legs.unknowns(in_legs.map.starts(at.values, family.starts(at), times), times)
        parts.append(in_place(problem.of(in_legs), Points.at(np.c_[u, seeds.x[:, -1]], seeds.tag)))
    return _from_seeds(in_legs, problem, scan, joined(parts), parents, notes)


def _uncut(points: Points, family: Orbits) -> Points:
    """Forced cycles in legs, by their first starts alone."""
    return Points.at(np.c_[points.x[:, : family.count], points.x[:, -1]], points.tag)


def _from_seeds(
    family: Orbits, problem: Along, scan: Scan, seeds: Points, parents: list[births.Birth], notes: list[str]
) -> Followed:
    problem, is_gate = problem.of(family), np.isin(seeds.x[:, -1], scan.gates)
    gated, spare = take(seeds, is_gate), take(seeds, ~is_gate)
    diagram, limits, lost = Diagram(problem, scan.gates, gated, spare), [], []
    while family.map.halvings < MOST_HALVINGS - 2 and has_blurred_crossing(diagram, family):
        family, spare = family.finer().finer(), joined([spare, diagram.middles])
        problem = problem.of(family)
        diagram = Diagram(problem, scan.gates, in_place(problem, gated), in_place(problem, spare))
    if family.map.timer is Timer.FREE and (others := _of_other_periods(family, diagram)):
        diagram.drop(others)
    for end in diagram.ends:
        if limit := ends.limit_of(family, diagram, end, parents):
            limits.append(limit)
        elif end.why != End.OUTSIDE and not diagram.is_explained(end):
            lost.append(end.point)
    notes = notes + outline.doubts(diagram, lost) + ends.doubts(problem, limits, parents)
    return Followed(family, diagram, limits, notes, bool(lost or diagram.stranded) or any(e.doubt for e in limits))


def _of_other_periods(family: Orbits, diagram: Diagram) -> list[Reading]:
    """A free cycle's count of turns can change along its path. That where it is born holds, or else the commonest.

    A path that leaves another at a branching has that one's count.
    """
    others = []
    for reading in diagram.readings:
        born = [row for row, end in zip((0, -1), reading.ends, strict=True) if end in (End.SOONER, End.SHRUNK)]
        rows = born or np.searchsorted(reading.distance, np.linspace(0, reading.distance[-1], 9)).tolist()
        turns = returns.turns(family.series(diagram.problem.at(take(reading.points, rows))), family).min(axis=1)
        turns = turns[np.isfinite(turns)]
        if (turns == family.map.periods).sum() < len(turns) / 2:
            others.append(reading)
    kept = [
        e.point.x[0, -2:]
        for each in diagram.readings
        if each not in others
        for e in each.events
        if e.kind == "branching"
    ]
    room = 1e-3 * np.array([1, *(diagram.problem.high - diagram.problem.low)])  # of the time's logarithm, and the value
    return [
        each for each in others if not any((np.abs(each.points.x[:, -2:] - at) < room).all(axis=1).any() for at in kept)
    ]


def _births(family: Orbits, period_map: PeriodMap, scan: Scan, starts: int, spacing: float) -> list[births.Birth]:
    """A search may miss a cycle that is stable only briefly, or never. Where it is born, it cannot be missed."""
    half, is_odd = divmod(period_map.periods, 2)
    if period_map.periods == 1 and period_map.timer is Timer.FREE:
        return births.at_hopf_points(family, scan, spacing)
    if is_odd or half * period_map.keep // period_map.periods not in family.lags:
        return []
    shorter = followed(period_map.with_periods(half), scan, starts, spacing)
    return births.at_flips(shorter.family, shorter.diagram)
