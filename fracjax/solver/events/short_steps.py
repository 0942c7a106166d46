"""Steps shorter than the grid's, where a variable runs away towards a threshold, as in a neuron's spike.

There f grows so fast that a whole step overshoots, and says nothing about the model. The block is then replaced by one
step in which the variable's own growth rate ∂f/∂u does little, and it ends at that step.
"""

from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax.compilers.lanes import BLOCK, in_any_lane, stacked, where
from fracjax.methods.histories.close_up import SHORTEST
from fracjax.methods.schemes import Point, RungeKutta
from fracjax.solver.blocks import State, Stepper, Steps
from fracjax.solver.delays import Lagged
from fracjax.solver.events.interpolant import hermite
from fracjax.solver.sliding import Sides

TINY = 0.05  # steps. After a spike that needed shorter ones, the f before it says nothing of the orbit's speed
_GROWTH, _GROWTH_AT_FOURTH_ORDER = 0.1, 0.2  # of the time in which a variable's growth multiplies its f by e
_QUICKENING = 1.05  # of f and of its change, from step to step
_LENGTHENING = 2.0  # from step to step after a spike, whose memory fades like a power of the time since
_MOST_CROWDED = 10_000  # at this crowd the steps have stalled. A whole one is then taken, to report the blow-up
_CURVED = 1e-3  # steps. A shorter one is carried on straight, since a cubic would cancel


class StepTaken(NamedTuple):
    """Whether a block was replaced by one short step."""

    short: Array  # (lanes,)
    length: Array  # (lanes,) of that step, up to 1; otherwise 1
    crowd: Array  # (lanes,) each short step adds 1 - 100 length, so only a run of steps under 0.01 builds it up
    memory: Any  # in those lanes, the CloseUp's


class ShortSteps:
    def __init__(self, stepper: Stepper) -> None:
        self.stepper, self.flow, self.lanes, plan = stepper, stepper.flow, stepper.lanes, stepper.plan
        read = [row for impulse in stepper.model.impulses for row in impulse.reads]
        self.watched, self.close_up = np.isin(np.arange(stepper.size), read)[:, None], stepper.history.close_up()
        self.scheme = plan.scheme.for_short_steps()
        self.growth = _GROWTH_AT_FOURTH_ORDER if isinstance(plan.scheme, RungeKutta) else _GROWTH
        self.lingers = self.flow.has_memory and not plan.memory.maps_past  # the memory of a spike outlasts its reset

    def start(self) -> StepTaken:
        one = jnp.ones_like(self.lanes.step)
        return StepTaken(one < 0, one, 0 * one, self.close_up and jnp.zeros_like(self.close_up.weights))

    def shortened(
        self, state: State, steps: Steps, last: StepTaken, active: Array, suspect: Array, memory: Any, power_term: Array
    ) -> tuple[Steps, StepTaken]:
        """The steps, whose first may be short; the nodes after that one then lie as far apart, on its curve.

        The `suspect` lanes cross a threshold in this block. `memory` and `power_term` are those at the block's start.
        """

        def checked(taken: StepTaken) -> tuple[Steps, StepTaken]:
            nodes = steps.node + np.arange(BLOCK + 1.0)[:, None], stacked(steps.rows), stacked(steps.lagged)
            longest = lax.map(lambda at: self._longest(state.sides, *at), nodes)
            length = jnp.clip(jnp.where(jnp.isnan(longest[0]), 1.0, longest[0]), SHORTEST, 1.0)
            short = suspect & ~(longest >= 1).all(axis=0)
            if self.lingers:
                short |= last.length < 1 / _LENGTHENING
                length = jnp.minimum(length, _LENGTHENING * last.length)
            short &= active & (last.crowd < _MOST_CROWDED)
            crowd = jnp.where(short, jnp.maximum(last.crowd + 1 - 100 * length, 0), 0.0)
            taken = StepTaken(short, jnp.where(short, length, 1.0), crowd, taken.memory)
            step = partial(self._step, state, steps, last.short, memory, power_term)
            return lax.cond(in_any_lane(short), step, lambda same: (steps, same), taken)

        rates = [self.flow.states(point.rate) for point in steps.points[-3:]]
        suspect = last.short | (active & (suspect | (self.watched & _quickens(*rates)).any(axis=0)))
        return lax.cond(in_any_lane(suspect), checked, lambda same: (steps, same), last)

    def _longest(self, sides: Sides | None, node: Array, rows: Array, lagged: Lagged) -> Array:
        """(lanes,) the longest step from here, or NaN.

        With J the Jacobian among the variables that thresholds read, their growth rate is the lesser of (J f) / f,
        which is free of units, and |J 1|, which is finite where f = 0. With one such variable, both are ∂f/∂u.
        """
        flow, at = self.flow, self.flow.place(node, rows, lagged)

        def field(u: Array) -> Array:
            if sides and flow.switching:
                return flow.switching.rate(at._replace(u=u), sides.modes)
            return flow.apply_at(flow.model.flow, at._replace(u=u))

        rate, change = jax.linearize(field, at.u)
        along = change(jnp.where(self.watched, rate, 0.0)) / jnp.where(rate == 0, jnp.inf, rate)
        # Near the end of the range of numbers the product overflows before f does.
        growth = jnp.minimum(jnp.where(jnp.isnan(along), jnp.inf, along), jnp.abs(change(self.watched + 0 * rate)))
        order, scale = flow.states((flow.kernel.order, flow.kernel.scale))
        growth = jnp.where(self.watched, jnp.maximum(growth * scale, 1e-30), 1e-30)
        longest = self.growth * jnp.exp(-jnp.log(growth) / order if flow.has_memory else -jnp.log(growth))
        return jnp.where(jnp.isfinite(rate).all(axis=0), longest.min(axis=0), jnp.nan)

    def _step(
        self, state: State, steps: Steps, was_short: Array, memory: Any, power_term: Array, taken: StepTaken
    ) -> tuple[Steps, StepTaken]:
        stepper, length, now = self.stepper, taken.length, state.point
        gain, remembered = length * stepper.gain, []
        if self.close_up:
            entered = self.close_up.entered(memory, now.rate, now.rate - power_term / self.flow.weight)
            taken = taken._replace(memory=jnp.where(was_short, taken.memory, entered))
            faded, newest = self.close_up.over(taken.memory, length, now.rate)
            gain = jnp.where(stepper.flow.ordinary, gain, newest.sum(axis=0))
            remembered = [state.base + faded.sum(axis=0)]
        rises = [jnp.where(jnp.isfinite(b), length * (b - a), 0.0) for a, b in zip(*steps.lagged[:2], strict=True)]

        def lagged_of(u: Array, count: int = 1) -> Lagged:
            return tuple(first + count * rise for first, rise in zip(state.lagged, rises, strict=True))

        equation = stepper.equation(now, remembered, state.lagged, lagged_of, state.sides, (length, gain))
        trendless = now._replace(own=self.scheme.without_trend(now.rate))
        end, stuck = self.scheme.step(equation, (steps.node + length) * self.lanes.step, trendless, remembered)
        u = end.u if stuck is None else jnp.where(stuck, jnp.nan, end.u)
        rows = [now.u + k * (u - now.u) for k in range(BLOCK + 1)]
        own = stepper.plan.scheme.without_trend(end.rate)
        points = [now, *(Point(each, end.rate, own) for each in [u, *rows[2:]])]
        lagged = [state.lagged, *(lagged_of(each, k) for k, each in enumerate(rows[1:], start=1))]
        stuck_in_turn = [None if each is None else each & ~taken.short for each in steps.stuck]
        points, lagged = where(taken.short, (points, lagged), (steps.points, steps.lagged))
        return Steps(steps.node, points, lagged, stuck_in_turn), taken

    def on_grid(self, steps: Steps, taken: StepTaken) -> Steps:
        """The same with its nodes a whole step apart, as observers and delays expect them."""

        def spread() -> list[Array]:
            first, last = steps.points[:2]
            rise, h = last.u - first.u, taken.length * self.lanes.step
            curved = self.flow.ordinary & (taken.length > _CURVED)
            early, late = (jnp.where(curved, each, 0.0) for each in (h * first.rate - rise, rise - h * last.rate))
            shares = [k / taken.length for k in range(BLOCK + 1)]
            rows = [hermite(first.u, rise, early, late, share) for share in shares]
            return list(where(taken.short, rows, steps.rows))

        rows = lax.cond(in_any_lane(taken.short), spread, lambda: steps.rows)
        return steps._replace(points=[point._replace(u=u) for point, u in zip(steps.points, rows, strict=True)])


def _quickens(first: Array, second: Array, third: Array) -> Array:
    """Whether f and its change both grow, or f is no number. At a turning point only f itself grows."""
    pairs = (second, third), (second - first, third - second)
    grows = reduce(jnp.logical_and, (jnp.abs(after) > _QUICKENING * jnp.abs(before) for before, after in pairs))
    return grows | ~jnp.isfinite(third)
