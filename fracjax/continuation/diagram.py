"""Every branch that some seeds lead to, with its bifurcations."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fracjax.continuation.along import Along
from fracjax.continuation.events import UNEXPLAINED, Event, Reading
from fracjax.continuation.follower.corrector import in_place
from fracjax.continuation.follower.network import Chain, Network, Path, alone
from fracjax.continuation.follower.problem import End, Points, groups, joined, put, take
from fracjax.continuation.follower.survey import Segments, surveyed
from fracjax.continuation.offshoots import beyond_ends, from_events

_ROUNDS = 60  # of following a branch that the last ones led to
_DEGENERATE = 0.1  # where several modes pass 0 at once, rounding may blur the branches as far out as this
_SHORT = 1e-3  # in a segment this short, the cubic is as good as Newton's method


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


class Crossings(NamedTuple):
    """Where branches pass wanted values."""

    branch: np.ndarray
    wanted: np.ndarray  # which value
    points: Points  # NaN where Newton's method failed
    event: np.ndarray  # the number of the bifurcation that is exactly there, or -1


def _rank(event: Event) -> tuple[float, ...]:
    """Of the readings of one point, the first is kept: straight through, and with the most variables at 0."""
    is_zero = event.point.x[0, :-1] == 0
    is_same = event.growing[0] == event.growing[1]
    return event.turns, is_same, event.kind != "fold", -is_zero.sum(), np.nan_to_num(min(event.growing)), event.width


class Diagram:
    def __init__(self, problem: Along, gates: np.ndarray, seeds: Points, spare: Points) -> None:
        """The `seeds` lie on the gates. A `spare` solution that they miss is followed too."""
        self.problem, self.is_cut_short = problem, False
        self._network = Network(problem, [gates], problem.family.same)
        self._readings: dict[Chain, Reading] = {}
        self._lone: list[Reading] = []
        seeds, waiting = take(seeds, seeds.found), spare
        if problem.low[0] < problem.high[0]:
            for _ in range(_ROUNDS):
                self._network.add(seeds, np.zeros(len(seeds.x), int))
                waiting = self._unknown(joined([seeds, waiting, *self._read_new_paths()]))
                seeds, waiting = self._next_seeds(waiting, seeds)
                if not len(seeds.x):
                    break
            self.is_cut_short = bool(len(seeds.x))
        else:
            self._keep_alone(seeds)
        self._gather()
        self._list_borders()

    def _read_new_paths(self) -> list[Points]:
        """Gives the solutions that lie beside their branchings and beyond their ends."""
        paths = self._network.paths()
        new = [chain for chain in paths if chain not in self._readings]
        self._readings = {chain: reading for chain, reading in self._readings.items() if chain in paths}
        self._readings |= zip(new, self._read([paths[chain] for chain in new]), strict=True)
        self._gather()
        readings = [self._readings[chain] for chain in new]
        stalled = [
            end.point for end in self.ends if end.why == End.STALLED and self.branches[end.branch].reading in readings
        ]
        events = [event for reading in readings for event in reading.events]
        return [*from_events(self.problem, events), *beyond_ends(self.problem, stalled)]

    def _read(self, paths: list[Path]) -> list[Reading]:
        return [Reading(self.problem, path) for path in surveyed(self.problem, paths)]

    def _next_seeds(self, unknown: Points, tried: Points) -> tuple[Points, Points]:
        """Those at one value of each line, and the rest. One that was tried and is still unknown stands alone."""
        is_tried = (unknown.x[:, None, -1] == tried.x[:, -1]) & (unknown.tag[:, None, 0] == tried.tag[:, 0])
        self._keep_alone(take(unknown, is_tried.any(axis=1)))
        unknown, is_next = take(unknown, ~is_tried.any(axis=1)), np.zeros(np.count_nonzero(~is_tried.any(axis=1)), bool)
        for rows in groups(unknown.tag[:, 0]):
            value = unknown.x[rows, -1]
            is_next[rows] = value == value[np.argsort(value)[len(value) // 2]]
        return take(unknown, is_next), take(unknown, ~is_next)

    def _keep_alone(self, points: Points) -> None:
        for rows in groups(points.tag[:, 0], points.x[:, -1]):
            rows = rows[self.problem.signature(take(points, rows)).distinct(self.problem.family.same)]
            self._lone += self._read([alone(take(points, [row])) for row in rows])

    def _unknown(self, points: Points) -> Points:
        """Those that lie on no branch."""
        points = take(points, points.found & (points.end == End.NONE))
        if not len(points.x):
            return points
        places, place = np.unique(np.c_[points.tag[:, 0], points.x[:, -1]], axis=0, return_inverse=True)
        crossings, is_known = self.crossings(*places.T), np.zeros(len(place), bool)
        if len(crossings.wanted):
            own, known = self.problem.signature(points), self.problem.signature(crossings.points)
            for rows in groups(place):
                there = crossings.wanted == place[rows[0]]
                within = np.where(crossings.event[there] < 0, 0, _SHORT).clip(self.problem.family.alike)
                is_known[rows] = (take(own, rows).distances(take(known, there)) < within).any(axis=1)
        return take(points, ~is_known)

    def _gather(self) -> None:
        """The branches, their loose ends, and each event once."""
        self.branches: list[Branch] = []
        self.ends: list[Loose] = []
        found = []
        for reading in [*self._readings.values(), *self._lone]:
            number = np.searchsorted(reading.turns, np.arange(len(reading.is_inside)), "right")
            if reading.ends[0] == End.NONE and len(reading.turns) % 2 == 0:  # a loop's last piece runs on as its first
                number[number == len(reading.turns)] = 0
            first, inside = len(self.branches), np.flatnonzero(reading.is_inside)
            if not inside.size:
                continue
            pieces = [inside[rows] for rows in groups(number[inside])]
            self.branches += [
                Branch(reading, np.roll(rows, -np.argmax(np.diff(rows, prepend=-1) > 1))) for rows in pieces
            ]
            branch = first + np.searchsorted(np.unique(number[inside]), number).clip(0, len(pieces) - 1)
            found += [Found(event, int(branch[event.segment])) for event in reading.events]
            for why, row, side in zip(reading.ends, (0, -1), (-1, 1), strict=True):
                if why not in (End.NONE, End.EDGE):
                    point = take(reading.points, [row])
                    self.ends.append(
                        Loose(why, point._replace(tangent=side * point.tangent), int(branch[row]), row % len(branch))
                    )
        self.found = self._distinct(found)

    def _list_borders(self) -> None:
        """A branch that stalls where the equations jump has ended on a switch or a threshold."""
        stalled = [end for end in self.ends if end.why == End.STALLED and self.problem.family.is_piecewise]
        if not stalled:
            return
        points, problem = joined([end.point for end in stalled]), self.problem
        sides = [points._replace(x=points.x + ahead * points.tangent) for ahead in (-3e-5, -1e-5, 1e-5)]
        far, near, beyond = (problem.linearised(each.x, each.tag, along_axes=False) for each in sides)

        def jumps(values: list[np.ndarray], floor: np.ndarray | float) -> np.ndarray:
            first, second = (np.abs(b - a).reshape(len(a), -1).max(axis=1) for a, b in pairwise(values))
            return second > 30 * first + floor

        is_border = jumps([far.residual, near.residual, beyond.residual], 1e3 * problem.tolerance)
        is_border |= jumps(
            [far.jacobian, near.jacobian, beyond.jacobian], 1e-3 * np.abs(near.jacobian).max(axis=(1, 2))
        )
        here, there = problem.modes(sides[1]), problem.modes(sides[2])
        is_border |= np.abs(here.piece - there.piece) > 0
        borders = [(end, growing) for end, growing, ok in zip(stalled, here.growing, is_border, strict=True) if ok]
        events = [
            Found(Event("border", end.point, np.nan, (growing, np.nan), True, 1e-5, end.segment), end.branch)
            for end, growing in borders
        ]
        self.found = self._distinct([*self.found, *events])
        self.ends = [end for end in self.ends if not any(end is border for border, _ in borders)]

    @property
    def stranded(self) -> list[Points]:
        """Solutions inside the range from which no step could be taken."""
        points = [take(reading.points, [0]) for reading in self._lone]
        return [
            each
            for each in points
            if self.problem.low[0] < each.x[0, -1] < self.problem.high[0]
            and not self.is_explained(Loose(End.STALLED, each, -1))
        ]

    def is_explained(self, end: Loose) -> bool:
        """Whether a loose end lies at a bifurcation that another branch has listed."""
        line, value, unit = end.point.tag[0, 0], end.point.x[0, -1], self.problem.size(end.point.x)[0, -1]
        level = [
            e
            for e, _ in self.found
            if e.point.tag[0, 0] == line and abs(e.value - value) < (2e-3 if e.kind == "border" else 1e-4) * unit
        ]
        if not level or end.why == End.STILL:
            return any(event.kind in ("invasion", "branching") for event in level)
        there = self.problem.signature(joined([event.point for event in level]))
        return bool(self.problem.signature(end.point).distances(there).min() < _DEGENERATE)

    def _distinct(self, found: list[Found]) -> list[Found]:
        """Several branches meet at a branching. The one that runs straight through it knows its place best."""
        if not found:
            return found
        found = sorted(found, key=lambda each: _rank(each.event))
        events, kept = [each.event for each in found], []
        points = joined([event.point for event in events])
        signature, unit = self.problem.signature(points), self.problem.size(points.x)[:, -1]
        width, frequency = (np.array([getattr(event, name) for event in events]) for name in ("width", "frequency"))
        kind = np.array(["branching" if event.kind in ("fold", UNEXPLAINED) else event.kind for event in events])
        left = np.argsort([event.kind == UNEXPLAINED for event in events], kind="stable")
        while left.size:
            first = left[0]
            kept.append(found[first])
            near = (10 if kind[first] == "branching" else 1) * (
                width[left] + width[first]
            ) + 1e3 * self.problem.tolerance
            same = (kind[left] == kind[first]) & (points.tag[left, 0] == points.tag[first, 0])
            same &= (
                np.abs(points.x[left, -1] - points.x[first, -1])
                <= np.clip(near, 1e-5 * (abs(np.subtract(*events[first].growing)) > 1), 1e-3) * unit[first]
            )
            same &= ~(np.abs(frequency[left] / frequency[first] - 1) > 1e-4)
            within = near[same] + max(
                self.problem.family.alike, 10 * self.problem.blur * (events[first].kind == "branching")
            )
            if kind[first] == "branching" and abs(np.subtract(*events[first].growing)) > 1:
                within = np.maximum(within, _DEGENERATE)
            same[same] = take(signature, [first]).distances(take(signature, left[same]))[0] <= within
            left = left[1:][~same[1:]]
        return sorted(kept, key=lambda each: (each.event.point.tag[0, 0], each.event.value, *each.event.point.x[0]))

    def crossings(self, line: np.ndarray, value: np.ndarray) -> Crossings:
        """The solution of each branch at each of these places that it reaches."""
        parts = [self._guesses(number, line, value) for number in range(len(self.branches))]
        if not parts:
            none = np.zeros(0, int)
            return Crossings(none, none, Points.at(np.zeros((0, 1)), np.zeros((0, 1))), none)
        crossings, length = joined([each for each, _ in parts]), np.concatenate([each for _, each in parts])
        rows = np.flatnonzero(crossings.event < 0)
        guesses = take(crossings.points, rows)
        points = in_place(self.problem, guesses, 12)
        off = np.abs((points.x - guesses.x) / self.problem.size(guesses.x)).max(axis=1)
        is_at_end = np.isin(guesses.x[:, -1], [self.problem.low, self.problem.high]) & points.found
        is_better = (length[rows] > _SHORT) | (off < length[rows]) | (is_at_end & (off > _SHORT))
        put(crossings.points, rows[is_better], take(points, is_better))
        return crossings

    def _guesses(self, number: int, line: np.ndarray, value: np.ndarray) -> tuple[Crossings, np.ndarray]:
        """By the cubics, with the lengths of their segments."""
        branch, problem = self.branches[number], self.problem
        segments, (low, high) = branch.segments, branch.span
        slack = 10 * problem.tolerance * problem.family.axes.size(value[:, None])[:, problem.axis]
        reach = [
            (100 if edge - end < 100 * slack.max() else 1) * slack
            for edge, end in ((low, *problem.low), (*problem.high, high))
        ]
        wanted = np.flatnonzero((line == branch.line) & (low - reach[0] <= value) & (value <= high + reach[1]))
        target, (start, stop) = value[wanted], (each.points.x[:, -1] for each in segments[:2])
        order = np.argsort(np.minimum(start, stop), kind="stable")
        rows = order[np.maximum(np.searchsorted(np.minimum(start, stop)[order], target, "right") - 1, 0)]
        share = np.nan_to_num((target - start[rows]) / (stop - start)[rows]).clip(0, 1)
        for _ in range(3 if wanted.size else 0):
            missed = target - segments.between(rows, share, problem).x[:, -1]
            share = (share + np.nan_to_num(missed / (stop - start)[rows])).clip(0, 1)
        points, event = segments.between(rows, share, problem), np.full(len(wanted), -1)
        for index, (each, _) in enumerate(self.found):
            if each.point.tag[0, 0] == branch.line and each.kind not in ("border", UNEXPLAINED):
                level = np.flatnonzero(np.abs(target - each.value) < slack[wanted] / 10)
                off = np.abs((points.x[level] - each.point.x) / problem.size(each.point.x)).max(axis=1)
                there = level[(off < _SHORT) & (points.tag[level] == each.point.tag).all(axis=1)]
                points.x[there], event[there] = each.point.x, index
        points.x[:, -1] = target
        return Crossings(np.full(len(wanted), number), wanted, points, event), segments.length[rows]
