"""Cycles as a family: fixed points of the map once round, and their multipliers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fracjax.continuation.cycles.coordinates import Coordinates
from fracjax.continuation.cycles.cycle_branches import ON_CIRCLE
from fracjax.continuation.cycles.period_map import MOST_STEPS, PARTS, Image, PeriodMap, Timer
from fracjax.continuation.family import At, Axes, Family, Mode, Modes
from fracjax.continuation.follower.problem import End, Linear, Signature
from fracjax.continuation.offshoots import AWAY
from fracjax.models.angles import as_drawn
from fracjax.stability.matrices import eigenvalues
from fracjax.stability.winding import in_chunks

_OVERFLOW = 2.0**1000  # stands for such a multiplier while eigenvalues are found
_RETURNS = 1e-6  # of the size: how near its start a cycle must end
_OUTLINE = 2048  # points
_TOUCHY = 1e4  # the slope of log(time) along the start: beyond it, the multipliers are lost in the step's error
_LARGEST = 1e4  # of the scale: a branch that goes further has run off to infinity
_SMALLEST = 1e-3  # of the size: a cycle's swing, and its distance from one of a shorter period


class Round(NamedTuple):
    """An Image, in units of the size."""

    image: Image
    states: np.ndarray
    matrix: np.ndarray  # (n, d, d) the monodromy
    size: np.ndarray  # (n, d)
    flow: np.ndarray  # (n, d) the rate at the end, times the cycle's time


@dataclass(frozen=True, eq=False)
class Orbits(Family):
    """The unknowns are the state just after the impulses and, without a clock, the logarithm of the cycle's time."""

    is_periodic, tolerance, blur = True, 1e-8, 1e-2

    map: PeriodMap
    axes: Axes
    coordinates: Coordinates
    is_piecewise: bool
    sums: np.ndarray  # (sums, d) the weights of those that the map keeps
    lags: tuple[int, ...]  # in samples: the shorter times after which an orbit could repeat
    longest: float = np.inf  # time

    def finer(self) -> "Orbits":
        return replace(self, map=self.map.finer())

    @property
    def same(self) -> float:
        return 7e-3 if self.map.timer is Timer.FREE else 1e-5

    @property
    def variables(self) -> Sequence[str]:
        return self.map.problem.system.variables

    @property
    def count(self) -> int:
        """Of the variables."""
        return len(self.coordinates.scale)

    def unknowns(self, states: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        u, tag = self.coordinates.of_states(states)
        return u if self.map.timer is Timer.CLOCK else np.c_[u, np.log(times)], tag

    def size(self, u: np.ndarray) -> np.ndarray:
        size = np.ones(u.shape)
        size[:, : self.count] = self.coordinates.size(u[:, : self.count])
        return size

    def once_round(self, at: At) -> Round:
        """With each conserved sum pulled to its initial value, which turns its multiplier from 1 to 0."""
        count, coordinates = self.count, self.coordinates
        states, times = coordinates.states(at.u[:, :count], at.tag), np.exp(at.u[:, -1])
        like = None if at.centre is None else (at.centre[:, at.u.shape[1] :], np.exp(at.centre[:, at.u.shape[1] - 1]))
        most = min(4 * self.longest, MOST_STEPS * float(self.map.problem.method.dt))
        image = self.map(at.values, states, np.where(times < most, times, np.nan), like)
        # An absent species may be able to multiply by more than a float holds.
        overflows = coordinates.absent(at.tag) & ~np.isfinite(image.jacobian).all(axis=1) & np.isfinite(image.state)
        jacobian, end = np.where(overflows[:, None], _OVERFLOW * np.eye(count), image.jacobian), image.state
        if len(self.sums):  # a rare species takes little of the correction, and an absent one none
            weights = np.where(coordinates.signed, np.nan_to_num(states, posinf=0, neginf=0), coordinates.scale)
            pull = weights[..., None] * np.linalg.pinv(self.sums * weights[:, None]) @ self.sums
            end, jacobian = (
                end - (pull @ (states - self.map.examples.initial[:, 0])[..., None])[..., 0],
                jacobian - pull,
            )
        size = coordinates.size(at.u[:, :count])
        before, after = coordinates.units(states) * size, coordinates.units(end) * size
        flow = image.rate * image.time[:, None] / after
        return Round(image._replace(state=end), states, jacobian * (before[:, None] / after[..., None]), size, flow)

    def linearised(self, at: At) -> Linear:
        return self._linear(at, self.once_round(at))

    def _linear(self, at: At, turn: Round) -> Linear:
        (image, states, matrix, size, flow), count, timer = turn, self.count, self.map.timer
        residual, absent = self.coordinates.apart(image.state, states) / size, self.coordinates.absent(at.tag)
        jacobian = np.where(absent[:, None] | absent[..., None], np.eye(count), matrix - np.eye(count))
        residual[self.coordinates.signed & ~absent & (np.abs(states) < 1e-300)] = np.nan  # it has underflowed
        end, leeway = np.zeros(len(size), int), np.full(len(size), np.inf)
        for lag in self.lags:
            shifted = np.roll(image.samples, lag, axis=1)
            widest, own = (
                self._spread(shifted, image.samples, size),
                self.coordinates.apart(shifted[:, -1], image.samples[:, -1]) / size,
            )
            if timer is Timer.FREE:  # its loops take unequal times, so only the gap across it counts
                own -= flow * ((own * flow).sum(axis=1) / (flow**2).sum(axis=1))[:, None]
            leeway = np.fmin(leeway, np.fmax(np.abs(own).max(axis=1), widest * widest.clip(0.01, 1)) / 2)
            end[widest < 2 * _SMALLEST] = End.SOONER
        if timer is Timer.THRESHOLD:
            row = image.lateness * self.coordinates.units(states) * size / image.time[:, None]
            end[np.abs(np.where(absent, 0.0, row)).max(axis=1) > _TOUCHY] = End.SENSITIVE
            jacobian = _bordered(jacobian, 0 * flow, np.where(absent, 0.0, row), -1.0)
            residual = np.c_[residual, np.log(image.time) - at.u[:, -1]]
        if timer is Timer.FREE:  # a step of Newton's method goes across the orbit, so no phase need be chosen
            speed = np.linalg.norm(flow, axis=1)
            jacobian, residual = _bordered(jacobian, flow, flow / speed[:, None], 0.0), np.c_[residual, 0 * speed]
            swing = np.fmax(self._spread(image.samples, states[:, None], size) / 2, speed / (20 * self.map.periods))
            leeway = np.minimum(leeway, swing)
            # The multiplier along the orbit is 1, so its error shows the others'. A large one can bear more.
            error = np.linalg.norm((matrix @ flow[..., None])[..., 0] - flow, axis=1) / speed
            end[error > 0.01 * (np.abs(np.trace(matrix, axis1=1, axis2=2)) / count).clip(1, 10)] = End.SENSITIVE
            end[swing < 2 * _SMALLEST] = End.SHRUNK
            residual[swing < 1e-2 * _SMALLEST] = np.nan
        if timer is not Timer.CLOCK:
            end[image.time > self.longest] = End.SLOW
        end[(np.abs(states) > _LARGEST * self.coordinates.scale).any(axis=1)] = End.OUTSIDE
        is_small = np.abs(residual).max(axis=1) < _RETURNS
        is_small &= (np.abs((states - self.map.examples.initial[:, 0]) @ self.sums.T) < _RETURNS).all(axis=1)
        return Linear(residual, jacobian / self.size(at.u)[:, None], is_small, end, leeway)

    def _spread(self, samples: np.ndarray, others: np.ndarray, size: np.ndarray) -> np.ndarray:
        gaps = np.abs(self.coordinates.apart(samples, others)) / size[:, None]
        return np.where(np.isnan(gaps), np.inf, gaps).max(axis=(1, 2))

    def _across(self, turn: Round) -> np.ndarray:
        """The monodromy, with the multiplier along a free orbit turned from 1 to 0, as a threshold turns it."""
        if self.map.timer is not Timer.FREE:
            return turn.matrix
        along = turn.flow / np.linalg.norm(turn.flow, axis=1, keepdims=True)
        across = np.eye(self.count) - along[..., None] * along[:, None]
        return across @ turn.matrix @ across

    def multipliers(self, at: At, turn: Round) -> tuple[np.ndarray, np.ndarray]:
        """(n, d) largest first, and which are those of absent species. These make the matrix triangular."""
        matrix, absent = self._across(turn), self.coordinates.absent(at.tag)
        blocks = [np.where(each[:, None] & each[..., None], matrix, 0.0) for each in (~absent, absent)]
        values = np.c_[_resolved(blocks[0]), _resolved(blocks[1]) if absent.any() else np.zeros(absent.shape)]
        rank = np.argsort(-np.abs(values), axis=1, kind="stable")[:, : self.count]
        values = np.take_along_axis(np.where(np.abs(values) > _OVERFLOW / 2, np.inf, values), rank, 1)
        return values, rank >= self.count

    def modes(self, at: At) -> Modes:
        turn = self.once_round(at)
        values, is_absent = self.multipliers(at, turn)
        margin, angle = np.log(np.abs(values).clip(1e-3, 1e100)), np.abs(np.angle(values))
        is_real = np.abs(np.sin(angle)) < np.maximum(1e-4, np.abs(margin).clip(0, 1e-2))
        kind = np.select([~is_real, angle > 1, is_absent], [Mode.TORUS, Mode.FLIP, Mode.INVASION], Mode.ZERO)
        is_lost = np.isnan(turn.image.time) | np.isnan(margin).any(axis=1)
        growing, piece = (
            np.where(is_lost, np.nan, each) for each in ((margin > ON_CIRCLE).sum(axis=1), turn.image.piece)
        )
        return Modes(growing, margin, np.full(margin.shape, ON_CIRCLE), kind, angle, piece)

    def signature(self, at: At) -> Signature:
        """A cycle is the same from whichever sample it starts. A free one is known by its time and its outline."""
        size, coordinates = self.size(at.u)[:, : self.count], self.coordinates
        if self.map.timer is not Timer.FREE:
            starts = coordinates.states(at.u[:, None, : self.count], at.tag[:, None])
            samples = starts if self.map.periods == 1 else self.once_round(at).image.samples
            return Signature(coordinates.features(samples), np.c_[size, np.ones(size.shape)])

        (forms,) = in_chunks(lambda *rows: (self._outline(At(*rows)),), 32, at.u, at.tag, at.values)
        size = np.c_[coordinates.size(forms[:, 0, : self.count]), np.ones(size.shape), np.full(len(size), 1e-2)]
        return Signature(np.dstack([forms, np.broadcast_to(at.u[:, -1:], forms.shape[:2])]), size)

    def _outline(self, at: At) -> np.ndarray:
        """(n, points, features) evenly spaced along each free orbit. The first is neither slow nor sudden."""
        outlines = []
        for features in self.coordinates.features(self.series(at)):
            size = np.c_[self.coordinates.size(features[:, : self.count]), np.ones((len(features), self.count))]
            steps = np.abs((features - np.roll(features, 1, axis=0)) / size).max(axis=1)
            along = np.cumsum(steps)
            places = np.linspace(0, along[-1], _OUTLINE)
            even = [np.interp(places, np.r_[0, along], np.r_[column[-1], column]) for column in features.T]
            outlines.append(np.r_[features[np.argsort(steps)[[3 * len(steps) // 4]]], np.transpose(even)])
        return np.reshape(outlines, (len(at.u), 1 + _OUTLINE, 2 * self.count))

    def series(self, at: At) -> np.ndarray:
        return self.map.series(at.values, self.coordinates.states(at.u[:, :-1], at.tag), np.exp(at.u[:, -1]))

    def samples(self, at: At) -> np.ndarray:
        """(n, periods, d). A free cycle's are evenly spaced in time, and the last is where its first variable peaks."""
        if self.map.timer is not Timer.FREE:
            return self.once_round(at).image.samples
        (peak,) = in_chunks(lambda *rows: (self._peak(At(*rows)),), 32, at.u, at.tag, at.values)
        samples = self.map(at.values, peak, np.exp(at.u[:, -1])).samples[:, PARTS - 1 :: PARTS]
        samples = np.concatenate([samples[:, :-1], peak[:, None]], axis=1)
        return np.where(self.coordinates.angles, as_drawn(samples), samples)

    def _peak(self, at: At) -> np.ndarray:
        series, each = self.series(at), np.arange(len(at.u))
        signals = np.where(self.coordinates.angles, np.cos(series), series)
        signal = signals[
            each, :, (np.ptp(signals, axis=1) > 1e-9 * self.coordinates.sizes(series[:, 0])).argmax(axis=1)
        ]
        top, count = signal.argmax(axis=1), series.shape[1]
        before, middle, after = (signal[each, (top + k) % count] for k in (-1, 0, 1))
        steps = 1 + np.nan_to_num((before - after) / (2 * (before - 2 * middle + after))).clip(-0.5, 0.5)
        return self.map(at.values, series[each, top - 1], steps / count * np.exp(at.u[:, -1])).samples[:, -1]

    def state(self, at: At) -> np.ndarray:
        states = self.samples(at)[:, -1]
        return np.where(self.coordinates.angles, as_drawn(states), states)

    def critical(self, at: At, mode: Mode, frequency: np.ndarray) -> tuple[Linear, np.ndarray]:
        turn = self.once_round(at)
        linear, absent, one = self._linear(at, turn), self.coordinates.absent(at.tag), np.eye(self.count)
        if mode == Mode.ZERO:
            return linear, linear.jacobian * self.size(at.u)[:, None]
        if mode == Mode.INVASION:
            return linear, np.where(absent[:, None] & absent[..., None], turn.matrix - one, one)
        return linear, self._across(turn) - (-one if mode == Mode.FLIP else np.exp(1j * frequency)[:, None, None] * one)

    def near_zero(self, at: At) -> tuple[np.ndarray, np.ndarray]:
        matrix, absent, one = self._across(self.once_round(at)), self.coordinates.absent(at.tag), np.eye(self.count)
        return np.where(absent[:, None] | absent[..., None], one, matrix - one), np.broadcast_to(one, matrix.shape)

    def invaded(self, at: At) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        absent, count = self.coordinates.absent(at.tag)[0], self.count
        vector = np.abs(np.linalg.svd(np.nan_to_num(self.critical(at, Mode.INVASION, at.u[:, 0])[1][0]))[2][-1])
        vector = np.where(absent & (vector > 1e-9), vector, 0.0) * self.coordinates.scale
        states, guesses = self.coordinates.states(at.u[:, :count], at.tag), []
        for amount in (*AWAY, 1e-5):
            for sign in (1,) if self.map.problem.system.nonnegative else (1, -1):
                u, tag = self.unknowns(states + sign * amount * vector, np.exp(at.u[:, -1]))
                guesses.append((u[0], tag[0], np.pad(np.sign(vector), (0, u.shape[1] - count))))
        return guesses


def _resolved(matrices: np.ndarray) -> np.ndarray:
    """The eigenvalues. Beside a huge one, those that a change in the last digits would move are given as 0."""
    values = eigenvalues(matrices)
    rows = np.flatnonzero(np.abs(values).max(axis=1) > 1e8)
    if not rows.size:
        return values
    shaken = eigenvalues(matrices[rows] * (1 + 1e-11 * np.random.default_rng(0).normal(size=matrices.shape[1:])))
    moved = np.abs(values[rows, :, None] - shaken[:, None]).min(axis=2)
    values[rows] = np.where(moved > 1e-2 * np.abs(values[rows]), 0, values[rows])
    return values


def _bordered(matrix: np.ndarray, column: np.ndarray, row: np.ndarray, corner: float) -> np.ndarray:
    last = np.c_[row, np.full(len(row), corner)]
    return np.concatenate([np.concatenate([matrix, column[..., None]], axis=2), last[:, None]], axis=1)
