"""The solution within one step of a block, and where on it a function turns negative."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax.compilers.lanes import BLOCK, in_any_lane, pick
from fracjax.solver.blocks import Steps
from fracjax.solver.delays import Lagged
from fracjax.solver.observers import PowerTerm

_SECANT_TURNS, _MOST_TURNS = 12, 50  # then bisection, which halves a step to rounding in the rest


class Interpolant(NamedTuple):
    """The rows within a step: `hermite`, plus the PowerTerm of any event that opened the block."""

    whole: Array  # (lanes,) steps of the block before this one
    first: Array
    rise: Array
    early: Array
    late: Array
    power_term: PowerTerm | None
    lagged: tuple[tuple[Array, Array, Array], ...]  # for each delay, a parabola's first, rise and bend

    @classmethod
    def of(
        cls,
        steps: Steps,
        whole: Array,
        h: Array,
        ordinary: np.ndarray,
        power_term: PowerTerm | None,
        powers: Sequence[Array],
    ) -> "Interpolant":
        """Hermite's cubic at order 1, and otherwise a parabola. `powers` are k^order for each node k."""
        first, rise, bend = _parabola(_smooth(steps, power_term, powers), whole)
        rates = [point.rate for point in steps.points]
        early, late = h * pick(rates[:-1], whole) - rise, rise - h * pick(rates[1:], whole)
        if not ordinary.all():
            early, late = jnp.where(ordinary, early, bend), jnp.where(ordinary, late, bend)
        lagged = tuple(_parabola(each, whole) for each in zip(*steps.lagged, strict=True))
        return cls(whole, first, rise, early, late, power_term, lagged)

    def with_cubic(self, steps: Steps, ordinary: np.ndarray, powers: Sequence[Array]) -> "Interpolant":
        """In place of the parabola: through the node before its three, or at a block's start the node after them."""
        values, whole = _smooth(steps, self.power_term, powers), self.whole
        thirds = [d - a - 3 * (c - b) for a, b, c, d in zip(values, values[1:], values[2:], values[3:], strict=False)]
        third = pick(thirds, whole - 2) / 6
        third = jnp.where(ordinary | ~jnp.isfinite(third), 0.0, third)
        beside = jnp.where(whole > 0, -1.0, 2.0)  # the parabola's third node
        return self._replace(early=self.early + third * beside, late=self.late + third * (beside - 1))

    def at(self, share: Array) -> tuple[Array, Lagged]:
        u = hermite(self.first, self.rise, self.early, self.late, share)
        if self.power_term is not None:
            u += self.power_term.at(self.whole + share)
        return u, tuple(first + share * (rise + (1 - share) * bend) for first, rise, bend in self.lagged)


def hermite(first: Array, rise: Array, early: Array, late: Array, s: Array) -> Array:
    """The cubic from `first` at s = 0 to first + rise at 1, with the slopes rise + early and rise - late there."""
    return first + s * (rise + (1 - s) * ((1 - s) * early + s * late))


def _smooth(steps: Steps, power_term: PowerTerm | None, powers: Sequence[Array]) -> list[Array]:
    if power_term is None:
        return steps.rows
    return [u - power_term.size * power for u, power in zip(steps.rows, powers, strict=True)]


def _parabola(values: Sequence[Array], whole: Array) -> tuple[Array, Array, Array]:
    """Through a step's ends and the node before it, or after it if it is the block's first."""
    first, last = pick(values[:-1], whole), pick(values[1:], whole)
    third, rise = pick([values[2], *values[: BLOCK - 1]], whole), last - first
    bend = jnp.where(whole > 0, first - third - rise, rise - third + last) / 2
    return first, rise, jnp.where(jnp.isfinite(bend), bend, 0.0)


class _Bracket(NamedTuple):
    turns: int
    low: Array
    high: Array
    older: tuple[Array, Array]  # the last two trials, and the values there
    newer: tuple[Array, Array]


def just_past_root(
    function: Callable[[Array], Array],
    span: tuple[Array, Array],
    ends: tuple[Array, Array],
    width: Array,
    wanted: Array,
) -> Array:
    """A share of the step where `function` is negative, within `width` of one where it is not.

    `ends` are its values at those of `span`. Secant steps are kept inside the bracket, and are never so short that they
    cannot close it. A lane that is done is left alone, so that it does not depend on how long its neighbours take.
    """

    def is_open(bracket: _Bracket) -> Array:
        return wanted & (bracket.high - bracket.low > width)

    def narrow(bracket: _Bracket) -> _Bracket:
        turns, low, high, (x0, y0), (x1, y1) = bracket
        move = y1 * (x0 - x1) / (y1 - y0)
        trial = x1 + jnp.where(jnp.abs(move) < width / 2, jnp.where(y1 < 0, -width, width) / 2, move)
        trial = jnp.where(trial <= low, low + width / 2, trial)
        trial = jnp.where((trial < high) & (turns < _SECANT_TURNS), trial, (low + high) / 2)
        value = function(trial)
        past, short = is_open(bracket) & (value < 0), is_open(bracket) & ~(value < 0)
        return _Bracket(turns + 1, jnp.where(short, trial, low), jnp.where(past, trial, high), (x1, y1), (trial, value))

    start = _Bracket(0, *span, (span[0], ends[0]), (span[1], ends[1]))
    return lax.while_loop(lambda each: (each.turns < _MOST_TURNS) & in_any_lane(is_open(each)), narrow, start).high
