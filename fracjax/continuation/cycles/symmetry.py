"""The mirror images of cycles. A search finds one with a small basin only by luck, but then its images are known."""

from itertools import permutations, product

import numpy as np

from fracjax.continuation.along import Along
from fracjax.continuation.cycles.orbits import Orbits
from fracjax.continuation.cycles.period_map import PeriodMap, Timer, subset
from fracjax.continuation.follower.problem import Points, joined
from fracjax.models.traced.functions import Arguments

_PERMUTED_UP_TO, _MIRRORED_UP_TO = 4, 8  # variables
_MOST = 16


def images(problem: Along, family: Orbits, points: Points) -> Points:
    """Guesses: each cycle under each symmetry of f, at once or half a period of the forcing later."""
    period_map, at, guesses = family.map, problem.at(points), [points]
    is_forced = period_map.timer is Timer.CLOCK and period_map.is_marked
    for lag in (0.0, 0.5) if is_forced else (0.0,):
        states = family.coordinates.states(at.u[:, : family.count], at.tag)
        if len(matrices := _symmetries(period_map, family.coordinates.scale, lag)) and lag:
            lanes = period_map.lanes(at.values)
            states = period_map.series(at.values, states, lag * lanes.spacing * lanes.step)[:, -1]
        for matrix in matrices:
            u, tag = family.unknowns(states @ matrix.T, np.exp(at.u[:, -1]))
            guesses.append(Points.at(np.c_[u, points.x[:, -1]], np.c_[points.tag[:, 0], tag]))
    return joined(guesses)


def _symmetries(period_map: PeriodMap, scale: np.ndarray, lag: float) -> np.ndarray:
    """(n, d, d) the matrices S that swap variables and change signs, and for which f(t + lag, S u) = S f(t, u)."""
    size, problem, random = len(scale), period_map.problem, np.random.default_rng(0)
    orders = list(permutations(range(size))) if size <= _PERMUTED_UP_TO else [range(size)]
    signs = list(product((1, -1), repeat=size)) if size <= _MIRRORED_UP_TO else [(1,) * size, (-1,) * size]
    signs = signs[:1] if problem.system.nonnegative else signs
    matrices = np.array([np.eye(size)[list(order)] * sign for order in orders for sign in signs])[int(not lag) :]
    for _ in range(3):
        if not len(matrices):
            break
        lanes = subset(period_map.examples, random.integers(len(period_map.examples.step), size=len(matrices)))
        period, u = lanes.spacing * lanes.step, scale * random.uniform(0.1, 1.5, (len(matrices), size))
        t, moved = period * random.random(len(u)), np.einsum("nij,nj->in", matrices, u)
        rate = problem.on_host.values(problem.model.rhs, Arguments(t, u.T, lanes.params))
        other = problem.on_host.values(problem.model.rhs, Arguments(t + lag * period, moved, lanes.params))
        matrices = matrices[np.isclose(other, np.einsum("nij,jn->in", matrices, rate), 1e-9, 0).all(axis=0)]
    return matrices[:_MOST]
