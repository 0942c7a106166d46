"""Solutions on other branches: beside a branching, and beyond a corner. A wrong guess only finds nothing new."""

import numpy as np

from fracjax.continuation.along import Along
from fracjax.continuation.events import Event
from fracjax.continuation.follower.corrector import in_place, on_planes
from fracjax.continuation.follower.problem import Points, joined, take

AWAY = (3e-2, 3e-3)  # from the branching, in units of the size
_MOST_DIRECTIONS = 24


def from_events(problem: Along, events: list[Event]) -> list[Points]:
    guesses, normals = [], []
    for event in events:
        change = abs(event.growing[1] - event.growing[0])
        if event.kind == "invasion":
            for u, tag, normal in problem.family.invaded(problem.at(event.point)):
                guesses.append(Points.at(np.r_[u, event.value][None], np.r_[event.point.tag[0, 0], tag][None]))
                normals.append(np.r_[normal, 0][None])
        elif event.kind == "branching" or (event.kind == "fold" and change > 1):
            size = problem.size(event.point.x)
            directions = np.concatenate([away * _directions(problem, event.point, change) for away in AWAY])
            guesses.append(Points.at(event.point.x + size * directions, event.point.tag.repeat(len(directions), 0)))
            normals.append(directions / size)
    return [held_off(problem, joined(guesses), np.concatenate(normals))] if guesses else []


def held_off(problem: Along, guesses: Points, normals: np.ndarray) -> Points:
    """The solutions on planes that keep them off the branch which they leave, but for those that are not isolated."""
    points = on_planes(problem, guesses, normals, turns=16, patient=True).points
    value, unit = points.x[:, -1], problem.size(guesses.x)[:, -1]
    moves = np.abs(value - guesses.x[:, -1]) > 100 * problem.tolerance * unit
    return take(points, moves & (problem.low < value) & (value < problem.high))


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
