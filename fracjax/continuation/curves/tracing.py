"""From the bifurcations on some lines across a box, to the curves through them and their special points."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from fracjax.continuation.curves.rank_loss import CODIMENSION_TWO, Condition, RankLoss
from fracjax.continuation.diagram import Diagram
from fracjax.continuation.family import Family
from fracjax.continuation.follower.corrector import on_planes
from fracjax.continuation.follower.network import Network
from fracjax.continuation.follower.problem import End, Points, joined, put, take
from fracjax.continuation.follower.survey import Segments, Surveyed, reverses, surveyed

KINDS = ("fold", "hopf", "branching", "invasion", "flip", "torus")
_DRAWN = 1e-3  # the shortest step of a curve


class Seeds(NamedTuple):
    points: Points
    axes: np.ndarray  # on whose gate each lies


class Traced(NamedTuple):
    problem: RankLoss
    points: Points  # in order
    special: list[tuple[str, Points]]
    loose: list[Points]  # ends inside the box, with tangents that lead on


def seeds_of(family: Family, diagrams: list[Diagram]) -> tuple[dict[Condition, Seeds], list[np.ndarray]]:
    """By their conditions; and the values of those that meet none. A repeated mode may lose less rank."""
    waiting = defaultdict(list)
    for diagram in diagrams:
        for event, _ in diagram.found:
            if event.kind in KINDS and np.isfinite(event.growing).all():
                at, condition = diagram.problem.at(event.point), Condition(event.kind, 1)
                corank = max(1, int(abs(event.growing[1] - event.growing[0])) // (1 + condition.has_frequency))
                x, tag = np.r_[at.u[0], condition.unknown(event.frequency), at.values[0]], np.r_[0, at.tag[0]]
                seed = Seeds(Points.at(x[None], tag[None]), np.array([1 - diagram.problem.axis]))
                waiting[Condition(event.kind, min(corank, at.u.shape[1]))].append(seed)
    seeds, failed = {}, []
    while waiting:
        condition = max(waiting, key=lambda each: each.corank)
        guesses = joined(waiting.pop(condition))
        points = corrected(RankLoss(family, condition), guesses)
        is_near = points.found & (
            np.abs(points.x - guesses.points.x) < 1e-2 * RankLoss(family, condition).size(points.x)
        ).all(axis=1)
        if is_near.any():
            seeds[condition] = take(Seeds(points, guesses.axes), is_near)
        if condition.corank == 1:
            failed += list(guesses.points.x[~is_near, -2:])
        elif not is_near.all():
            waiting[Condition(condition.kind, condition.corank - 1)].append(take(guesses, ~is_near))
    return seeds, failed


def corrected(problem: RankLoss, seeds: Seeds) -> Points:
    """On their gates."""
    points = on_planes(problem, seeds.points, np.eye(seeds.points.x.shape[1])[seeds.axes - 2], turns=12).points
    at = np.arange(len(seeds.axes)), seeds.axes - 2
    points.x[at] = seeds.points.x[at]
    return points


def traced(problem: RankLoss, seeds: Seeds, gates: list[np.ndarray]) -> list[Traced]:
    network = Network(problem, gates, problem.family.alike)
    network.add(*seeds)
    paths = surveyed(problem, list(network.paths().values()))
    return [curve for path in paths if (curve := _read(problem, path))]


def _read(problem: RankLoss, path: Surveyed) -> Traced | None:
    whole = path.segments
    inside = whole.left.tests.label[:, 0] + whole.right.tests.label[:, 0] == 0
    if not inside.any():
        return None
    segments = take(whole, inside)
    points = joined([segments.left.points, take(segments.right.points, [-1])])
    loose = [
        take(points._replace(tangent=side * points.tangent), [row])
        for end, row, side in zip(path.ends, (0, -1), (-1, 1), strict=True)
        if end not in (End.NONE, End.EDGE, End.OUTSIDE)
    ]
    is_drawn = np.r_[True, np.diff(np.r_[0, np.cumsum(segments.length)] // _DRAWN) > 0]
    is_drawn[-1], special = True, []
    for kind, row, point in _special(problem, segments):
        if any((np.abs(point.x - end.x) < 1e-5 * problem.size(end.x))[0, -2:].all() for end in loose):
            continue  # the values have stopped, and only rounding turns them
        special.append((kind, point))
        if 0 < row < len(is_drawn) - 2:
            put(points, [row], point)
            is_drawn[row] = True
    return Traced(problem, take(points, is_drawn), special, loose)


def _special(problem: RankLoss, segments: Segments) -> list[tuple[str, int, Points]]:
    """Each with its segment. Its vector must pass through 0, and not merely jump."""
    before, after, found = segments.left.tests.vector, segments.right.tests.vector, []
    sizes = np.linalg.norm(before, axis=2), np.linalg.norm(after, axis=2)
    for row, which in np.argwhere(reverses(before, after)).tolist():
        first, last = sizes[0][row, which], sizes[1][row, which]
        if max(first, last) < 1e-2 * sizes[0][:, which].max():
            point = segments.between(np.array([row]), np.array([first / (first + last)]), problem)
            found.append((CODIMENSION_TWO[which], row, point))
    for row, share, size in ((0, 0.0, sizes[0][0]), (len(before) - 1, 1.0, sizes[1][-1])):  # on the box's edge
        point = segments.between(np.array([row]), np.array([share]), problem)
        values = point.x[0, -2:]
        if (np.minimum(values - problem.low, problem.high - values) < 1e-8 * (problem.high - problem.low)).any():
            found += [(CODIMENSION_TWO[k], row, point) for k in np.flatnonzero(size < 1e-7 * sizes[0].max(axis=0))]
    return found


def ends_naturally(curve: Traced, end: Points) -> bool:
    """Where its frequency has all but gone, or its values have stopped while a state or a time runs away."""
    heading = (end.tangent / curve.problem.size(end.x))[0]
    if curve.problem.condition.has_frequency and np.abs(curve.points.x[:, -3] - end.x[0, -3]).max() > 6:
        return True
    return bool(np.abs(heading[-2:]).max() < 2e-3)
