"""The solutions that branches have at given values of the axis."""

from typing import NamedTuple

import numpy as np

from fracjax.continuation.along import Along
from fracjax.continuation.events import UNEXPLAINED
from fracjax.continuation.follower.corrector import in_place
from fracjax.continuation.follower.problem import Points, joined, put, take
from fracjax.continuation.listing import Branch, Found

SHORT = 1e-3  # in a segment this short, the cubic is as good as Newton's method


class Crossings(NamedTuple):
    """Where branches pass wanted values."""

    branch: np.ndarray
    wanted: np.ndarray  # which value
    points: Points  # NaN where Newton's method failed
    event: np.ndarray  # the number of the bifurcation that is exactly there, or -1


def crossings_of(
    problem: Along, branches: list[Branch], found: list[Found], line: np.ndarray, value: np.ndarray
) -> Crossings:
    """The solution of each branch at each of these places that it reaches."""
    parts = [_guesses(problem, number, branch, found, line, value) for number, branch in enumerate(branches)]
    if not parts:
        none = np.zeros(0, int)
        return Crossings(none, none, Points.at(np.zeros((0, 1)), np.zeros((0, 1))), none)
    crossings, length = joined([each for each, _ in parts]), np.concatenate([each for _, each in parts])
    rows = np.flatnonzero(crossings.event < 0)
    guesses = take(crossings.points, rows)
    points = in_place(problem, guesses, 12)
    off = np.abs((points.x - guesses.x) / problem.size(guesses.x)).max(axis=1)
    is_at_end = np.isin(guesses.x[:, -1], [problem.low, problem.high]) & points.found
    is_better = (length[rows] > SHORT) | (off < length[rows]) | (is_at_end & (off > SHORT))
    put(crossings.points, rows[is_better], take(points, is_better))
    return crossings


def _guesses(
    problem: Along, number: int, branch: Branch, found: list[Found], line: np.ndarray, value: np.ndarray
) -> tuple[Crossings, np.ndarray]:
    """By the cubics, with the lengths of their segments."""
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
    for index, (each, _) in enumerate(found):
        if each.point.tag[0, 0] == branch.line and each.kind not in ("border", UNEXPLAINED):
            level = np.flatnonzero(np.abs(target - each.value) < slack[wanted] / 10)
            off = np.abs((points.x[level] - each.point.x) / problem.size(each.point.x)).max(axis=1)
            there = level[(off < SHORT) & (points.tag[level] == each.point.tag).all(axis=1)]
            points.x[there], event[there] = each.point.x, index
    points.x[:, -1] = target
    return Crossings(np.full(len(wanted), number), wanted, points, event), segments.length[rows]
