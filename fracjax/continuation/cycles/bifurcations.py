"""Locating where a multiplier crosses the unit circle: bisection within a cell, and then Newton's method."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fracjax.continuation.cycles.newton import Newton, solved
from fracjax.continuation.cycles.period_map import MOST_HALVINGS
from fracjax.continuation.cycles.search import NEIGHBOUR_TURNS, Found
from fracjax.solver.lanes import Lanes

KINDS = ("flip", "torus", "invasion", "branching", "fold")
_FLIP, _TORUS, _INVASION, _BRANCHING, _FOLD = range(len(KINDS))
_BISECTIONS, _BISECTIONS_ALONE = 8, 16  # before Newton's method, and the more where its equations are singular
_TURNS = 12
_DIFFERENCE = 1e-6
_NEAR = 0.25  # an orbit that moves further than this within a cell is another one
_STEADY = 2e-6  # of a value: halving the step moves it no more

LanesAt = Callable[[np.ndarray, np.ndarray, int], Lanes]  # (lines, values, halvings of the step)


class Crossings(NamedTuple):
    """n bifurcations, or guesses at them."""

    kind: np.ndarray
    line: np.ndarray
    value: np.ndarray
    start: np.ndarray  # (n, d)
    samples: np.ndarray  # (n, periods, d)
    orbit: np.ndarray  # the one beside it

    def at(self, rows: np.ndarray) -> "Crossings":
        return Crossings(*(each[rows] for each in self))


def _multipliers(jacobian: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Of the block of the `chosen` variables; the others give 0. Absent species make the Jacobian triangular."""
    block = np.where(chosen[:, None] & chosen[..., None], np.nan_to_num(jacobian, posinf=0, neginf=0), 0.0)
    return np.linalg.eigvals(block).astype(complex)


def _signs(jacobian: np.ndarray, absent: np.ndarray) -> np.ndarray:
    """(n, kinds) a truth that changes at each kind of bifurcation. A fold has none: its orbit ends."""
    present, missing = _multipliers(jacobian, ~absent), _multipliers(jacobian, absent)
    first, second = np.triu_indices(present.shape[1], 1)
    products = present[:, first] * present[:, second]

    def odd_number_above_one(values: np.ndarray) -> np.ndarray:
        return ((np.abs(values.imag) <= 1e-12 * np.abs(values)) & (values.real > 1)).sum(axis=1) % 2 == 1

    tests = np.c_[-present, -missing], products, missing, present, present[:, :0]
    return np.stack([odd_number_above_one(each) for each in tests], axis=1)


def _excess(kind: np.ndarray, jacobian: np.ndarray, absent: np.ndarray) -> np.ndarray:
    """How far the critical multiplier is beyond the unit circle."""
    present, missing = _multipliers(jacobian, ~absent), _multipliers(jacobian, absent)

    def nearest(gaps: np.ndarray) -> np.ndarray:
        return np.take_along_axis(gaps, np.abs(gaps).argmin(axis=1)[:, None], 1)[:, 0].real

    on_circle = nearest(np.where(present.imag != 0, np.abs(present) - 1, np.inf))
    by_kind = [nearest(-np.c_[present, missing] - 1), on_circle, nearest(missing - 1), *[nearest(present - 1)] * 2]
    return np.where(np.isfinite(jacobian).all(axis=(1, 2)), np.choose(kind, by_kind), np.nan)


class BifurcationLocator:
    def __init__(self, newton: Newton, lanes_at: LanesAt, values: np.ndarray) -> None:
        self.newton, self.lanes_at, self.values = newton, lanes_at, values

    def all_of(self, found: Found) -> Crossings:
        guesses, beyond = self._cells(found)
        if not len(beyond):
            return guesses
        cell = np.abs(beyond - guesses.value)
        guesses, beyond = self._bisected(guesses, beyond, _BISECTIONS)
        alone = guesses.kind == _BRANCHING
        branchings, _ = self._bisected(guesses.at(alone), beyond[alone], _BISECTIONS_ALONE)
        located = self._polished(guesses.at(~alone), cell[~alone], 0)
        real = np.abs(located.value - guesses.value[~alone]) < cell[~alone] / 16
        located, cell = located.at(real), cell[~alone][real]
        # Branches end at a pitchfork too.
        twin = (located.line[:, None] == branchings.line) & (
            np.abs(located.value[:, None] - branchings.value) < cell[:, None] / 16
        )
        real = ~(twin.any(axis=1) & (located.kind == _FOLD))
        located = self._refined(located.at(real), cell[real])
        return self._distinct(Crossings(*map(np.concatenate, zip(located, branchings, strict=True))))

    def _cells(self, found: Found) -> tuple[Crossings, np.ndarray]:
        """Each orbit that has a change of sign or an end next to it, and the value on the far side of that."""
        orbits, (line, place) = found.orbits, np.divmod(found.point, len(self.values))
        signs, linked = _signs(orbits.jacobian, self.newton.absent(orbits.state)), found.following >= 0
        changed, kinds = np.nonzero((signs != signs[found.following]) & linked[:, None])
        ends = np.flatnonzero(~linked & (place < len(self.values) - 1))
        beginnings = np.flatnonzero(~np.isin(np.arange(len(place)), found.following) & (place > 0))
        rows = np.r_[changed, ends, beginnings]
        kinds = np.r_[kinds, np.full(len(ends) + len(beginnings), _FOLD)]
        sides = np.r_[np.ones(len(changed) + len(ends), int), -np.ones(len(beginnings), int)]
        guesses = Crossings(kinds, line[rows], self.values[place[rows]], orbits.state[rows], orbits.samples[rows], rows)
        return guesses, self.values[place[rows] + sides]

    def _bisected(self, guesses: Crossings, beyond: np.ndarray, turns: int) -> tuple[Crossings, np.ndarray]:
        """Move each towards `beyond` for as long as its orbit goes on with the same sign."""
        if not len(beyond):
            return guesses, beyond
        newton, (kind, line, value, start, samples, orbit), each = self.newton, guesses, np.arange(len(beyond))
        sign = _signs(newton.image(self.lanes_at(line, value, 0), start).jacobian, newton.absent(start))
        sign[kind == _FOLD, _FOLD] = sign[kind == _FOLD, _BRANCHING]  # its twin has the other sign
        for _ in range(turns):
            middle = (value + beyond) / 2
            orbits = newton.solve(self.lanes_at(line, middle, 0), start, NEIGHBOUR_TURNS)
            now = _signs(orbits.jacobian, newton.absent(start))[each, np.minimum(kind, _BRANCHING)]
            same = (
                orbits.found
                & (now == sign[each, kind])
                & ((kind != _FOLD) | (newton.distance(orbits.samples, samples) < _NEAR))
            )
            value, beyond = np.where(same, middle, value), np.where(same, beyond, middle)
            start = np.where(same[:, None], orbits.state, start)
            samples = np.where(same[:, None, None], orbits.samples, samples)
        return Crossings(kind, line, value, start, samples, orbit), beyond

    def _polished(self, guesses: Crossings, cell: np.ndarray, halvings: int) -> Crossings:
        """Solve for the orbit and the value together, with a Jacobian from differences. The value is NaN on failure."""
        newton, size = self.newton, len(self.newton.scale)
        kind, line, value, start, samples, orbit = (each.copy() for each in guesses)
        result, rows = np.full(len(value), np.nan), np.arange(len(value))
        unit = np.where(value > (self.values[0] + self.values[-1]) / 2, -100, 100) * cell  # differences point inwards
        nudges = _DIFFERENCE * np.eye(size + 2, size + 1, -1)
        for _ in range(_TURNS):
            if not rows.size:
                break
            each, moves = np.repeat(rows, len(nudges)), np.tile(nudges, (len(rows), 1))
            states = newton.moved(start[each], moves[:, :size])
            image = newton.image(self.lanes_at(line[each], value[each] + moves[:, size] * unit[each], halvings), states)
            absent = newton.absent(states)
            errors = np.c_[newton.apart(image.state, states), _excess(kind[each], image.jacobian, absent)]
            errors, held = errors.reshape(len(rows), len(nudges), -1), np.pad(absent[:: len(nudges)], ((0, 0), (0, 1)))
            matrix = (errors[:, 1:] - errors[:, :1]).transpose(0, 2, 1) / _DIFFERENCE
            step = solved(np.where(held[:, None] | held[..., None], np.eye(size + 1), matrix), -errors[:, 0])
            samples[rows], length = image.samples[:: len(nudges)], np.abs(step).max(axis=1)
            start[rows] = newton.moved(start[rows], np.where(length[:, None] < 1, step[:, :size], 0))
            value[rows] += step[:, size] * unit[rows]
            done = (length < 1e-7) & ~newton.repeats_sooner(samples[rows])
            result[rows[done]] = value[rows[done]]
            rows = rows[~done & (length < 1) & (self.values[0] <= value[rows]) & (value[rows] <= self.values[-1])]
        return Crossings(kind, line, result, start, samples, orbit)

    def _refined(self, located: Crossings, cell: np.ndarray) -> Crossings:
        """Halve the step until each value stands still."""
        rows = np.arange(len(cell))
        for halvings in range(1, MOST_HALVINGS + 1):
            finer = self._polished(located.at(rows), cell[rows], halvings)
            found, change = np.isfinite(finer.value), np.abs(finer.value - located.value[rows])
            for whole, part in zip(located, finer, strict=True):
                whole[rows[found]] = part[found]
            rows = rows[change > _STEADY * np.maximum(np.abs(finer.value), cell[rows])]
        return located

    def _distinct(self, located: Crossings) -> Crossings:
        """By line and value. Two branches lead to each fold."""
        located = located.at(np.lexsort((located.value, located.kind, located.line)))
        same = (np.diff(located.kind) == 0) & (np.diff(located.line) == 0) & (located.kind[1:] == _FOLD)
        same &= np.diff(located.value) < 1e-5 * np.ptp(self.values)
        same &= self.newton.distance(located.samples[1:], located.samples[:-1]) < 1e-2
        located = located.at(np.r_[True, ~same][: len(located.value)])
        return located.at(np.lexsort((located.value, located.line)))
