"""Where a block ends: at its first event, which is located inside a step, or else at its last node."""

from collections.abc import Callable
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax.compilers.lanes import pick, where
from fracjax.compilers.loops import BLOCK
from fracjax.methods.schemes import Point
from fracjax.solver.blocks import State, Stepper, Steps
from fracjax.solver.delays import Lagged
from fracjax.solver.events.guards import Guards, Tally
from fracjax.solver.events.interpolant import Path, just_past_root
from fracjax.solver.events.short_steps import Stride
from fracjax.solver.lanes import INSTANT, slack
from fracjax.solver.observers import Onset
from fracjax.solver.sliding import Place

_INSIDE = 0.01  # of a step: a margin that turns nearer than this to a node is seen at the node


class Course(NamedTuple):
    """Where each lane is, and what it expects."""

    node: Array  # (lanes,)
    opens: Array  # (lanes,) it is at an event
    after_jump: Array  # (lanes,) which is an impulse, or the start
    onset: Array  # (rows, lanes) see Onset
    margins: Array  # (guards, lanes) at `node`
    touches: Array  # (guards, lanes) thresholds that count as not yet crossed, though their margins are just negative
    beats: Array  # (timed impulses, lanes) how many of each have passed
    tally: Tally
    stride: Stride | None  # of the block before
    doubt: Array  # (lanes,) flags of codes.Doubt


class Cut(NamedTuple):
    """The end of a block. Where no event `happens`, it is the last node."""

    happens: Array  # (lanes,)
    whole: Array  # (lanes,) the steps before the one that it falls in
    part: Array  # (lanes,) of that step, in (0, 1]
    node: Array  # (lanes,)
    u: Array  # (rows, lanes)
    rate: Array
    lagged: Lagged
    first_rate: Array  # f at the start of that step
    speed: tuple[Array, Lagged]  # of `u` and `lagged`, in a step
    crossed: Array  # (guards, lanes) at this instant
    armed: Array  # (guards, lanes) those on their near sides, or crossed
    close: Array  # (guards, lanes) a margin within this of 0 is on its guard

    @classmethod
    def plain(cls, happens: Array, node: Array, point: Point, lagged: Lagged, guards: int) -> "Cut":
        """After BLOCK whole steps."""
        zero, zeros, (u, rate, _) = jnp.zeros_like(node), jnp.zeros((guards, len(node))), point
        still = jax.tree.map(jnp.zeros_like, (u, lagged))
        return cls(happens, zero + BLOCK - 1, zero + 1, node, u, rate, lagged, rate, still, zeros > 0, zeros > 0, zeros)


class Cutter:
    def __init__(self, stepper: Stepper, guards: Guards) -> None:
        self.stepper, self.plan, self.lanes, self.flow = stepper, stepper.plan, stepper.lanes, stepper.flow
        self.guards, self.order = guards, stepper.kernel.order
        self.powers = [jnp.zeros_like(self.order), *(float(k) ** self.order for k in range(1, BLOCK + 1))]

    def dues(self, beats: Array) -> list[Array]:
        """The node of each timed impulse's next turn."""
        return [] if self.lanes.beats is None else list((beats + self.lanes.phases) * self.lanes.beats)

    def margins(self, state: State, course: Course, steps: Steps) -> list[Array]:
        """At each node of a block."""
        guards, flow, sides = self.guards, self.flow, state.sides
        places = [flow.place(steps.node + k, steps.rows[k], steps.lagged[k]) for k in range(BLOCK + 1)]
        margins = [guards.margins(at, sides) for at in places[1:]]
        if sides and guards.locates_leaving:

            def held(given: tuple[Array, Lagged, Place]) -> Array:
                margins, before, at = given
                aim = flow.of_states(flow.aim(()))._replace(lagged=jax.tree.map(jnp.subtract, at.lagged, before))
                return guards.with_holds(margins, at, sides, aim)

            def with_holds() -> list[Array]:
                given = zip(margins, [at.lagged for at in places[:-1]], places[1:], strict=True)
                return list(jax.lax.map(held, jax.tree.map(lambda *each: jnp.stack(each), *given)))

            margins = self.plan.style.rarely(lambda: sides.sliding, with_holds, margins)
        return [course.margins, *margins]

    def crossings(self, course: Course, margins: list[Array]) -> list[Array]:
        """(guards, lanes) for each step."""
        return [self.guards.crosses(*pair, course.touches) for pair in pairwise(margins)]

    def first_event(
        self, state: State, course: Course, steps: Steps, margins: list[Array], active: Array
    ) -> tuple[Cut, Array]:
        """The block's end, and the inputs of the whole steps before it. `course` has this block's stride."""
        node, last, h, flow = steps.node, steps.points[-1], self.lanes.step, self.flow
        short, length = course.stride[:2] if course.stride else (jnp.zeros_like(active), jnp.ones_like(node))
        # A followed run hands over its state after all that is due there, so that is an instant too.
        ends = (
            []
            if self.lanes.handover is None
            else [jnp.where(node < self.lanes.handover - INSTANT, self.lanes.handover, jnp.inf)]
        )
        echoes = [] if state.tape is None or state.tape.echoes is None else list(state.tape.echoes.due)
        due = reduce(jnp.minimum, [*self.dues(course.beats), *echoes, *ends], jnp.full_like(node, jnp.inf))
        crossings, stops = self.crossings(course, margins), short | (due <= node + BLOCK + slack(node))
        bends = [a - 2 * b + c for a, b, c in zip(margins, margins[1:], margins[2:], strict=False)]
        nears = [
            jnp.abs(a + b) < jnp.abs(bend) for (a, b), bend in zip(pairwise(margins), [bends[0], *bends], strict=True)
        ]
        may_happen = active & (stops | reduce(jnp.logical_or, [*crossings, *nears]).any(axis=0))
        inputs = jnp.stack([point.rate for point in steps.points[:-1]])
        none = Cut.plain(active & False, node + BLOCK, last, steps.lagged[-1], self.guards.count)

        def locate() -> tuple[Cut, Array]:
            # From here on a short step counts as one step.
            on_time = jnp.maximum(due - node, slack(node)) / length
            stop = jnp.minimum(on_time, jnp.where(short, 1.0, _first_turn(margins, bends)))
            whole = jnp.maximum(jnp.ceil(stop - slack(node)) - 1, 0)
            for step in reversed(range(BLOCK)):
                whole = jnp.where(crossings[step].any(axis=0) & (step < whole), step, whole)
            happens, whole = active & (whole < BLOCK), jnp.minimum(whole, BLOCK - 1)
            onset = Onset(jnp.where(happens & ~short, course.onset, 0.0), self.order) if flow.has_memory else None
            path = Path.of(steps, whole, h * length, self.stepper.ordinary, onset, self.powers)
            part, before = jnp.minimum(stop - whole, 1.0), pick(margins[:-1], whole)

            def margins_at(share: Array) -> Array:
                (u, lagged), (_, change) = jax.jvp(path.at, (share,), (1 / length,))
                at = flow.place(node + (whole + share) * length, u, lagged)
                return self.guards.with_holds(
                    self.guards.margins(at, state.sides), at, state.sides, flow.of_states(flow.aim(change))
                )

            if self.guards.count:
                part = self._before_crossing(course, margins_at, before, whole, part, happens)
            is_on_time = on_time - whole <= part + INSTANT
            part = jnp.where(is_on_time, on_time - whole, part)
            at = jnp.where(is_on_time, due, node + (whole + part) * length)
            (u, lagged), speed = jax.jvp(path.at, (part,), (1 / length,))
            rates = [point.rate for point in steps.points]
            first_rate, rate = pick(rates[:-1], whole), flow.rate(at * h, u, lagged, state.sides, flow.aim(speed[1]))
            if state.sides and flow.can_slide and flow.has_memory:  # then only a whole step knows the sliding mix
                rate = jnp.where(state.sides.sliding, first_rate + part * (pick(rates[1:], whole) - first_rate), rate)
            speed = jnp.where(self.stepper.ordinary, h * rate, speed[0]), speed[1]
            guarded = none.crossed, none.armed, none.close
            if self.guards.count:
                guarded = self._gathered(course, before, *jax.jvp(margins_at, (part,), (jnp.ones_like(part),)))
            if course.stride and self.plan.tangent and flow.has_memory:
                # A short step's speed is its chord, which holds half way along it. The tangent must be taken there
                # too, since its ratio to the speed shifts the event, and both grow fast.
                midway = self.plan.tangent.join(flow.states(u), self.plan.tangent.split(path.at(0.5 + 0 * part)[0])[1])
                u = jnp.where(short & guarded[0].any(axis=0) & ~self.stepper.ordinary, midway, u)
            cut = Cut(happens, whole, part * length, at, u, rate, lagged, first_rate, speed, *guarded)
            counts = (np.arange(BLOCK)[:, None, None] < whole) | ~happens
            return where(happens, cut, none), jnp.where(counts, inputs, 0.0)

        return self.plan.style.rarely(lambda: may_happen, locate, (none, inputs))

    def _before_crossing(
        self,
        course: Course,
        margins_at: Callable[[Array], Array],
        before: Array,
        whole: Array,
        stop: Array,
        happens: Array,
    ) -> Array:
        """The part of the step before its first crossing, or else `stop`."""
        after = margins_at(stop)
        crosses, before = self.guards.crosses(before, after, course.touches), jnp.maximum(before, 0)
        scale = 1 / jnp.where(crosses, before - after, 1.0)

        def least(margins: Array) -> Array:
            """Of those that cross, each in units of its fall."""
            return jnp.where(crosses, scale * margins, jnp.inf).min(axis=0)

        low = jnp.minimum(jnp.where(course.opens & (whole == 0), INSTANT, 0.0), stop)
        ends, width, wanted = (least(before), least(after)), slack(course.node + whole), happens & crosses.any(axis=0)
        return just_past_root(lambda share: least(margins_at(share)), (low, stop), ends, width, wanted)

    def _gathered(self, course: Course, before: Array, margins: Array, slopes: Array) -> tuple[Array, Array, Array]:
        """A Cut's `crossed`, `armed` and `close`. A guard that is due within the instant counts as crossed."""
        close, was_armed = INSTANT * jnp.abs(slopes), (before >= 0) | course.touches | self.guards.is_switch
        is_due = was_armed & (slopes < 0) & (margins <= close)
        crossed = self.guards.crosses(before, margins, course.touches) | is_due
        # Rounding may leave a slow orbit further past its guard than an instant's motion does.
        close = jnp.where(crossed, jnp.clip(jnp.abs(margins), close, 1e3 * close), close)
        depth = jnp.where(self.guards.is_switch, -jnp.maximum(margins, before), -margins)  # a switch was no deeper
        close = jnp.where((course.touches | self.guards.is_wall) & was_armed, jnp.maximum(close, depth), close)
        return crossed, was_armed | (margins > 2 * close), 2 * close


def _first_turn(margins: list[Array], bends: list[Array]) -> Array:
    """(lanes,) in steps, where a margin's parabola first turns on the other side of 0 from both its nodes.

    A block that ends there sees both crossings, or finds that there was none.
    """
    first = jnp.full(margins[0].shape[1], jnp.inf)
    for step, ((before, after), bend) in enumerate(zip(pairwise(margins), [bends[0], *bends], strict=True)):
        share = 0.5 - (after - before) / bend
        extreme = before - 0.6 * bend * share**2  # with a fifth to spare
        turns = ((before < 0) == (after < 0)) & ((before < 0) != (extreme < 0)) & (jnp.abs(share - 0.5) < 0.5 - _INSIDE)
        first = jnp.minimum(first, jnp.where(turns, step + share, jnp.inf).min(axis=0, initial=jnp.inf))
    return first
