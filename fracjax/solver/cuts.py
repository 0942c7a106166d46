"""Where a block ends: at its first event, which is located inside a step, or else at its last node."""

from functools import partial, reduce
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax.solver.blocks import State, Stepper, Steps
from fracjax.solver.delays import Lagged
from fracjax.solver.flow import Instant
from fracjax.solver.guards import PROBE, Guards, Tally
from fracjax.solver.lanes import BLOCK, Onset, pick, slack
from fracjax.solver.schemes import Point
from fracjax.solver.within import Path, just_past_root


class Course(NamedTuple):
    """Where each lane is, and what it expects."""

    node: Array  # (lanes,)
    opens: Array  # (lanes,) it is at an event
    after_jump: Array  # (lanes,) which is an impulse, or the start
    onset: Array  # (rows, lanes) see Onset
    margins: Array  # (guards, lanes) at `node`
    beats: Array  # (timed impulses, lanes) how many of each have passed
    tally: Tally


class Cut(NamedTuple):
    """The end of a block. Where no event `happens`, it is the last node."""

    happens: Array  # (lanes,)
    whole: Array  # (lanes,) the steps before the one that it falls in
    part: Array  # (lanes,) of that step, in (0, 1]
    node: Array  # (lanes,)
    u: Array  # (rows, lanes)
    rate: Array
    lagged: Lagged
    crossed: Array  # (guards, lanes)
    first_rate: Array  # f at the start of that step
    change: tuple[Array, Lagged]  # of `u` and `lagged` in a step, at their speeds here
    shift: Array  # (tangents, lanes) how many steps late each makes it

    @classmethod
    def plain(cls, happens: Array, node: Array, point: Point, lagged: Lagged, guards: int, tangents: int) -> "Cut":
        """After BLOCK whole steps."""
        zero, crossed = jnp.zeros_like(node), jnp.zeros((guards, len(node)), bool)
        (u, rate, _), shift = point, jnp.zeros((tangents, len(node)))
        return cls(happens, zero + BLOCK - 1, zero + 1, node, u, rate, lagged, crossed, rate, (u, lagged), shift)


class Cutter:
    def __init__(self, stepper: Stepper, guards: Guards) -> None:
        self.stepper, self.plan, self.lanes, self.flow = stepper, stepper.plan, stepper.lanes, stepper.flow
        self.guards, self.recorder, self.order = guards, stepper.recorder, stepper.kernel.order
        self.powers = [jnp.zeros_like(self.order), *(float(k) ** self.order for k in range(1, BLOCK + 1))]

    def _dues(self, course: Course) -> list[Array]:
        """The node of each timed impulse's next turn."""
        return [] if self.lanes.beats is None else list((course.beats + self.lanes.phases) * self.lanes.beats)

    def first_event(
        self, state: State, course: Course, steps: Steps, margins: list[Array], active: Array
    ) -> tuple[Cut, Array]:
        """The block's end, and the inputs of the whole steps before it."""
        node, last, h = steps.node, steps.points[-1], self.lanes.step
        echoes = [] if state.tape is None or state.tape.echoes is None else list(state.tape.echoes.due)
        due = reduce(jnp.minimum, [*self._dues(course), *echoes], jnp.full_like(node, jnp.inf))
        crossings = [self.guards.crosses(*pair) for pair in pairwise(margins)]
        stops = due <= node + BLOCK + slack(node)
        happens = active & (stops | reduce(jnp.logical_or, crossings).any(axis=0))
        inputs, zero = jnp.stack([point.rate for point in steps.points[:-1]]), jnp.zeros_like(node)
        none = Cut.plain(happens, node + BLOCK, last, steps.lagged[-1], self.guards.count, self.plan.copies - 1)

        def locate() -> tuple[Cut, Array]:
            stop = jnp.where(stops, jnp.clip(due - node, slack(node), BLOCK), jnp.inf)
            whole = jnp.maximum(jnp.ceil(stop - slack(node)) - 1, 0)
            for step in reversed(range(BLOCK)):
                whole = jnp.where(crossings[step].any(axis=0) & (step < whole), step, whole)
            whole = jnp.minimum(whole, BLOCK - 1)
            onset = Onset(jnp.where(happens, course.onset, 0.0), self.order) if self.flow.has_memory else None
            path = Path.of(steps, whole, h, self.stepper.ordinary, onset, self.powers)
            part, crossed, shift = jnp.minimum(stop - whole, 1.0), none.crossed, none.shift
            if self.guards.count:
                ends = pick(margins[:-1], whole), pick(margins[1:], whole)
                part, crossed, shift = self._crossing(state, course, path, ends, part, happens)
            on_time = stop - whole <= part + slack(node)
            at = jnp.where(on_time, due, node + whole + part)
            (u, lagged), change = jax.jvp(path.at, (part,), (zero + 1,))
            if self.plan.tangent is not None and self.recorder and state.tape and state.tape.echoes:
                shift = jnp.where(crossed.any(axis=0), shift, self.recorder.echo_shift(state.tape, at))
            rates = [point.rate for point in steps.points]
            rate = self.flow.rate(at * h, u, lagged, state.sides)
            if state.sides and self.flow.can_slide:  # with memory, only a whole step knows the sliding mix
                rate = jnp.where(state.sides.sliding & self.flow.has_memory, pick(rates[1:], whole), rate)
            cut = Cut(happens, whole, part, at, u, rate, lagged, crossed, pick(rates[:-1], whole), change, shift)
            counts = (np.arange(BLOCK)[:, None, None] < whole) | ~happens
            return jax.tree.map(partial(jnp.where, happens), cut, none), jnp.where(counts, inputs, 0.0)

        return self.plan.style.rarely(lambda: happens, locate, (none, inputs))

    def _crossing(
        self, state: State, course: Course, path: Path, ends: tuple[Array, Array], stop: Array, happens: Array
    ) -> tuple[Array, Array, Array]:
        """The part of the step before its first crossing or `stop`, the guards crossed there, and the shift."""
        crosses, start = self.guards.crosses(*ends), course.node + path.whole
        before = jnp.maximum(ends[0], 0)
        scale = 1 / jnp.where(crosses, before - ends[1], 1.0)

        def scaled(share: Array, u: Array, lagged: Lagged) -> Array:
            """The margins that cross in this step, each in units of its fall."""
            margins = self.guards.margins(Instant((start + share) * self.lanes.step, u, lagged), state.sides)
            return jnp.where(crosses, scale * margins, jnp.inf)

        def along(share: Array) -> Array:
            return scaled(share, *self.flow.states(path.at(share)))

        least = [jnp.where(crosses, scale * each, jnp.inf).min(axis=0) for each in (before, ends[1])]
        low, wanted = jnp.where(course.opens & (path.whole == 0), PROBE, 0.0), happens & crosses.any(axis=0)
        root = just_past_root(lambda share: along(share).min(axis=0), low, (least[0], least[1]), slack(start), wanted)
        part, found = jnp.where(wanted, jnp.minimum(root, stop), stop), wanted & (root <= stop + 2 * slack(start))
        margins, falls = jax.jvp(along, (part,), (jnp.ones_like(part),))
        leads = margins == margins.min(axis=0)
        crossed = found & crosses & (leads | (margins < 0))
        if self.plan.tangent is None:
            return part, crossed, jnp.zeros((0, len(part)))
        # A tangent δu moves the event by -∇g·δu / (dg/ds).
        moved = self.plan.tangent.push(partial(scaled, part), *self.plan.tangent.split(path.at(part)))[1]
        shifts = jnp.where(crossed & leads & (falls < 0), -moved / falls, 0.0)
        return part, crossed, shifts.sum(axis=1) / jnp.maximum(leads.sum(axis=0), 1)

    def firing(self, course: Course, cut: Cut) -> list[Array]:
        """For each impulse, the lanes where it acts at the cut."""
        dues = iter(self._dues(course))
        return [
            cut.happens & (next(dues) <= cut.node + slack(cut.node))
            if pulse.when is None
            else self.guards.fires(number, cut.crossed)
            for number, pulse in enumerate(self.flow.model.pulses)
        ]
