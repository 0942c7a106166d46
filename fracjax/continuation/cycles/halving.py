"""What halving the step says: where each bifurcation really is, and whether the cycles can be trusted."""

import numpy as np

from fracjax.continuation import outline
from fracjax.continuation.along import Along
from fracjax.continuation.cycles.orbits import Orbits
from fracjax.continuation.cycles.period_map import MOST_HALVINGS
from fracjax.continuation.diagram import Diagram, Found
from fracjax.continuation.events import UNEXPLAINED, Event, Reading
from fracjax.continuation.family import Mode
from fracjax.continuation.follower.corrector import across, in_place
from fracjax.continuation.follower.network import Path
from fracjax.continuation.follower.problem import End, Points, joined, take
from fracjax.continuation.follower.survey import surveyed

_STEADY = 2e-6  # of a value: halving the step moves it no more
_REACHES = (0.015, 0.3)  # along the path, on either side of a bifurcation
_NEAR_CIRCLE = 0.05
_CHECKED = 128  # cycles


def has_blurred_crossing(diagram: Diagram, family: Orbits) -> bool:
    """Whether the step may have opened a crossing of two branches into a near miss, or into two folds.

    An error ε moves such branches by √ε, and so by far more than it moves any other cycle.
    """
    near = []
    for reading in {id(each.reading): each.reading for each in diagram.branches}.values():
        rows = np.flatnonzero(
            (np.abs(reading.tests.margin) < _NEAR_CIRCLE).any(axis=1) & reading.points.tangent.any(axis=1)
        )
        place = reading.distance[rows]
        rows = rows[np.diff(place // 2e-4, prepend=-1) > 0]
        near.append(take(reading.points, rows[:: 1 + len(rows) // _CHECKED]))
    if not near or not len((points := joined(near)).x):
        return False
    problem = diagram.problem
    modes = problem.modes(points)
    points = take(points, ((modes.kind == Mode.ZERO) & (np.abs(modes.margin) < _NEAR_CIRCLE)).any(axis=1))
    if not len(points.x):
        return False
    moved = np.abs((across(problem.of(family.finer()), points).points.x - points.x) / problem.size(points.x)).max(
        axis=1
    )
    return bool((moved > np.fmax(_STEADY, 10 * np.fmin.reduce(moved))).any())


def steadied(diagram: Diagram, family: Orbits) -> tuple[list[Found], list[str]]:
    """Each bifurcation is read again from a piece of its path, until its value stands still."""
    found, doubted = list(diagram.found), []
    rows = [row for row, each in enumerate(found) if each.event.kind not in ("border", UNEXPLAINED)]
    while rows and family.map.halvings < MOST_HALVINGS:
        family = family.finer()
        problem, again = Along(family, diagram.problem.axis, diagram.problem.held, spacing=1.0), dict[int, Event]()
        for reach in _REACHES:
            again |= _read_again(problem, diagram, [row for row in rows if row not in again], reach)
        doubted += [row for row in rows if row not in again and np.isfinite(found[row].event.growing).all()]
        rows = []
        for row, event in again.items():
            unit = max(abs(event.value), 1e-2 * problem.size(event.point.x)[0, -1])
            limit = _STEADY if family.map.halvings < MOST_HALVINGS else 1e-4
            rows += [row] * bool(abs(event.value - found[row].event.value) > limit * unit)
            found[row] = Found(
                found[row].event._replace(point=event.point, frequency=event.frequency), found[row].branch
            )
    points = [found[row].event.point for row in doubted + rows]
    note = "did not stand still, or was not found again, when the step was halved. Try a smaller dt."
    return found, [f"The bifurcation at {outline.place(diagram, points)} {note}"] if points else []


def _read_again(problem: Along, diagram: Diagram, rows: list[int], reach: float) -> dict[int, Event]:
    if not rows:
        return {}
    windows = [
        _window(diagram.branches[diagram.found[row].branch].reading, diagram.found[row].event, reach) for row in rows
    ]
    ends = across(problem, joined([each for pair in windows for each in pair])).points
    parts = np.split(np.arange(len(ends.x)), np.cumsum([len(each.x) for pair in windows for each in pair])[:-1])
    paths = {}
    for row, left, right in zip(rows, parts[::2], parts[1::2], strict=True):
        if (kept := ends.found[left] & ends.found[right]).any():
            is_weld = np.zeros(kept.sum(), bool)
            paths[row] = Path(take(ends, left[kept]), take(ends, right[kept]), is_weld, (End.STALLED, End.STALLED))
    again = {}
    for row, path in zip(paths, surveyed(problem, list(paths.values())), strict=True):
        old = diagram.found[row].event
        alike = [
            new
            for new in Reading(problem, path).events
            if new.kind == old.kind or {new.kind, old.kind} == {"fold", "branching"}
        ]
        if alike:
            again[row] = min(alike, key=lambda new: abs(new.value - old.value))
    return again


def _window(reading: Reading, event: Event, reach: float) -> tuple[Points, Points]:
    """The ends of a few segments, with the event in the middle of one."""
    segments = reading.segments
    offset = (reading.distance[:-1] + reading.distance[1:]) / 2 - reading.distance[event.segment]
    rows = np.flatnonzero((np.abs(offset) - segments.length / 2 < reach) & ~segments.is_weld)
    left, right = take(segments.left.points, rows), take(segments.right.points, rows)
    is_joint = (np.abs(left.x[1:] - right.x[:-1]) > 1e-6 * reading.problem.size(left.x[1:])).any(axis=1)
    is_cut = is_joint | (np.diff(np.round(offset[rows] / (0.7 * reach))) != 0)
    return take(left, np.r_[True, is_cut]), take(right, np.r_[is_cut, True])


def doubts(diagram: Diagram, family: Orbits, points: Points) -> list[str]:
    """Away from its bifurcations, a cycle must come back at half the step, with the same stability."""
    if not len(points.x):
        return []
    points = take(points, np.unique(np.linspace(0, len(points.x) - 1, _CHECKED).round().astype(int)))
    problem, finer = diagram.problem, diagram.problem.of(family.finer())
    modes, again = problem.modes(points), in_place(finer, points, 12)
    moved = np.abs((again.x - points.x) / problem.size(points.x)).max(axis=1)
    growing = finer.modes(again._replace(x=np.where(again.found[:, None], again.x, points.x))).growing
    special = np.array([*(each.event.value for each in diagram.found), *(end.point.x[0, -1] for end in diagram.ends)])
    is_clear = ~(np.abs(points.x[:, -1:] - special) < 2e-3 * problem.size(points.x)[:, -1:]).any(axis=1)
    notes = []
    if failed := [
        take(points, [row]) for row in np.flatnonzero(is_clear & (~(moved < 1e-2) | (growing != modes.growing)))
    ]:
        notes.append(
            f"At {outline.place(diagram, failed)} the cycle changes when the step is halved. Use a smaller dt."
        )
    if unsure := [take(points, [row]) for row in np.flatnonzero(family.once_round(problem.at(points)).image.is_unsure)]:
        notes.append(
            f"At {outline.place(diagram, unsure)} the multipliers are in doubt: events fall at one instant, or a spike "
            "is faster than the step."
        )
    return notes
