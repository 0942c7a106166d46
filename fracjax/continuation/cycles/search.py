"""Finding the orbits: from many starts at a few values, and then from each value to its neighbours."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from fracjax.continuation.cycles.newton import SAME, Newton
from fracjax.continuation.cycles.period_map import Image, PeriodMap, subset
from fracjax.errors import InputError
from fracjax.solver.lanes import Lanes

_SEEDED_VALUES = 17  # of each line
_MAP_TURNS = 24  # from the model's own start, to see where its orbits go
_SEARCH_TURNS, NEIGHBOUR_TURNS = 24, 10
_MOST_ORBITS = 200  # at one value


class Found(NamedTuple):
    """Distinct orbits at the points of some lines. A point's number is line * values + value."""

    orbits: Image
    point: np.ndarray  # (n,)
    following: np.ndarray  # (n,) the orbit that continues each at the next value, or -1


def seeded_points(lines: int, values: int) -> np.ndarray:
    along = np.unique(np.linspace(0, values - 1, _SEEDED_VALUES).round().astype(int))
    return (np.arange(lines)[:, None] * values + along).ravel()


def visited(period_map: PeriodMap, lanes: Lanes) -> np.ndarray:
    """(turns, lanes, d) the iterates of the map. After a failure the last sound one repeats."""
    states = [lanes.initial.T]
    for _ in range(_MAP_TURNS):
        image = period_map(lanes, states[-1]).state
        states.append(np.where(np.isfinite(image).all(axis=1, keepdims=True), image, states[-1]))
    return np.stack(states)


def _starts(newton: Newton, iterates: np.ndarray, count: int) -> np.ndarray:
    """(starts, points, d): the late iterates and their means, which lie near unstable orbits; a spread; the faces."""
    random, (_, points, size) = np.random.default_rng(0), iterates.shape
    late = iterates[-6:]
    near = np.concatenate([late[-4:], (late[-2:] + late[-3:-1]) / 2, late.mean(axis=0)[None], iterates[:1]])
    shape, system = (max(count - len(near), 4), points, size), newton.map.problem.system
    spread = newton.scale * np.where(
        random.random(shape) < 0.7, random.uniform(0, 1.5, shape), 10 ** random.uniform(-3, 1, shape)
    )
    sign = np.where(newton.signed | system.nonnegative, np.where(iterates[0] < 0, -1, 1), random.choice([-1, 1], shape))
    on_faces = [np.where(face, 0.0, np.concatenate([late[-1:], (sign * spread)[:3]])) for face in newton.faces]
    return np.concatenate([near, sign * spread, *on_faces])


def search(newton: Newton, lanes: Lanes, values: int, seeds: np.ndarray, iterates: np.ndarray, starts: int) -> Found:
    """`lanes` are those of every point, and `iterates` those of the `seeds`."""
    known = _Known(newton)
    tried = _starts(newton, iterates, starts)
    points = np.tile(seeds, len(tried))
    known.add(points, newton.solve(subset(lanes, points), tried.reshape(len(points), -1), _SEARCH_TURNS))
    reaches: dict[int, list[int]] = {1: [], -1: []}  # where Newton's method goes from each orbit, at either neighbour
    while (first := len(reaches[1])) < len(known.point):
        new, point = np.arange(first, len(known.point)), np.array(known.point[first:])
        sides = np.repeat([1, -1], len(new))
        inside = (np.tile(point % values, 2) + sides >= 0) & (np.tile(point % values, 2) + sides < values)
        targets, reached = (np.tile(point, 2) + sides)[inside], np.full(len(sides), -1)
        guesses = np.array([known.orbits[each][0] for each in np.tile(new, 2)[inside]]).reshape(
            len(targets), len(newton.scale)
        )
        reached[inside] = known.add(targets, newton.solve(subset(lanes, targets), guesses, NEIGHBOUR_TURNS))
        reaches[1] += reached[: len(new)].tolist()
        reaches[-1] += reached[len(new) :].tolist()
    # Past a fold Newton's method lands on some other branch, so a link must hold both ways.
    following = [after if after >= 0 and reaches[-1][after] == each else -1 for each, after in enumerate(reaches[1])]
    return Found(known.as_arrays(), np.array(known.point, int), np.array(following, int))


class _Known:
    def __init__(self, newton: Newton) -> None:
        self.newton = newton
        self.orbits: list[Image] = []
        self.point: list[int] = []
        self.at_point: dict[int, list[int]] = defaultdict(list)

    def add(self, points: np.ndarray, orbits: Image) -> np.ndarray:
        """The number of each orbit, new or not, or -1 where there is none."""
        numbers, left = np.full(len(points), -1), np.flatnonzero(orbits.found)
        while left.size:
            pairs = np.array([(row, old) for row in left for old in self.at_point[points[row]]], int).reshape(-1, 2)
            if pairs.size:
                theirs = np.array([self.orbits[old].samples for old in pairs[:, 1]])
                same = pairs[self.newton.distance(orbits.samples[pairs[:, 0]], theirs) < SAME]
                numbers[same[:, 0]] = same[:, 1]
            left = left[numbers[left] < 0]
            for row in left[np.unique(points[left], return_index=True)[1]]:  # one at a time for each point
                numbers[row] = len(self.point)
                self.at_point[points[row]].append(len(self.point))
                self.point.append(int(points[row]))
                self.orbits.append(Image(*(each[row] for each in orbits)))
                if len(self.at_point[points[row]]) > _MOST_ORBITS:
                    raise InputError(
                        f"cycles: there are over {_MOST_ORBITS} at one value, or a whole family of them. "
                        "Remove any variable that only keeps count, or use a shorter period."
                    )
            left = left[numbers[left] < 0]
        return numbers

    def as_arrays(self) -> Image:
        return Image(*map(np.array, zip(*self.orbits, strict=True))) if self.orbits else self.newton.map.blank(0)
