"""What halving the step says: where each bifurcation really is, and whether the cycles can be trusted."""

import numpy as np

from fracjax.continuation import outline
from fracjax.continuation.along import Along
from fracjax.continuation.cycles.orbits import Orbits, Round
from fracjax.continuation.cycles.period_map import MOST_HALVINGS
from fracjax.continuation.diagram import Diagram
from fracjax.continuation.events import UNEXPLAINED, Event, Reading
from fracjax.continuation.family import Mode
from fracjax.continuation.follower.arcs import followed
from fracjax.continuation.follower.corrector import across, in_place
from fracjax.continuation.follower.network import Path
from fracjax.continuation.follower.problem import End, Points, joined, take
from fracjax.continuation.follower.survey import surveyed
from fracjax.continuation.listing import Found

_STEADY = 2e-6  # of a value: halving the step moves it no more
_REACHES = (0.015, 0.3)  # along the path, on either side of a bifurcation
_NEAR_CIRCLE = 0.05
_BORDER_HALVINGS = 3  # each takes many short steps
_ROUNDING = 1e-12  # no smaller step cures an error like this
_HUGE = 1e3
_CHECKED = 128  # cycles


def has_blurred_crossing(diagram: Diagram, family: Orbits) -> bool:
    """Whether the step may have opened a crossing of two branches into a near miss, or into two folds.

    An error ε moves such branches by √ε, and so by far more than it moves any other cycle. Where they only just miss,
    one path may go across and another round, so that one runs into the other.
    """
    tangled = [diagram.branches[end.branch].reading for end in diagram.ends if end.why == End.TANGLED]
    if any(event.kind == "branching" for reading in tangled for event in reading.events):
        return True
    near = []
    for reading in diagram.readings:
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
    error = np.fmin.reduce(moved)
    return bool(error > _ROUNDING and (moved > max(_STEADY, 10 * error)).any())


def steadied(diagram: Diagram, family: Orbits) -> tuple[list[Found], list[str]]:
    """Each bifurcation is read again from a piece of its path, until its value stands still."""
    found, doubted, first = list(diagram.found), [], family.map.halvings
    rows = [row for row, each in enumerate(found) if each.event.kind != UNEXPLAINED and not each.event.beyond]
    while rows and family.map.halvings < MOST_HALVINGS:
        family = family.finer()
        problem, again = Along(family, diagram.problem.axis, diagram.problem.held, spacing=1.0), dict[int, Event]()
        for reach in _REACHES:
            again |= _read_again(problem, diagram, [row for row in rows if row not in again], reach)
        lost = [row for row in rows if row not in again and not _is_at_edge(problem, found[row].event)]
        doubted += [row for row in lost if not _stands_still(problem, diagram, diagram.found[row])]
        rows = []
        for row, event in again.items():
            (old, branch), size = found[row], problem.size(event.point.x)[0, -1]
            unit = max(abs(event.value), size * (1 if old.kind == "border" else 1e-2))
            is_last = family.map.halvings >= (first + _BORDER_HALVINGS if old.kind == "border" else MOST_HALVINGS)
            if abs(event.value - old.value) > (1e-4 if is_last else _STEADY * (1 + 4 * (old.kind == "border"))) * unit:
                (doubted if is_last else rows).append(row)
            found[row] = Found(old._replace(point=event.point, frequency=event.frequency), branch)
    # The arrays are still those of the first step, so they are wrong between the two values.
    doubted += [
        row
        for row, (old, new) in enumerate(zip(diagram.found, found, strict=True))
        if abs(new.event.value - old.event.value) > 2e-3 * diagram.problem.size(old.event.point.x)[0, -1]
    ]
    points = [found[row].event.point for row in sorted({*doubted, *rows})]
    note = "moved, or was not found again, when the step was halved. Use a smaller dt."
    return found, [f"The bifurcation at {outline.place(diagram, points)} {note}"] if points else []


def _is_at_edge(problem: Along, event: Event) -> bool:
    return bool(
        min(event.value - problem.low[0], problem.high[0] - event.value) < 1e-5 * (problem.high - problem.low)[0]
    )


def _stands_still(problem: Along, diagram: Diagram, found: Found) -> bool:
    """Another step may open a crossing into a near miss. It is in place if the multipliers on either side are."""
    if found.event.kind != "branching":
        return False
    reading = diagram.branches[found.branch].reading
    places = reading.distance[found.event.segment] + np.array([[-1], [1]]) * _REACHES[0]
    points = take(reading.points, np.abs(reading.distance - places).argmin(axis=1))
    finer = across(problem, points).points
    if not finer.found.all():
        return False
    before, after = diagram.problem.modes(points).margin, problem.modes(finer).margin
    critical = np.abs(before).sum(axis=0).argmin()
    return bool(np.abs(after - before)[:, critical].max() < 1e-3 * np.ptp(before[:, critical]))


def _read_again(problem: Along, diagram: Diagram, rows: list[int], reach: float) -> dict[int, Event]:
    olds = {row: (diagram.branches[diagram.found[row].branch].reading, diagram.found[row].event) for row in rows}
    paths = _pieces(problem, {row: each for row, each in olds.items() if each[1].kind != "border"}, reach)
    paths |= _approaches(problem, {row: each for row, each in olds.items() if each[1].kind == "border"}, reach)
    again = {}
    for row, path in zip(paths, surveyed(problem, list(paths.values())), strict=True):
        old, reading = olds[row][1], Reading(problem, path)
        alike = [new for new in reading.events if new.kind == old.kind or {new.kind, old.kind} == {"fold", "branching"}]
        near = 2e-2 * problem.size(old.point.x)[0, -1]  # one that is further off is another bifurcation
        alike = [new for new in alike if not new.is_blurred and abs(new.value - old.value) < near]
        if old.kind == "border" and path.ends[1] == End.STALLED:
            alike.append(old._replace(point=take(reading.points, [-1])))
        if alike:
            again[row] = min(alike, key=lambda new: abs(new.value - old.value))
    return again


def _pieces(problem: Along, events: dict[int, tuple[Reading, Event]], reach: float) -> dict[int, Path]:
    """The path round each, on the finer problem."""
    if not events:
        return {}
    windows = [each for reading, event in events.values() for each in _window(reading, event, reach)]
    ends, paths = across(problem, joined(windows)).points, {}
    parts = np.split(np.arange(len(ends.x)), np.cumsum([len(each.x) for each in windows])[:-1])
    for row, left, right in zip(events, parts[::2], parts[1::2], strict=True):
        if (kept := ends.found[left] & ends.found[right]).any():
            is_weld = np.zeros(kept.sum(), bool)
            paths[row] = Path(take(ends, left[kept]), take(ends, right[kept]), is_weld, (End.TANGLED, End.TANGLED))
    return paths


def _window(reading: Reading, event: Event, reach: float) -> tuple[Points, Points]:
    """The ends of a few nearly straight segments, with the event in the middle of one."""
    segments = reading.segments
    headings = [each.points.tangent / reading.problem.size(each.points.x) for each in segments[:2]]
    turned = np.cumsum(np.linalg.norm(headings[1] - headings[0], axis=1))
    offset = (reading.distance[:-1] + reading.distance[1:]) / 2 - reading.distance[event.segment]
    rows = np.flatnonzero((np.abs(offset) - segments.length / 2 < reach) & ~segments.is_weld)
    left, right = take(segments.left.points, rows), take(segments.right.points, rows)
    is_cut = (np.abs(left.x[1:] - right.x[:-1]) > 1e-6 * reading.problem.size(left.x[1:])).any(axis=1)
    for along in (offset / (0.7 * reach), (turned - turned[event.segment]) / 0.2):
        is_cut |= np.diff(np.round(along[rows])) != 0
    return take(left, np.r_[True, is_cut]), take(right, np.r_[is_cut, True])


def _approaches(problem: Along, borders: dict[int, tuple[Reading, Event]], reach: float) -> dict[int, Path]:
    """A path cannot be moved across its corner. So each is followed towards it afresh, from its longer side."""
    starts = []
    for reading, event in borders.values():
        place = reading.distance[event.segment]
        side = 1 if place > reading.distance[-1] / 2 else -1
        point = take(reading.points, [np.abs(reading.distance - (place - side * reach)).argmin()])
        starts.append(point._replace(tangent=side * point.tangent))
    if not starts:
        return {}
    points, values = across(problem, joined(starts)).points, np.array([event.value for _, event in borders.values()])
    rows, points, values = np.array(list(borders))[points.found], take(points, points.found), values[points.found]
    if not rows.size:
        return {}
    room = np.abs(points.x[:, -1] - values) + reach * problem.size(points.x)[:, -1]
    cells = np.clip(np.c_[values - room, values + room], problem.low, problem.high)[:, None]
    arcs = [arc.points for arc in followed(problem, points, cells, reach)]
    return {
        row: Path(
            take(arc, slice(-1)),
            take(arc, slice(1, None)),
            np.zeros(len(arc.x) - 1, bool),
            (End.TANGLED, End(arc.end[-1])),
        )
        for row, arc in zip(rows.tolist(), arcs, strict=True)
        if len(arc.x) > 1
    }


def multipliers(problem: Along, family: Orbits, points: Points, turn: Round) -> np.ndarray:
    """A huge one grows too fast for a step that suits its cycle. So there the step is halved until it stands still."""
    values = family.multipliers(problem.at(points), turn)[0]
    rows = np.flatnonzero((np.abs(values[:, 0]) > _HUGE) & np.isfinite(values[:, 0]))
    if not rows.size:
        return values

    def again(finer: Orbits, rows: np.ndarray) -> np.ndarray:
        moved, own = in_place(problem.of(finer), take(points, rows)), take(points, rows)
        at = problem.at(own._replace(x=np.where(moved.found[:, None], moved.x, own.x)))
        return finer.multipliers(at, finer.once_round(at))[0]

    some = rows[np.argsort(np.abs(values[rows, 0]))[np.linspace(0, len(rows) - 1, 8).round().astype(int)]]
    finer, before = family, values[some, 0]
    while finer.map.halvings < MOST_HALVINGS:
        if not (np.abs((after := again(finer.finer(), some)[:, 0]) / before - 1) > 1e-2).any():
            break
        finer, before = finer.finer(), after
    if finer is not family:
        values[rows] = again(finer, rows)
    return values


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
