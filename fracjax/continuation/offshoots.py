"""Solutions on other branches: beside a branching, and beyond a corner. A wrong guess only finds nothing new."""

from typing import NamedTuple

import numpy as np

from fracjax.continuation.along import Along
from fracjax.continuation.events import Event
from fracjax.continuation.follower.corrector import in_place, on_planes
from fracjax.continuation.follower.problem import Points, joined, take

AWAY = (3e-2, 3e-3)  # from the branching, in units of the size
_MOST_DIRECTIONS = 24


def from_events(problem: Along, events: list[Event]) -> list[Points]:
    tries = [_invaded(problem, event) for event in events if event.kind == "invasion"]
    multiple: list[_Guesses] = []
    for event in events:
        change = abs(event.growing[1] - event.growing[0])
        if event.kind == "branching" or (event.kind == "fold" and change > 1):
            directions = _directions(problem, event.point, change)
            # The value moves like the square of the distance, and must move enough but stay in its range.
            distances = AWAY if change > 1 else np.geomspace(*AWAY, 3)
            (multiple if change > 1 else tries).append(
                _beside(problem, event.point, np.concatenate([away * directions for away in distances]))
            )
    found = _further_and_further(problem, tries)
    for each in multiple:
        found += (own := _further_and_further(problem, [each]))
        mixed = _beside(problem, each.centre, _mixes(problem, each.centre, joined(own)))
        found.append(held_off(problem, mixed.points, mixed.normals))
    return found


class _Guesses(NamedTuple):
    centre: Points  # the bifurcation
    points: Points
    normals: np.ndarray


def _further_and_further(problem: Along, tries: list[_Guesses]) -> list[Points]:
    """The sizes are those of the known branches. One that leaves level may need far more before its value moves."""
    found = []
    for wider in (1, 30):
        if not tries:
            break
        moved = [e.points._replace(x=e.centre.x + wider * (e.points.x - e.centre.x)) for e in tries]
        points, is_off = _off(problem, joined(moved), np.concatenate([each.normals for each in tries]))
        found.append(take(points, is_off))
        parts = np.split(is_off, np.cumsum([len(each.x) for each in moved])[:-1])
        tries = [
            e for e, own in zip(tries, parts, strict=True) if not own.any() and (e.points.tag == e.centre.tag).all()
        ]
    return found


def _beside(problem: Along, centre: Points, moves: np.ndarray) -> _Guesses:
    size = problem.size(centre.x)
    return _Guesses(centre, Points.at(centre.x + size * moves, centre.tag.repeat(len(moves), 0)), moves / size)


def _invaded(problem: Along, event: Event) -> _Guesses:
    u, tag, normal = map(np.array, zip(*problem.family.invaded(problem.at(event.point)), strict=True))
    same = np.ones(len(u))
    points = Points.at(np.c_[u, event.value * same], np.c_[event.point.tag[0, 0] * same, tag])
    return _Guesses(event.point, points, np.c_[normal, 0 * same])


def _mixes(problem: Along, centre: Points, found: Points) -> np.ndarray:
    """Where several modes pass 0 at once, the sums and differences of some branches lie near the others."""
    moves = (found.x - centre.x) / problem.size(centre.x)
    if not len(moves):
        return moves
    moves, random = moves / np.sqrt(np.abs(moves[:, -1:])), np.random.default_rng(0)
    one, other = moves[random.integers(len(moves), size=(2, 4 * _MOST_DIRECTIONS))]
    mixes = (one + random.choice([-1, 1], (len(one), 1)) * other) * (np.arange(moves.shape[1]) < moves.shape[1] - 1)
    return AWAY[0] * mixes / np.linalg.norm(mixes, axis=1, keepdims=True)


def has_level_branch(problem: Along, event: Event) -> bool:
    """Whether solutions leave a branching with no change of its value, as in a linear model."""
    guesses = _beside(problem, event.point, AWAY[0] * _directions(problem, event.point, 1))
    points = on_planes(problem, guesses.points, guesses.normals, turns=16, patient=True).points
    return bool((np.abs(points.x[:, -1] - event.value) < 1e-5 * problem.size(event.point.x)[0, -1]).any())


def held_off(problem: Along, guesses: Points, normals: np.ndarray) -> Points:
    """The solutions on planes that keep them off the branch which they leave, but for those that are not isolated."""
    return take(*_off(problem, guesses, normals))


def _off(problem: Along, guesses: Points, normals: np.ndarray) -> tuple[Points, np.ndarray]:
    points = on_planes(problem, guesses, normals, turns=16, patient=True).points
    value, unit = points.x[:, -1], problem.size(guesses.x)[:, -1]
    moves = np.abs(value - guesses.x[:, -1]) > 100 * problem.tolerance * unit
    return points, moves & (problem.low < value) & (value < problem.high)


def _directions(problem: Along, point: Points, change: float) -> np.ndarray:
    """Across the path, within the null space of the Jacobian. Symmetric branches leave along sums of axes."""
    size = problem.size(point.x)[0]
    jacobian = np.nan_to_num(problem.linearised(point.x, point.tag, along_axes=True).jacobian[0]) * size
    count = int(min(max(np.nan_to_num(change), 1), len(size) - 1))
    null, heading = np.linalg.svd(jacobian)[2][-count - 1 :], point.tangent[0] / size
    basis = np.linalg.svd(null - np.outer(null @ heading, heading), full_matrices=False)[2][:count]
    mixes = np.random.default_rng(0).normal(size=(min(6 * count, _MOST_DIRECTIONS), count)) if count > 1 else np.eye(1)
    directions = np.r_[mixes, -mixes] @ basis
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


def beyond_ends(problem: Along, ends: list[Points]) -> list[Points]:
    """At a border a branch may go on, or turn back on the other side of the switch."""
    if not ends:
        return []
    points = joined(ends)
    size, guesses = problem.size(points.x), []
    for ahead in (1e-3, 3e-2):
        for side in (1, -1):
            x = points.x + ahead * points.tangent
            x[:, -1] = points.x[:, -1] + side * 3e-4 * size[:, -1]
            guesses.append(take(Points.at(x, points.tag), (problem.low < x[:, -1]) & (x[:, -1] < problem.high)))
    return [in_place(problem, joined(guesses), 12, patient=True)]
