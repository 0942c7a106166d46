"""Newton's method on the period map, from many starts at once."""

from itertools import combinations

import numpy as np

from fracjax.continuation.cycles.period_map import Image, PeriodMap, subset
from fracjax.models import angles
from fracjax.models.traced.functions import Arguments
from fracjax.solver.lanes import Lanes
from fracjax.stability.conserved import conserved_sums

_CONVERGED = 1e-9  # the last step, in the coordinates below
_LONGEST_STEP = 1.0
_ABSENT = 1e-9  # of a variable's scale
SAME = 1e-6  # two orbits this close are one
OVERFLOW = 2.0**1000  # stands for such a multiplier while eigenvalues are found
_ALL_FACES_UP_TO = 8  # variables


class Newton:
    """A species that cannot change sign is solved for in its logarithm, or is held at 0. Others go by their `scale`."""

    def __init__(self, period_map: PeriodMap, lanes: Lanes, seen: np.ndarray) -> None:
        """`seen` (n, d) are states that orbits from the model's start pass through, at some `lanes`."""
        self.map, system = period_map, period_map.problem.system
        self.angles, self.anchor = system.is_angle, lanes.initial[:, 0]
        size = np.quantile(np.abs(seen), 0.9, axis=0)
        self.scale = np.where(self.angles, np.pi, np.where(size > 0, size, 1.0))
        self.faces = self._invariant_faces(lanes)
        alone = self.faces[self.faces.sum(axis=1) == 1].any(axis=0)
        self.signed = (self.faces.any(axis=0) if system.nonnegative else alone) & ~self.angles
        self.sums = self._conserved(lanes, seen)
        # The shorter periods that an orbit could have: those after which every impulse repeats too.
        divisors = [lag for lag in range(1, period_map.periods) if period_map.periods % lag == 0]
        turns = lanes.spacing / lanes.impulse_periods
        self.shorter = [lag for lag in divisors if np.allclose(lag * turns, np.round(lag * turns), 1e-9, 0)]

    def _invariant_faces(self, lanes: Lanes) -> np.ndarray:
        """(faces, d) the sets of variables that stay at 0 once they are all 0."""
        model, size = self.map.problem.model, self.map.size
        counts = range(1, size + 1) if size <= _ALL_FACES_UP_TO else (1, size - 1, size)
        faces = np.array(
            [np.isin(range(size), chosen) for count in counts for chosen in combinations(range(size), count)]
        )
        on_host = self.map.problem.on_host
        random, holds = np.random.default_rng(0), np.ones(len(faces), bool)
        for _ in range(4):
            some = subset(lanes, random.integers(len(lanes.step), size=len(faces)))
            states = np.where(faces, 0.0, self.scale * random.uniform(0.1, 2, faces.shape))
            arguments = Arguments(random.uniform(0, some.last * some.step), states.T, some.params)
            for function in (model.rhs, *(impulse.jump for impulse in model.impulses)):
                holds &= ((on_host.values(function, arguments).T == 0) | ~faces).all(axis=1)
        return faces[holds]

    def _conserved(self, lanes: Lanes, seen: np.ndarray) -> np.ndarray:
        """(sums, d) the weights of the sums that the map keeps."""
        random, size = np.random.default_rng(0), self.map.size
        states = seen[random.integers(len(seen), size=6)] + 0.01 * self.scale * random.random((6, size))
        jacobians = self.map(subset(lanes, random.integers(len(lanes.step), size=6)), states).jacobian
        jacobians = jacobians[np.isfinite(jacobians).all(axis=(1, 2))]
        if len(jacobians) < 2:
            return np.zeros((0, size))
        return conserved_sums(jacobians - np.eye(size), self.scale, np.ones(size))

    def image(self, lanes: Lanes, states: np.ndarray) -> Image:
        """With each conserved sum pulled to its initial value, which turns its multiplier from 1 to 0."""
        state, jacobian, samples = self.map(lanes, states)
        # An absent species may be able to multiply by more than a float holds.
        overflows = self.absent(states) & ~np.isfinite(jacobian).all(axis=1) & np.isfinite(state)
        jacobian = np.where(overflows[:, None], OVERFLOW * np.eye(self.map.size), jacobian)
        if not len(self.sums):
            return Image(state, jacobian, samples)
        # A rare species takes little of the correction, and an absent one none.
        weights = np.where(self.signed | self.absent(states), np.nan_to_num(states), self.scale)
        pull = weights[..., None] * np.linalg.pinv(self.sums * weights[:, None]) @ self.sums
        return Image(state - (pull @ (states - self.anchor)[..., None])[..., 0], jacobian - pull, samples)

    def apart(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """one - other, in the coordinates that are solved for. It is infinite where only one is absent."""
        difference = angles.apart(one, other, self.angles)
        with np.errstate(all="ignore"):
            return np.where(self.signed & (one != other), np.log(one / other), difference / self.scale)

    def moved(self, states: np.ndarray, step: np.ndarray) -> np.ndarray:
        moved = np.where(self.signed, states * np.exp(np.where(self.signed, step, 0)), states + step * self.scale)
        return np.where(self.absent(states), 0.0, moved)

    def absent(self, states: np.ndarray) -> np.ndarray:
        """(n, d) the variables that are held at 0."""
        on_face = ((states[:, None] == 0) | ~self.faces).all(axis=2)
        return (on_face[..., None] & self.faces).any(axis=1)

    def solve(self, lanes: Lanes, starts: np.ndarray, turns: int) -> Image:
        """Fixed points whose least period is the map's, and NaN where Newton's method fails."""
        orbits, rows, states = self.map.blank(len(starts)), np.arange(len(starts)), starts
        for _ in range(turns):
            if not rows.size:
                break
            image = self.image(subset(lanes, rows), states)
            residual = self.apart(image.state, states)
            with np.errstate(all="ignore"):
                step = self._step(states, image, residual)
            length = np.abs(step).max(axis=1)
            done = (length < _CONVERGED) & (np.abs(residual).max(axis=1) < SAME)
            done &= (np.abs((states - self.anchor) @ self.sums.T) < SAME).all(axis=1)  # a face may lack the total
            for whole, part in zip(orbits, (states, image.jacobian, image.samples), strict=True):
                whole[rows[done]] = part[done]
            going = ~done & np.isfinite(length) & (length > 0)
            step = step[going] / np.maximum(length[going] / _LONGEST_STEP, 1)[:, None]
            rows, states = rows[going], self._snapped(self.moved(states[going], step))
        orbits.state[self.repeats_sooner(orbits.samples)] = np.nan
        return orbits

    def _step(self, states: np.ndarray, image: Image, residual: np.ndarray) -> np.ndarray:
        units = [np.where(self.signed & (each != 0), each, self.scale) for each in (states, image.state)]
        matrix = image.jacobian * units[0][:, None] / units[1][..., None] - np.eye(len(self.scale))
        absent = self.absent(states)
        matrix = np.where(absent[:, None] | absent[..., None], np.eye(len(self.scale)), matrix)
        return solved(matrix, -residual)

    def _snapped(self, states: np.ndarray) -> np.ndarray:
        """Variables that may change sign reach a face only to rounding."""
        tiny = (np.abs(states) < _ABSENT * self.scale) & (~self.signed | (states == 0))
        return np.where(self.absent(np.where(tiny, 0.0, 1.0)), 0.0, states)

    def repeats_sooner(self, samples: np.ndarray) -> np.ndarray:
        sooner = np.zeros(len(samples), bool)
        for lag in self.shorter:
            sooner |= np.abs(self.apart(np.roll(samples, lag, axis=1), samples)).max(axis=(1, 2)) < 100 * SAME
        return sooner

    def distance(self, samples: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Between orbits (n, periods, d), from whichever of their samples each begins with."""
        gaps = np.abs(self.apart(samples[:, :1], others)).max(axis=2)
        return np.where(np.isnan(gaps), np.inf, gaps).min(axis=1)


def solved(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """NaN where a system is singular or not finite."""
    result = np.full(right.shape, np.nan)
    usable = np.isfinite(matrices).all(axis=(1, 2)) & np.isfinite(right).all(axis=1)
    usable[usable] = np.linalg.slogdet(matrices[usable])[0] != 0
    result[usable] = np.linalg.solve(matrices[usable], right[usable, :, None])[..., 0]
    return result
