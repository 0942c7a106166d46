"""The one time loop: for each period, its event; for each block, recall, step, observe and absorb.

u(t) = base + J^α f(t), where `base` holds the initial state and the jumps. The history recalls `far`, the part of the
integral that comes from before the current block, and decides how the blocks are nested.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax.fused.lanes import in_any_lane
from fracjax.rules import Model, Rule
from fracjax.solver import events, failure
from fracjax.solver.histories.base import Fed
from fracjax.solver.lanes import BLOCK, Block, Lanes, pick
from fracjax.solver.loops import Loops
from fracjax.solver.plan import Plan
from fracjax.solver.schemes import Equation, Field, Point
from fracjax.solver.tangents import Scale
from fracjax.solver.weights import newest_weight


class State(NamedTuple):
    """What passes from block to block."""

    point: Point
    base: Array  # (rows, lanes)
    marks: Array  # (d, lanes) see failure.py
    scale: Scale | None  # of the tangent
    seen: Any  # by each observer


class Outcome(NamedTuple):
    """The end of a run."""

    status: Array
    failed_node: Array
    last_sound: Array  # nothing observed after this node counts
    seen: Any  # each observer's report, in that observer's place


def march(model: Model, plan: Plan, observers: Any, lanes: Lanes) -> Outcome:
    """Solve every lane to its last node. `observers` is one Observer, or a tuple of them, which may have names."""
    with jax.numpy_rank_promotion("allow"):
        run = _Run(model, plan, observers, lanes)
        state = run.history.over_periods(run.period, run.start())
        seen = jax.tree.map(lambda observer, seen: observer.finish(seen), observers, state.seen)
        return Outcome(*failure.verdict(state.marks, lanes.last), seen)


class _Run:
    def __init__(self, model: Model, plan: Plan, observers: Any, lanes: Lanes) -> None:
        self.model, self.plan, self.observers, self.lanes = model, plan, observers, lanes
        self.size = len(lanes.initial)
        kernel = plan.history.kernel(jnp.tile(lanes.order, (plan.copies, 1)), lanes.step, plan.scheme.rules)
        loops = Loops(plan.timing, lanes, alive=lambda state: failure.unmarked(state.marks))
        self.history = plan.history.begin(loops, plan.memory, kernel, rescaled=plan.tangent is not None)
        self.near = jnp.unstack(kernel.scale * kernel.node(jnp.arange(1, BLOCK + 1)[:, None, None]))
        self.equation = Equation(
            field=self._on_rows(model.rhs),
            h=lanes.step,
            gain=(kernel.scale * newest_weight(kernel.order))[: plan.rows],
            ordinary=np.tile(plan.orders.ordinary, plan.copies)[:, None],
        )
        self.slope = jnp.pad(jnp.where(lanes.order > 1, lanes.slope, 0.0), ((0, plan.rows - self.size), (0, 0)))

    def _on_rows(self, rule: Rule) -> Field:
        differentiated = self.plan.tangent is not None or self.plan.scheme.iterates
        field = partial(rule, p=self.lanes.params, finite_slopes=differentiated)
        return field if self.plan.tangent is None else self.plan.tangent.extend(field)

    def _for_each_rule(self, rows: Array) -> Array:
        """The rectangle rule is a second convolution of the same values, so the history takes it as more rows."""
        return jnp.concatenate([rows] * self.plan.scheme.rules, axis=-2)

    def start(self) -> State:
        initial, tangent = jnp.asarray(self.lanes.initial), self.plan.tangent
        u, scale = (initial, None) if tangent is None else tangent.start(initial)
        point = Point(u, jnp.zeros_like(u), self.plan.scheme.start(u))
        seen = jax.tree.map(lambda observer: observer.start(self.lanes), self.observers)
        return State(point, u, jnp.full(initial.shape, jnp.inf), scale, seen)

    def period(self, index: Array, state: State, memory: Any) -> tuple[State, Any]:
        """The event that opens a period, then its blocks."""
        model, plan, lanes = self.model, self.plan, self.lanes
        node = (index * lanes.steps).astype(float)  # whole numbers, as floats because those vectorise
        jump = None if model.jump is None else self._on_rows(model.jump)
        fires = (index > 0) & (node < lanes.last)
        event = events.cross(state.point, node * lanes.step, fires, jump, self.equation.field, plan.memory)
        own = plan.scheme.after_event(state.point.own, event, plan.memory, lanes.step)
        base = plan.memory.base_after(state.base, event.before, event.after)
        state = state._replace(point=Point(event.after, event.rate, own), base=base)
        if jump is not None:
            marks = failure.mark_jump(node, event.after[: self.size], model.nonnegative)
            state = state._replace(marks=jnp.minimum(state.marks, marks))
        kick = jnp.pad(event.kick, ((0, plan.rows * (plan.scheme.rules - 1)), (0, 0)))  # the rectangle rule needs none
        length = jnp.minimum(lanes.steps, lanes.last - node)
        return self.history.over_blocks(partial(self.block, node, length), index, state, memory, kick)

    def block(self, start: Array, length: Array, index: Array, state: State, far: Array | None) -> tuple[State, Fed]:
        """BLOCK steps, checked and observed together. Steps past the end of the period are computed and dropped."""
        plan, done = self.plan, index * float(BLOCK)
        node, left = start + done, length - done
        valid = jnp.where(left < BLOCK, jnp.where(left > 0, left, 0.0), BLOCK)
        points, stuck = self.steps(node, state, far)
        states = tuple(point.u[: self.size] for point in points)
        inputs, end = jnp.stack([point.rate for point in points[:-1]]), points[-1]
        if plan.timing.ragged:
            cut_short = partial(self._cut_short, points, inputs, valid)
            inputs, end = plan.style.rarely(lambda: left < BLOCK, cut_short, (inputs, end))
        watch = failure.Watch(self.lanes.initial, self.model.nonnegative)
        marks = plan.style.rarely(
            lambda: watch.suspects(states, stuck) & failure.unmarked(state.marks),
            lambda: jnp.minimum(state.marks, watch.mark_block(node, valid, states, stuck)),
            state.marks,
        )
        block = Block(
            node=node,
            opens_period=index == 0,
            nears_window=in_any_lane(node >= self.lanes.window - BLOCK),
            valid=valid,
            states=states,
            reached=jnp.where(left > 0, node + (valid if plan.timing.ragged else BLOCK), -1.0),
            end=end.u[: self.size],
            tangent=end.u[self.size :],
            doublings=None if state.scale is None else state.scale.doublings,
        )
        seen = jax.tree.map(
            lambda observer, seen: observer.observe(seen, block, self.lanes), self.observers, state.seen
        )
        fed = Fed(self._for_each_rule(inputs), valid, None)
        if plan.tangent is None or state.scale is None:
            return State(end, state.base, marks, None, seen), fed
        end, base = plan.tangent.rescale((end, state.base), state.scale)
        fed = fed._replace(factor=self._for_each_rule(state.scale.shrink))
        return State(end, base, marks, plan.tangent.next_scale(end.u, state.scale, index), seen), fed

    def steps(self, node: Array, state: State, far: Array | None) -> tuple[list[Point], list[Array | None]]:
        """The BLOCK + 1 points from `node`, and for each step the lanes where it was not found."""
        plan = self.plan

        def step(carry: tuple[Point, list[Array]], number: Array) -> tuple[Any, tuple[Point, Array | None]]:
            now, ahead = carry  # `ahead` holds base + the sum so far, as seen from each coming node
            t, remembered = (node + number) * self.lanes.step, []
            if ahead:
                ahead = [
                    total + weight * self._for_each_rule(now.rate)
                    for total, weight in zip(ahead, self.near, strict=True)
                ]
                remembered = jnp.split(ahead[0], plan.scheme.rules)
                ahead = [*ahead[1:], jnp.zeros_like(ahead[0])]
            if plan.orders.sloped:
                remembered = [total + self.slope * t for total in remembered]
            point, stuck = plan.scheme.step(self.equation, t, now, remembered)
            return (point, ahead), (point, stuck)

        ahead = [] if far is None else [self._for_each_rule(state.base) + each for each in jnp.unstack(far)]
        _, taken = plan.style.over_steps(step, (state.point, ahead))
        return [state.point, *(point for point, _ in taken)], [stuck for _, stuck in taken]

    def _cut_short(self, points: list[Point], inputs: Array, valid: Array) -> tuple[Array, Point]:
        """The inputs without the steps that do not count, and the point after those that do."""
        u, rate, own = zip(*points, strict=True)
        end = Point(pick(u, valid), pick(rate, valid), self.plan.scheme.after_steps(own, valid))
        return jnp.where(np.arange(BLOCK)[:, None, None] < valid, inputs, 0.0), end
