"""Step control: following each curve from its start to the first gate that it meets."""

from typing import NamedTuple

import numpy as np

from fracjax.continuation.follower.corrector import Corrected, on_planes
from fracjax.continuation.follower.problem import End, Points, Problem, groups, joined, put, take
from fracjax.stability.matrices import eigenvalues, solved

LONGEST_STEP = 0.4
_STRAIGHT, _BENT = 0.99, 0.94  # cosines of the turn in a step: after one the step grows, and the other is refused
_MOST_STEPS = 600
_STILL_FOR = 2.0  # the length over which the axes must stand still, for a path to end
_PENCILS_UP_TO = 40  # unknowns


class Arc(NamedTuple):
    points: Points  # the last one has the End
    axis: int  # of the gate that it reached, or -1


def followed(problem: Problem, starts: Points, cells: np.ndarray, longest: float) -> list[Arc]:
    """Along each start's tangent, until it leaves its cell (n, axes, 2) or ends."""
    count, axes = len(starts.x), cells.shape[1]
    now = on_planes(problem, starts, starts.tangent / problem.size(starts.x) ** 2)
    now, ends = now._replace(points=Points(*map(np.copy, starts))), np.where(now.points.found, starts.end, End.STALLED)
    trail, gate = [(np.arange(count), starts)], np.full(count, -1)
    step, was_easy = np.full(count, longest / 2), np.ones(count, bool)
    bend = np.zeros(starts.x.shape)  # the change of the tangent with length
    rested_at, rested_for = starts.x[:, -axes:].copy(), np.zeros(count)
    rows = np.flatnonzero(ends == End.NONE)
    for _ in range(_MOST_STEPS):
        if not rows.size:
            break
        old = take(now, rows)
        guesses, normals, length, axis = _predicted(problem, old, bend[rows], step[rows], cells[rows])
        new = on_planes(problem, guesses, normals)
        if not new.jacobian.size:
            new = new._replace(jacobian=old.jacobian)
        taken, cosine = _judged(problem, old, new, cells[rows])
        grows = taken & was_easy[rows] & (cosine > _STRAIGHT)
        bend[rows[~taken & ~was_easy[rows]]] = 0  # after two refusals it may itself be at fault
        step[rows], was_easy[rows] = np.minimum(length * np.where(taken, 1 + grows, 0.5), longest), taken
        moved, new = rows[taken], take(new, taken)
        units = problem.size(new.points.x)
        turn = new.points.tangent / units - _unit(old.points.tangent[taken] / units)
        bend[moved] = units * turn / np.maximum(length[taken], 1e-4)[:, None]
        put(now.points, moved, new.points)
        now.jacobian[moved], now.leeway[moved], gate[moved] = new.jacobian, new.leeway, axis[taken]
        trail.append((moved, new.points))
        shift = np.abs(new.points.x[:, -axes:] - rested_at[moved]) / units[:, -axes:]
        stirs = shift.max(axis=1) > 30 * problem.tolerance
        rested_at[moved[stirs]] = new.points.x[stirs, -axes:]
        rested_for[moved] = np.where(stirs, 0, rested_for[moved] + length[taken])
        ends[moved] = np.where(rested_for[moved] > _STILL_FOR, End.STILL, new.points.end)
        ends[rows[~taken & (step[rows] < 10 * problem.tolerance)]] = End.STALLED
        rows = rows[(ends[rows] == End.NONE) & (gate[rows] < 0)]
    ends[rows] = End.TANGLED
    owners, points = np.concatenate([each for each, _ in trail]), joined([each for _, each in trail])
    arcs = [take(points, each) for each in groups(owners)]
    arcs = [_trimmed(problem, arc) if end == End.STALLED else arc for arc, end in zip(arcs, ends, strict=True)]
    for arc, end in zip(arcs, ends, strict=True):
        arc.end[-1] = end
    return [Arc(arc, -1 if end else int(axis)) for arc, end, axis in zip(arcs, ends, gate, strict=True)]


def _trimmed(problem: Problem, arc: Points) -> Points:
    """Without any last points whose tangents were bent by differences that reached across the obstacle."""
    size = problem.size(arc.x)
    is_near = np.linalg.norm((arc.x - arc.x[-1]) / size, axis=1) < 1e-5
    clear = np.flatnonzero(~is_near)[-1] if not is_near.all() else 0
    heading = arc.tangent / size
    is_bent = (np.abs(heading - heading[clear]) > 0.2 * np.abs(heading[clear]) + 1e-3).any(axis=1)
    is_bent &= np.arange(len(size)) > clear
    return take(arc, slice(is_bent.argmax() or None))


def _predicted(
    problem: Problem, old: Corrected, bend: np.ndarray, step: np.ndarray, cells: np.ndarray
) -> tuple[Points, np.ndarray, np.ndarray, np.ndarray]:
    """The guess, its plane's normal, the step's length, and the axis of any gate that cuts the step short."""
    (x, _, tangent, _), axes, each = old.points, cells.shape[1], np.arange(len(step))
    size = problem.size(x)
    step = np.minimum(step, 0.7 * old.leeway / np.abs(tangent / size)[:, :-axes].max(axis=1))
    heading = tangent[:, -axes:]
    ahead = np.where(heading > 0, cells[..., 1], cells[..., 0])
    to_gate = np.where(np.abs(heading) > 1e-7 * size[:, -axes:], np.abs((ahead - x[:, -axes:]) / heading), np.inf)
    axis = to_gate.argmin(axis=1)
    lands, length = to_gate[each, axis] <= step, np.minimum(to_gate[each, axis], step)
    guess, normal = x + length[:, None] * tangent, np.where(lands[:, None], 0.0, tangent / size**2)
    at = each[lands], axis[lands]
    guess[at[0], at[1] - axes], normal[at[0], at[1] - axes] = ahead[at], np.sign(heading[at])
    across = bend - tangent * ((bend * normal).sum(axis=1) / (tangent * normal).sum(axis=1))[:, None]
    guess += length[:, None] ** 2 / 2 * across  # within the plane
    return old.points._replace(x=guess), normal, length, np.where(lands, axis, -1)


def _judged(problem: Problem, old: Corrected, new: Corrected, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which steps have stayed on their curves, and the cosine of each one's turn."""
    axes, size = cells.shape[1], problem.size((old.points.x + new.points.x) / 2)
    chord, (first, last) = (
        (new.points.x - old.points.x) / size,
        (_unit(each.points.tangent / size) for each in (old, new)),
    )
    length, cosine = np.linalg.norm(chord, axis=1), (first * last).sum(axis=1)
    # Each coordinate must obey the trapezoid rule by its own measure, so that a jump shows in one that moves little.
    defect = np.abs(chord - length[:, None] * (first + last) / 2)
    allowed = length[:, None] * (0.05 * np.maximum(np.abs(first), np.abs(last)) + 5e-4) + 10 * problem.tolerance
    taken, slack = (cosine > _BENT) & (defect <= allowed).all(axis=1), 1e-9 * size[:, -axes:]
    values = new.points.x[:, -axes:]
    taken &= ((cells[..., 0] - slack <= values) & (values <= cells[..., 1] + slack)).all(axis=1)
    long = np.flatnonzero(taken & (length > problem.blur))
    if axes == 1 and long.size:
        before, after = (each.jacobian[long] * size[long, None] for each in (old, new))
        taken[long] = ~_singular_between(before, after, first[long] + last[long])
    return taken, cosine


def _singular_between(old: np.ndarray, new: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Where a step has passed a crossing of curves, or has jumped between two that only come close.

    The bordered Jacobian is singular on the way if the pencil of its two values has a negative eigenvalue. Unlike
    the sign of a determinant, that shows a double crossing too.
    """
    weight = np.maximum(np.abs(old), np.abs(new)).max(axis=2, keepdims=True) + 1e-300
    pencil = solved(*(np.concatenate([each / weight, direction[:, None]], axis=1) for each in (old, new)))
    if pencil.shape[1] > _PENCILS_UP_TO:
        return np.linalg.slogdet(np.nan_to_num(pencil))[0] < 0
    values = eigenvalues(pencil)
    return (np.abs(values.imag) < -values.real).any(axis=1)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
