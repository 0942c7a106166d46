"""From the paths that have been read: their branches, their loose ends, and each bifurcation once."""

from collections.abc import Collection
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fracjax.continuation.along import Along
from fracjax.continuation.events import UNEXPLAINED, Event, Reading
from fracjax.continuation.follower.problem import End, Points, groups, joined, take
from fracjax.continuation.follower.survey import Segments

_DEGENERATE = 0.1  # where several modes pass 0 at once, rounding may blur the branches as far out as this


class Branch(NamedTuple):
    """A piece of a path that runs one way along the axis."""

    reading: Reading
    rows: np.ndarray  # its segments, in the path's order

    @property
    def segments(self) -> Segments:
        return take(self.reading.segments, self.rows)

    @property
    def line(self) -> int:
        return int(self.reading.points.tag[0, 0])

    @property
    def span(self) -> tuple[float, float]:
        values = self.reading.value[np.r_[self.rows, self.rows + 1]]
        return values.min(), values.max()

    def least_margin(self, values: np.ndarray) -> np.ndarray:
        """With its sign, roughly, at these values of the axis. NaN beyond its span."""
        rows = np.r_[self.rows, self.rows + 1]
        rows = rows[np.argsort(self.reading.value[rows])]
        margins = self.reading.tests.margin[rows]
        least = margins[np.arange(len(rows)), np.abs(margins).argmin(axis=1)]
        return np.interp(values, self.reading.value[rows], least, np.nan, np.nan)


class Found(NamedTuple):
    """An event, and the branch that it was read from."""

    event: Event
    branch: int


class Loose(NamedTuple):
    """An end of a path inside the axis's range. The point's tangent leads on beyond it."""

    why: End
    point: Points
    branch: int
    segment: int = 0


def gathered(
    problem: Along, readings: list[Reading], without: Collection[int] = ()
) -> tuple[list[Branch], list[Loose], list[Found]]:
    """The branches, their loose ends, and each event once. The branches `without` are left out."""
    branches: list[Branch] = []
    ends: list[Loose] = []
    found = []
    for reading in readings:
        number = np.searchsorted(reading.turns, np.arange(len(reading.is_inside)), "right")
        if reading.ends[0] == End.NONE and len(reading.turns) % 2 == 0:  # a loop's last piece runs on as its first
            number[number == len(reading.turns)] = 0
        first, inside = len(branches), np.flatnonzero(reading.is_inside)
        if not inside.size:
            continue
        pieces = [inside[rows] for rows in groups(number[inside])]
        branches += [Branch(reading, np.roll(rows, -np.argmax(np.diff(rows, prepend=-1) > 1))) for rows in pieces]
        branch = first + np.searchsorted(np.unique(number[inside]), number).clip(0, len(pieces) - 1)
        found += [Found(event, int(branch[event.segment])) for event in reading.events]
        for why, row, side in zip(reading.ends, (0, -1), (-1, 1), strict=True):
            if why not in (End.NONE, End.EDGE):
                point = take(reading.points, [row])
                ends.append(
                    Loose(why, point._replace(tangent=side * point.tangent), int(branch[row]), row % len(branch))
                )
    numbers = {old: new for new, old in enumerate(old for old in range(len(branches)) if old not in without)}
    ends = [each._replace(branch=numbers[each.branch]) for each in ends if each.branch in numbers]
    found = [each._replace(branch=numbers[each.branch]) for each in found if each.branch in numbers]
    return [branches[old] for old in numbers], ends, _distinct(problem, found)


def with_borders(problem: Along, ends: list[Loose], found: list[Found]) -> tuple[list[Loose], list[Found]]:
    """A branch that stalls where the equations jump has ended on a switch or a threshold."""
    stalled = [end for end in ends if end.why == End.STALLED and problem.family.is_piecewise]
    if not stalled:
        return ends, found
    points = joined([end.point for end in stalled])
    sides = [points._replace(x=points.x + ahead * points.tangent) for ahead in (-3e-5, -1e-5, 1e-5)]
    far, near, beyond = (problem.linearised(each.x, each.tag, along_axes=False) for each in sides)

    def jumps(values: list[np.ndarray], floor: np.ndarray | float) -> np.ndarray:
        first, second = (np.abs(b - a).reshape(len(a), -1).max(axis=1) for a, b in pairwise(values))
        return second > 30 * first + floor

    is_border = jumps([far.residual, near.residual, beyond.residual], 1e3 * problem.tolerance)
    is_border |= jumps([far.jacobian, near.jacobian, beyond.jacobian], 1e-3 * np.abs(near.jacobian).max(axis=(1, 2)))
    here, there = problem.modes(sides[1]), problem.modes(sides[2])
    is_border |= np.abs(here.piece - there.piece) > 0
    # Near a graze the impulse's time moves like a square root, so the last of the axis is a long way along the path.
    further = problem.modes(points._replace(x=points.x + 2e-3 * points.tangent))
    is_level = np.abs(points.tangent / problem.size(points.x))[:, -1] < 1e-2
    is_border |= is_level & np.isfinite(here.piece) & (further.piece != here.piece)
    borders = [(end, growing) for end, growing, ok in zip(stalled, here.growing, is_border, strict=True) if ok]
    events = [
        Found(Event("border", end.point, np.nan, (growing, np.nan), True, 1e-5, end.segment), end.branch)
        for end, growing in borders
    ]
    return [end for end in ends if not any(end is border for border, _ in borders)], _distinct(problem, found + events)


def with_grazings(
    problem: Along, branches: list[Branch], ends: list[Loose], found: list[Found]
) -> tuple[list[Loose], list[Found]]:
    """As a cycle comes to graze a threshold, a multiplier μ grows without bound. The border is where 1/μ reaches 0."""
    if not (problem.family.is_piecewise and problem.family.is_periodic):
        return ends, found
    others, events = [], []
    for end in ends:
        reading = branches[end.branch].reading
        inwards = slice(None) if end.segment == 0 else slice(None, None, -1)
        inverse, value = np.exp(-reading.tests.margin[inwards, 0]), reading.value[inwards]
        back = int((inverse > 1.5 * inverse[0]).argmax())
        beyond = (value[0] - value[back]) * inverse[0] / (inverse[back] - inverse[0])
        is_near = abs(beyond) < 1e-3 * problem.size(end.point.x)[0, -1]
        if (
            end.why in (End.STALLED, End.SENSITIVE)
            and inverse[0] < 1e-2
            and is_near
            and not is_explained(problem, found, end)
        ):
            event = Event("border", end.point, np.nan, (np.nan, np.nan), True, 1e-5, end.segment, beyond)
            events.append(Found(event, end.branch))
        else:
            others.append(end)
    return others, _distinct(problem, found + events) if events else found


def is_explained(problem: Along, found: list[Found], end: Loose) -> bool:
    """Whether a loose end lies at a bifurcation that another branch has listed."""
    line, value, unit = end.point.tag[0, 0], end.point.x[0, -1], problem.size(end.point.x)[0, -1]
    level = [
        e
        for e, _ in found
        if e.point.tag[0, 0] == line and abs(e.value - value) < (2e-3 if e.kind == "border" else 1e-4) * unit
    ]
    if not level or end.why == End.STILL:
        return any(event.kind in ("invasion", "branching") for event in level)
    if abs(end.point.tangent[0, -1]) < 1e-3 * unit and any(event.kind == "invasion" for event in level):
        return True  # the invader's logarithm runs on, until rounding stops it
    there = problem.signature(joined([event.point for event in level]))
    return bool(problem.signature(end.point).distances(there).min() < _DEGENERATE)


def _distinct(problem: Along, found: list[Found]) -> list[Found]:
    """Several branches meet at a branching. The one that runs straight through it knows its place best."""
    if not found:
        return found
    found = sorted(found, key=lambda each: (each.event.kind == UNEXPLAINED, *_rank(each.event)))
    events, left, kept = [each.event for each in found], np.arange(len(found)), []
    points = joined([event.point for event in events])
    signature, value, unit = problem.signature(points), points.x[:, -1], problem.size(points.x)[:, -1]
    width, frequency = (np.array([getattr(event, name) for event in events]) for name in ("width", "frequency"))
    kind = np.array(["branching" if event.kind in ("fold", UNEXPLAINED) else event.kind for event in events])
    while left.size:
        first, left = left[0], left[1:]
        kept.append(found[first])
        is_zero = kind[first] == "branching"
        is_multiple = is_zero and abs(np.subtract(*events[first].growing)) > 1
        near = (10 if is_zero else 1) * (width[left] + width[first]) + 1e3 * problem.tolerance
        same = (kind[left] == kind[first]) & (points.tag[left, 0] == points.tag[first, 0])
        same &= np.abs(value[left] - value[first]) <= np.clip(near, 1e-5 * is_multiple, 1e-3) * unit[first]
        same &= ~(np.abs(frequency[left] / frequency[first] - 1) > 1e-4)
        blur = _DEGENERATE if is_multiple else 10 * problem.blur * (events[first].kind == "branching")
        distances = take(signature, [first]).distances(take(signature, left[same]))[0]
        # Only these are met by several paths. Others are two if they differ at all, as mirror images barely may.
        alike = problem.family.alike if events[first].kind in ("branching", "invasion", "border") else 0.0
        same[same] = distances <= near[same] + max(alike, blur)
        left = left[~same]
    return sorted(kept, key=lambda each: (each.event.point.tag[0, 0], each.event.value, *each.event.point.x[0]))


def _rank(event: Event) -> tuple[float, ...]:
    """Of the readings of one point, the first is kept: straight through, and with the most variables at 0."""
    is_zero = event.point.x[0, :-1] == 0
    is_same = event.growing[0] == event.growing[1]
    return event.turns, is_same, event.kind != "fold", -is_zero.sum(), np.nan_to_num(min(event.growing)), event.width
