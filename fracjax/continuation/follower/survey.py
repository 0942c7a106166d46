"""Dividing the segments of paths, until they are short enough to draw and each special point lies in a tiny one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fracjax.continuation.follower.corrector import across
from fracjax.continuation.follower.network import Path
from fracjax.continuation.follower.problem import End, Points, Problem, Tests, groups, joined, take

SHORTEST = 1e-6
_LONGEST = 0.08
_ROUNDS = 24
_MOST_SUSPECTS = 2000  # segments of one path


class Stop(NamedTuple):
    """One end of each segment."""

    points: Points
    tests: Tests


class Segments(NamedTuple):
    left: Stop
    right: Stop
    path: np.ndarray
    length: np.ndarray
    is_weld: np.ndarray
    is_final: np.ndarray  # no point could be put inside it

    def between(self, rows: np.ndarray, share: np.ndarray, problem: Problem) -> Points:
        """Hermite's cubic, at a share of each of these segments."""
        left, right, share = take(self.left.points, rows), take(self.right.points, rows), share[:, None]
        size = problem.size((left.x + right.x) / 2)
        chord, length = right.x - left.x, self.length[rows, None]
        slopes = (
            length * each.tangent / np.linalg.norm(each.tangent / size, axis=1)[:, None] for each in (left, right)
        )
        first, last = (np.nan_to_num(slope - chord) for slope in slopes)
        x = left.x + share * chord + share * (1 - share) * ((1 - share) * first - share * last)
        tangent = chord + (1 - share) * (1 - 3 * share) * first + share * (3 * share - 2) * last
        tangent /= np.linalg.norm(tangent / size, axis=1, keepdims=True)
        is_flat = self.is_weld[rows, None] | (length == 0)
        nearer = np.where(share > 0.5, right.x, left.x), np.where(share > 0.5, right.tangent, left.tangent)
        return left._replace(x=np.where(is_flat, nearer[0], x), tangent=np.where(is_flat, nearer[1], tangent))

    def changes(self) -> np.ndarray:
        """(n,) where a label changes or a vector reverses."""
        left, right = self.left.tests, self.right.tests
        return (np.abs(left.label - right.label) > 0).any(axis=1) | reverses(left.vector, right.vector).any(axis=1)

    def passes(self) -> np.ndarray:
        """(n, margins) where one is clearly on either side of 0 at the two ends."""
        left, right = self.left.tests, self.right.tests
        return (left.margin * right.margin < 0) & (left.gap > 0) & (right.gap > 0)

    def dips(self) -> np.ndarray:
        """(n,) the segments beside a least margin that may hide a 0. Two changes there would cancel."""
        before, after, length = self.left.tests.gap, self.right.tests.gap, self.length[:, None] + 1e-300
        fall, same = (before - after) / length, (np.diff(self.path) == 0)[:, None]
        # A convex margin stays above the line that continues either segment.
        depth = np.maximum(fall[:-1] * length[1:], -fall[1:] * length[:-1])
        is_plain = self.passes() & self.changes()[:, None]
        is_least = same & (fall[:-1] >= 0) & (fall[1:] <= 0) & ~is_plain[:-1] & ~is_plain[1:]
        inner = (is_least & (after[:-1] < 2 * depth)).any(axis=1)
        first = np.r_[True, ~same[:, 0]] & (before < 2 * (after - before)).any(axis=1)
        last = np.r_[~same[:, 0], True] & (after < 2 * (before - after)).any(axis=1)
        return np.r_[inner, False] | np.r_[False, inner] | first | last


def reverses(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    return (before * after).sum(axis=-1) < 0


class Surveyed(NamedTuple):
    segments: Segments
    ends: tuple[End, End]


def surveyed(problem: Problem, paths: Sequence[Path]) -> list[Surveyed]:
    if not paths:
        return []
    left, right = joined([path.left for path in paths]), joined([path.right for path in paths])
    is_weld = np.concatenate([path.is_weld for path in paths])
    number = np.repeat(np.arange(len(paths)), [len(path.is_weld) for path in paths])
    tests = problem.tests(joined([left, right]))
    stops = Stop(left, take(tests, slice(len(number)))), Stop(right, take(tests, slice(len(number), None)))
    segments = _segments(problem, *stops, number, is_weld)
    for _ in range(_ROUNDS):
        pieces = _pieces(problem, segments)
        if (pieces == 1).all():
            break
        segments = _divided(problem, segments, pieces)
    return [Surveyed(take(segments, rows), path.ends) for rows, path in zip(groups(segments.path), paths, strict=True)]


def _segments(problem: Problem, left: Stop, right: Stop, path: np.ndarray, is_weld: np.ndarray) -> Segments:
    chord = (right.points.x - left.points.x) / problem.size((left.points.x + right.points.x) / 2)
    length = np.where(is_weld, np.minimum(np.linalg.norm(chord, axis=1), SHORTEST), np.linalg.norm(chord, axis=1))
    return Segments(left, right, path, length, is_weld, is_weld | (length == 0))


def _pieces(problem: Problem, segments: Segments) -> np.ndarray:
    """How many to cut each into. A call costs as much as many small points, so a cut is more than a halving."""
    left, right, axes = segments.left.points.x, segments.right.points.x, len(problem.low)
    along = (np.abs(right - left) / problem.size(left))[:, -axes:].max(axis=1)
    pieces = np.ceil(np.maximum(along / problem.spacing, segments.length / _LONGEST) * 0.9)
    # A margin that leaves 0 like a square root cannot be interpolated, so its bracket must be shorter still.
    leaves = segments.changes() & ((segments.left.tests.gap == 0) != (segments.right.tests.gap == 0)).any(axis=1)
    suspect = (segments.changes() | segments.dips()) & (segments.length > SHORTEST * np.where(leaves, 0.01, 1))
    suspect &= np.bincount(segments.path, suspect)[segments.path] < _MOST_SUSPECTS
    pieces = np.maximum(pieces, np.where(suspect, 8 if left.shape[1] < 12 else 3, 1))
    return np.where(segments.is_final, 1, pieces).astype(int)


def _aimed(segments: Segments, owner: np.ndarray, share: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """Where a margin passes 0, the two cuts nearest the secant's zero are moved close to it."""
    before, after, passes = segments.left.tests.margin, segments.right.tests.margin, segments.passes()
    rows = np.flatnonzero(passes.any(axis=1) & segments.changes() & (pieces > 2) & (segments.length < _LONGEST))
    column, length = passes[rows].argmax(axis=1) if rows.size else rows, segments.length[rows]
    zero = before[rows, column] / (before[rows, column] - after[rows, column])
    first = np.searchsorted(owner, rows) + np.clip((zero * pieces[rows]).astype(int) - 1, 0, pieces[rows] - 3)
    half, share = np.clip(2 * length, 0.45 * SHORTEST / length, None).clip(None, 0.25 / pieces[rows]), share.copy()
    share[first], share[first + 1] = np.maximum(zero - half, zero / 2), np.minimum(zero + half, (1 + zero) / 2)
    return share[np.lexsort((share, owner))]


def _divided(problem: Problem, segments: Segments, pieces: np.ndarray) -> Segments:
    """A point that is far from where it should be belongs to another curve, and is left out."""
    owner = np.repeat(np.arange(len(pieces)), pieces - 1)
    share = (np.arange(len(owner)) - np.searchsorted(owner, owner) + 1) / pieces[owner]
    share = _aimed(segments, owner, share, pieces)
    guesses = segments.between(owner, share, problem)
    points, size = across(problem, guesses).points, problem.size(guesses.x)
    off = np.linalg.norm((points.x - guesses.x) / size, axis=1)
    kept = (off < 0.04 * segments.length[owner]) & ((points.tangent * guesses.tangent / size**2).sum(axis=1) > 0.95)
    owner, points, count = owner[kept], take(points, kept), len(pieces)
    is_final = segments.is_final | ((pieces > 1) & (np.bincount(owner, minlength=count) == 0))
    if not owner.size:
        return segments._replace(is_final=is_final)
    new, each = Stop(points, problem.tests(points)), np.arange(count)
    left = take(joined([segments.left, new]), np.argsort(np.r_[each, owner], kind="stable"))
    right = take(joined([new, segments.right]), np.argsort(np.r_[owner, each], kind="stable"))
    parent = np.sort(np.r_[each, owner])
    return _segments(problem, left, right, segments.path[parent], segments.is_weld[parent])._replace(
        is_final=is_final[parent]
    )
