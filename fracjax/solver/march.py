"""The one time loop: periods, made of blocks, made of steps.

u(t) = base + J^α f(t), where `base` holds the initial state and the jumps. The history supplies `far`, the part of
the integral that comes from before the current block, and decides how the blocks are nested.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax.rules import Model, Rule
from fracjax.solver import failure, schemes
from fracjax.solver.histories import HISTORIES
from fracjax.solver.histories.base import Fed
from fracjax.solver.plan import BLOCK, Block, Lanes, Observer, Plan, pick
from fracjax.solver.weights import Kernel, newest_weight


class State(NamedTuple):
    """What passes from block to block. The first five are (rows, lanes)."""

    u: Array
    rate: Array  # f(u)
    before: Array  # f one step earlier, or `rate` just after a jump
    base: Array
    offset: Array  # at order 1: the rectangle sum minus the known part of the trapezoid sum
    marks: Array  # (d, lanes) see failure.py
    doublings: Array  # (lanes,) see Block
    shrink: Array  # (rows, lanes) the factor that the next block ends with
    seen: tuple[Any, ...]  # one for each observer


class Outcome(NamedTuple):
    """The end of a run."""

    status: Array
    failed_node: Array
    last_sound: Array  # nothing observed after this node counts
    seen: tuple[Any, ...]


def march(model: Model, plan: Plan, observers: tuple[Observer, ...], lanes: Lanes) -> Outcome:
    """Solve every lane to its last node."""
    run = _Run(model, plan, observers, lanes)
    state = run.history.over_periods(run.period, run.start())
    return Outcome(*failure.verdict(state.marks, lanes.last), state.seen)


class _Run:
    def __init__(self, model: Model, plan: Plan, observers: tuple[Observer, ...], lanes: Lanes) -> None:
        self.model, self.plan, self.observers, self.lanes = model, plan, observers, lanes
        self.size = len(lanes.initial)
        copies = 2 if plan.renormalise else 1
        self.rows = copies * self.size
        self.field = self._on_rows(model.rhs)
        self.ordinary = np.tile(plan.ordinary, copies)[:, None]
        # The textbook predictor is a second convolution of the same values: more rows, with another rule.
        self.rules = 2 if plan.scheme == "pece" else 1
        order = jnp.tile(lanes.order, (copies * self.rules, 1))
        kernel = Kernel(
            order[: 1 if plan.single_order else None, : 1 if plan.equal_orders else None],
            lanes.step[None] ** order,
            jnp.arange(2 * self.rows)[:, None] >= self.rows if self.rules == 2 else None,
        )
        self.near = kernel.scale[None] * kernel.node(jnp.arange(1, BLOCK + 1)[:, None, None])
        self.gain = (kernel.scale * newest_weight(kernel.order))[: self.rows]
        self.slope = self._padded(jnp.where(lanes.order > 1, lanes.slope, 0.0))
        self.longest_period, self.first_window = jnp.max(lanes.steps), jnp.min(lanes.window)
        self.history = HISTORIES[plan.history](plan, lanes, kernel, lambda state: jnp.isinf(state.marks).all(0).any())

    def _on_rows(self, rule: Rule) -> schemes.Field:
        def field(t: Array, u: Array) -> Array:
            return rule(t, u, self.lanes.params)

        return schemes.with_tangent(field) if self.plan.renormalise else field

    def _padded(self, values: Array, tangent: Any = 0.0) -> Array:
        """(d, lanes) -> (rows, lanes)."""
        return jnp.concatenate([values, jnp.broadcast_to(tangent, values.shape)])[: self.rows]

    def start(self) -> State:
        # A direction with no symmetry, so that it has a part along the most unstable one.
        u = self._padded(self.lanes.initial, np.cos(np.arange(1.0, self.size + 1))[:, None])
        zero = jnp.zeros_like(u)
        marks = jnp.full(self.lanes.initial.shape, jnp.inf)
        seen = tuple(observer.start(self.lanes) for observer in self.observers)
        return State(u, zero, zero, u, zero, marks, jnp.zeros(u.shape[1]), jnp.ones_like(u), seen)

    def period(self, index: Array, state: State, memory: Any) -> tuple[State, Any]:
        """The jump that opens a period, then its blocks."""
        node = (index * self.lanes.steps).astype(float)  # whole numbers, as floats because those vectorise
        t, u, marks = node * self.lanes.step, state.u, state.marks
        if self.model.jump is not None:
            u = jnp.where((index > 0) & (node < self.lanes.last)[None], self._on_rows(self.model.jump)(t, u), u)
            marks = jnp.minimum(marks, failure.mark_jump(node, u[: self.size], self.model.nonnegative))
        rate = self.field(t, u)
        if self.plan.restart:
            base, kick, offset = u, -rate, 0.0 * rate
        else:
            base, kick, offset = state.base + (u - state.u), state.rate - rate, state.offset
        offset = offset - self.lanes.step[None] / 2 * kick
        state = state._replace(u=u, rate=rate, before=rate, base=base, offset=offset, marks=marks)
        kick = jnp.concatenate([kick, jnp.zeros_like(kick)][: self.rules])
        return self.history.over_blocks(lambda *args: self.block(index, node, *args), index, state, memory, kick)

    def block(
        self, period: Array, period_start: Array, index: Array, state: State, far: Array | None
    ) -> tuple[State, Fed]:
        """BLOCK steps, checked and observed together. Steps past the end of the period are computed and dropped."""
        lanes, plan, size = self.lanes, self.plan, self.size
        node = period_start + index * BLOCK
        valid = jnp.clip(jnp.minimum(lanes.steps - index * float(BLOCK), lanes.last - node), 0, BLOCK)
        states, rates, stuck = [state.u], [state.before, state.rate], []
        # At order 1 the textbook scheme adds to its trapezoid sum, which differs from u by the corrector's residual.
        textbook, sums = plan.scheme == "pece" and any(plan.ordinary), [state.base]
        for i in range(BLOCK):
            t = (node + (i + 1)) * lanes.step
            u, unconverged = self.step(
                t, state, (sums if textbook else states)[-1], rates, None if far is None else far[i]
            )
            states.append(u)
            rates.append(self.field(t, u))
            stuck.append(unconverged)
            sums.append(sums[-1] + lanes.step[None] / 2 * (rates[-2] + rates[-1]))
        visible = tuple(u[:size] for u in states)
        marks = jnp.minimum(
            state.marks, failure.mark_block(node, valid, visible, stuck, lanes.initial, self.model.nonnegative)
        )
        inputs = jnp.tile(jnp.stack(rates[1:-1]), (1, self.rules, 1))
        u, rate = states[-1], rates[-1]
        if plan.ragged:
            u, rate = pick(states, valid[None]), pick(rates[1:], valid[None])
            inputs = jnp.where(jnp.arange(BLOCK)[:, None, None] < valid[None, None], inputs, 0.0)
        if textbook:
            state = state._replace(base=jnp.where(self.ordinary, pick(sums, valid[None]), state.base))
        nears_window = period * self.longest_period + (index + 1) * BLOCK >= self.first_window
        reached = jnp.where(valid > 0, node + (valid if plan.ragged else BLOCK), -1.0)
        block = Block(node, index == 0, nears_window, valid, visible, reached, u[:size], u[size:], state.doublings)
        seen = tuple(each.observe(old, block, lanes) for each, old in zip(self.observers, state.seen, strict=True))
        state = state._replace(u=u, rate=rate, before=rates[-2], marks=marks, seen=seen)
        if not plan.renormalise:
            return state, Fed(inputs, valid, None)
        due = index % plan.renormalise == 0
        return self.renormalised(state, due), Fed(inputs, valid, jnp.tile(state.shrink, (self.rules, 1)))

    def step(
        self, t: Array, state: State, u: Array, rates: list[Array], far: Array | None
    ) -> tuple[Array, Array | None]:
        """The state at t, and which lanes are stuck. `rates` holds f from one step before the block until now."""
        plan, h, rows = self.plan, self.lanes.step, self.rows
        if plan.scheme == "rk4":
            return schemes.runge_kutta(self.field, t - h, h, u, rates[-1]), None
        # Order 1 advances by increments: base + a long sum would lose a state far below the base's last digit.
        known = u + h[None] / 2 * rates[-1]
        rectangle = known + state.offset
        if far is not None:
            base = state.base + self.slope * t[None] if plan.sloped else state.base
            sums = [
                base + far[part] + sum(self.near[age, part] * rate for age, rate in enumerate(rates[:0:-1]))
                for part in (slice(rows), slice(rows, None))[: self.rules]
            ]
            known = jnp.where(self.ordinary, known, sums[0]) if any(plan.ordinary) else sums[0]
            rectangle = jnp.where(self.ordinary, rectangle, sums[-1])
        if plan.scheme == "implicit":
            return schemes.newton(self.field, t, known, self.gain, u)
        guess = rectangle if plan.scheme == "pece" else known + self.gain * (2 * rates[-1] - rates[-2])
        return schemes.correct(self.field, t, known, self.gain, guess, plan.corrections), None

    def renormalised(self, state: State, due: Array) -> State:
        """Scale the tangent by `shrink`, as the history does. It is a power of two, so nothing is rounded.

        Each factor is chosen a block ahead. XLA would otherwise compute it again for every entry of the memory.
        """
        u, rate, before, base, offset = (state.shrink * value for value in state[:5])
        size = reduce(jnp.maximum, jnp.abs(u[self.size :]))
        exponent = jnp.clip(_exponent(size), -900, 900)
        exponent = jnp.where((due | (jnp.abs(exponent) > 200)) & (size > 0), exponent, 0)  # never wait for an overflow
        shrink = lax.bitcast_convert_type((1023 - exponent) << 52, jnp.float64)
        shrink = jnp.concatenate([jnp.ones_like(state.marks), jnp.broadcast_to(shrink, state.marks.shape)])
        doublings = state.doublings - _exponent(state.shrink[-1])
        return State(u, rate, before, base, offset, state.marks, doublings, shrink, state.seen)


def _exponent(positive: Array) -> Array:
    """floor(log2), read from the bits."""
    return (lax.bitcast_convert_type(positive, jnp.int64) >> 52) - 1023
