"""Newton's method, from many guesses at once."""

from typing import NamedTuple

import numpy as np

from fracjax.continuation.follower.problem import Points, Problem, joined, take
from fracjax.stability.matrices import solved

_ROUNDING = 1e-13  # an unknown this near 0 is 0, so that a path on a face stays on it


class Corrected(NamedTuple):
    points: Points  # NaN where the method failed
    jacobian: np.ndarray  # (n, equations, m)
    leeway: np.ndarray


def on_planes(
    problem: Problem, guesses: Points, normals: np.ndarray, turns: int = 7, *, patient: bool = False
) -> Corrected:
    """The solution on the plane through each guess. Its tangent points to the side that the normal does."""
    return _newton(problem, guesses, normals, turns, patient)


def across(problem: Problem, guesses: Points) -> Corrected:
    """On the planes across the guesses' tangents."""
    return on_planes(problem, guesses, guesses.tangent / problem.size(guesses.x) ** 2)


def in_place(problem: Problem, guesses: Points, turns: int = 7, *, patient: bool = False) -> Points:
    """With the axes held, and the tangents kept. A `patient` search may wander, in steps of bounded length.

    Of such searches that meet, only the first gives a solution.
    """
    return _newton(problem, guesses, None, turns, patient).points


def anywhere(problem: Problem, guesses: Points, turns: int = 40) -> Points:
    """With the axes free too, by the shortest of Newton's steps. So it reaches a closed curve, however small."""
    x, rows, axes = guesses.x.copy(), np.arange(len(guesses.x)), len(problem.low)
    last = np.full(len(x), np.inf)
    # A coordinate that overshoots, as the axis does past a fold, takes a smaller share of the next step.
    shares, before = np.ones(x.shape), np.zeros(x.shape)
    for _ in range(turns):
        if not rows.size:
            break
        linear, size = problem.linearised(x[rows], guesses.tag[rows], along_axes=True), problem.size(x[rows])
        matrix = linear.jacobian * (size * shares[rows])[:, None]
        weight = np.abs(matrix).max(axis=2, keepdims=True) + 1e-300
        matrix, transposed = matrix / weight, (matrix / weight).swapaxes(1, 2)
        step = -(transposed @ solved(matrix @ transposed, linear.residual[..., None] / weight))[..., 0] * shares[rows]
        length = np.abs(step).max(axis=1)
        x[rows] += size * step / np.maximum(2 * length, 1)[:, None]
        x[rows, -axes:] = np.clip(x[rows, -axes:], problem.low, problem.high)
        shares[rows] = np.minimum(shares[rows] * np.where(step * before[rows] < 0, 0.5, 1.2), 1)
        last[rows], before[rows] = length, step
        rows = rows[length > 1e-6]
    # The nearest point of a small curve is its fold, where nothing can be solved in place. So some start beside it.
    near = take(guesses._replace(x=x), last < 1e-2)
    moves = 1e-3 * problem.size(near.x) * np.random.default_rng(0).normal(size=near.x.shape)
    points = joined([near, near._replace(x=near.x + moves), near._replace(x=near.x - moves)])
    values = points.x[:, -axes:]
    return in_place(
        problem, take(points, ((problem.low < values) & (values < problem.high)).all(axis=1)), 20, patient=True
    )


def _newton(problem: Problem, guesses: Points, normals: np.ndarray | None, turns: int, patient: bool) -> Corrected:
    (count, width), unknowns = guesses.x.shape, guesses.x.shape[1] - len(problem.low)
    points = Points(np.full((count, width), np.nan), guesses.tag.copy(), guesses.tangent.copy(), guesses.end * 0)
    jacobians, leeway = np.zeros((count, 0, width)), np.full(count, np.inf)
    rows = np.flatnonzero(guesses.found)
    x, before = guesses.x[rows], np.full(len(rows), np.inf)
    for turn in range(turns):
        if not rows.size:
            break
        if patient and normals is None:  # searches that have met go on as one
            places = np.round(x[:, :unknowns] / (problem.blur / 10 * problem.size(x)[:, :unknowns].min(axis=0)))
            first = np.sort(np.unique(np.c_[places, x[:, unknowns:], guesses.tag[rows]], axis=0, return_index=True)[1])
            rows, x, before = rows[first], x[first], before[first]
        linear = problem.linearised(x, guesses.tag[rows], along_axes=normals is not None)
        size = problem.size(x)[:, : unknowns if normals is None else width]
        plane = None if normals is None else normals[rows] * size
        step, tangent = _steps(linear.jacobian * size[:, None], linear.residual, plane)
        length = np.abs(step).max(axis=1)
        x[:, : size.shape[1]] += size * step / np.maximum(length, 1)[:, None]
        x[:, :unknowns][np.abs(x[:, :unknowns]) < _ROUNDING * size[:, :unknowns]] = 0
        # Where the equations are noisy, the steps stop shrinking before they reach the tolerance.
        done = linear.is_small & (length < problem.tolerance * np.where(length > before / 2, 100, 1))
        points.x[rows[done]], points.end[rows[done]], leeway[rows[done]] = (
            x[done],
            linear.end[done],
            linear.leeway[done],
        )
        if normals is not None:
            if not turn:
                jacobians = np.full((count, *linear.jacobian.shape[1:]), np.nan)
            has_tangent = done & np.isfinite(tangent).all(axis=1)
            points.tangent[rows[has_tangent]] = (tangent * size)[has_tangent]
            jacobians[rows[done]] = linear.jacobian[done]
        going = ~done & np.isfinite(length) & (length > 0) & (patient | (length < np.minimum(before, 1)))
        going &= (turn < turns // 2) | (length < 0.5)  # a search that still wanders by now will find nothing new
        rows, x, before = rows[going], x[going], length[going]
    return Corrected(points, jacobians, leeway)


def _steps(jacobian: np.ndarray, residual: np.ndarray, plane: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Newton's step, and the unit tangent. More equations than unknowns are solved by least squares."""
    right = np.stack([-residual, 0 * residual], axis=2)
    is_square = jacobian.shape[1] + (plane is not None) == jacobian.shape[2]
    weight = np.abs(jacobian).max(axis=2 if is_square else (1, 2), keepdims=True) + 1e-300
    matrix, right = jacobian / weight, right / weight
    if plane is not None:
        matrix = np.concatenate([matrix, (plane / np.abs(plane).max(axis=1, keepdims=True))[:, None]], axis=1)
        right = np.concatenate([right, np.broadcast_to([0.0, 1.0], (len(right), 1, 2))], axis=1)
    if not is_square:
        basis, matrix = np.linalg.qr(matrix)
        right = basis.swapaxes(1, 2) @ right
    step, tangent = np.moveaxis(solved(matrix, right), 2, 0)
    step[(residual == 0).all(axis=1)] = 0  # an exact solution may be singular
    return step, tangent / np.linalg.norm(tangent, axis=1, keepdims=True)
