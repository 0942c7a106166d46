"""The calendar of a run whose events fall between nodes: impulses at any time, thresholds, switches and echoes.

A block runs on with the old f. The first event in it is then located inside its step, the history takes in f up to
that point, and a new grid starts there. So each lane has its own time.
"""

from functools import partial, reduce
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from fracjax.fused.lanes import in_any_lane
from fracjax.solver import failure
from fracjax.solver.blocks import Span, State, Stepper, Steps
from fracjax.solver.delays import Lagged
from fracjax.solver.flow import Instant
from fracjax.solver.guards import PROBE, Guards, Tally
from fracjax.solver.histories.base import Ending, Fed
from fracjax.solver.lanes import BLOCK, Located, Onset, pick, slack
from fracjax.solver.memories import Jump
from fracjax.solver.schemes import Event, Point
from fracjax.solver.weights import spike_weight
from fracjax.solver.within import Path, just_past_root


class Course(NamedTuple):
    """Where each lane is, and what it expects."""

    node: Array  # (lanes,)
    opens: Array  # (lanes,) an event has just happened
    after_jump: Array  # (lanes,) and it was an impulse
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
    shift: Array  # (lanes,) how many steps late the tangent makes it


class Segments:
    def __init__(self, stepper: Stepper) -> None:
        self.stepper, self.plan, self.lanes, self.flow = stepper, stepper.plan, stepper.lanes, stepper.flow
        self.history, self.recorder, self.guards = stepper.history, stepper.recorder, Guards(stepper.flow)
        self.order, scale = stepper.kernel.order, stepper.kernel.scale
        self.has_memory = not stepper.ordinary.all()
        self.powers = [jnp.zeros_like(scale), *(float(k) ** self.order for k in range(1, BLOCK + 1))]
        self.onset_weight = scale * jnp.exp(-gammaln(self.order + 1))
        self.spike_weight = scale * spike_weight(self.order)

    def solve(self) -> State:
        def goes_on(carry: tuple[State, Course, Any]) -> Array:
            return in_any_lane(self._active(*carry[:2]))

        return lax.while_loop(goes_on, lambda carry: self.block(*carry), self._start())[0]

    def _active(self, state: State, course: Course) -> Array:
        return (course.node < self.lanes.last - slack(course.node)) & failure.unmarked(state.marks)

    def _start(self) -> tuple[State, Course, Any]:
        state, zero = self.stepper.start(), jnp.zeros_like(self.lanes.step)
        u, always, timed = state.point.u, zero == 0, 0 if self.lanes.beats is None else len(self.lanes.beats)
        nothing = jnp.zeros((self.guards.count, len(zero)))
        course = Course(
            zero, always, always, u, nothing, jnp.zeros((timed, len(zero))), self.guards.no_events(len(zero))
        )
        rate = self.flow.rate(zero, u, state.lagged, state.sides)
        event = Event(Jump.of(lambda same: same, u, ~always), rate, -rate)
        return self._open(state, course, self.history.empty(), event, u, always, nothing < 0)

    def _dues(self, course: Course) -> list[Array]:
        """The node of each timed impulse's next turn."""
        return [] if self.lanes.beats is None else list((course.beats + self.lanes.phases) * self.lanes.beats)

    def block(self, state: State, course: Course, memory: Any) -> tuple[State, Course, Any]:
        stepper, lanes, style, node = self.stepper, self.lanes, self.plan.style, course.node
        active = self._active(state, course)
        steps = stepper.steps(node, state, self.history.recall(memory, 0, 0))
        margins = [course.margins] + [
            self.guards.margins(self.flow.instant(node + k, point.u, lagged), state.sides)
            for k, (point, lagged) in enumerate(zip(steps.points, steps.lagged, strict=True))
            if k
        ]
        cut, inputs = self._first_event(state, course, steps, margins, active)
        fires = self._firing(course, cut)
        jumps = reduce(jnp.logical_or, fires, jnp.zeros_like(active))
        valid = jnp.where(active, jnp.minimum(cut.whole + cut.part, lanes.last - node + slack(node)), 0.0)
        located = Located(
            onset=Onset(*self.flow.states((self._onset(course), self.order))) if self.has_memory else None,
            trusted=cut.whole + 1,
            sliding=state.sides.sliding if state.sides and self.flow.can_slide else None,
            rate=self.flow.states(cut.rate),
        )
        within = cut.node <= lanes.last + slack(node)
        end, reached = Point(cut.u, cut.rate, steps.points[-1].own), jnp.where(active, cut.node, -1.0)
        span = Span(course.opens, course.after_jump, jumps & within, valid, reached, end, cut.lagged, located)
        state = stepper.conclude(state, steps, span)
        memory = self.history.absorb(memory, 0, 0, Fed(inputs, valid, None))
        if (sides := state.sides) and self.flow.can_slide:
            released = partial(self.flow.released, self.flow.instant(cut.node, cut.u, cut.lagged), sides)
            free = style.rarely(lambda: sides.sliding, released, sides)
            state = state._replace(sides=jax.tree.map(partial(jnp.where, cut.happens), sides, free))
        course = course._replace(node=jnp.where(active, cut.node, node), opens=cut.happens, after_jump=jumps)
        # The samples stay out of the branch, so that they are not copied.
        carry = state._replace(seen=None), course._replace(margins=margins[-1]), memory
        crossed, course, memory = style.rarely_change(cut.happens, lambda each: self._cross(cut, fires, *each), carry)
        state = crossed._replace(seen=state.seen)
        if state.scale is None:
            return state, course, memory
        shrink = state.scale.shrink
        memory = style.rarely_change(shrink[-1] != 1, partial(self.history.mapped, change=shrink.__mul__), memory)
        return stepper.rescaled(state, 0), course._replace(onset=shrink * course.onset), memory

    def _onset(self, course: Course) -> Array:
        return jnp.where(course.opens & ~self.stepper.ordinary, course.onset, 0.0)

    def _first_event(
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
        none = Cut(
            *(happens, zero + BLOCK - 1, zero + 1, node + BLOCK, last.u, last.rate, steps.lagged[-1]),
            *(jnp.zeros_like(crossings[0]), last.rate, (last.u, steps.lagged[-1]), zero),
        )

        def locate() -> tuple[Cut, Array]:
            stop = jnp.where(stops, jnp.clip(due - node, slack(node), BLOCK), jnp.inf)
            whole = jnp.maximum(jnp.ceil(stop - slack(node)) - 1, 0)
            for step in reversed(range(BLOCK)):
                whole = jnp.where(crossings[step].any(axis=0) & (step < whole), step, whole)
            whole = jnp.minimum(whole, BLOCK - 1)
            onset = Onset(self._onset(course), self.order) if self.has_memory else None
            path = Path.of(steps, whole, h, self.stepper.ordinary, onset, self.powers)
            part, crossed, shift = jnp.minimum(stop - whole, 1.0), none.crossed, zero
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
                rate = jnp.where(state.sides.sliding & self.has_memory, pick(rates[1:], whole), rate)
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
            return part, crossed, jnp.zeros_like(part)
        # A tangent δu moves the event by -∇g·δu / (dg/ds).
        moved = jax.jvp(partial(scaled, part), *self.plan.tangent.split(path.at(part)))[1]
        shifts = jnp.where(crossed & leads & (falls < 0), -moved / falls, 0.0)
        return part, crossed, shifts.sum(axis=0) / jnp.maximum(leads.sum(axis=0), 1)

    def _firing(self, course: Course, cut: Cut) -> list[Array]:
        """For each impulse, the lanes where it acts at the cut."""
        dues = iter(self._dues(course))
        return [
            cut.happens & (next(dues) <= cut.node + slack(cut.node))
            if pulse.when is None
            else self.guards.fires(number, cut.crossed)
            for number, pulse in enumerate(self.flow.model.pulses)
        ]

    def _cross(
        self, cut: Cut, fires: list[Array], state: State, course: Course, memory: Any
    ) -> tuple[State, Course, Any]:
        """Take the lanes where an event happens to its far side."""
        flow, tangent, meaning, recorder = self.flow, self.plan.tangent, self.plan.memory, self.recorder
        model, t, happens = flow.model, cut.node * self.lanes.step, cut.happens

        def jumped(u: Array) -> Array:
            for pulse, acts in zip(model.pulses, fires, strict=True):
                u = jnp.where(acts, flow.apply(pulse.jump, t, u), u)
            return u

        # The tangent follows the event to its new time, jumps there, and comes back.
        drift = None if tangent is None else tangent.moved(cut.change[0], cut.shift)
        jump = Jump.of(flow.on_rows(jumped), cut.u if drift is None else cut.u + drift, course.after_jump)
        u, lagged, tape, sides = jump.after, cut.lagged, state.tape, state.sides
        endless = jnp.zeros_like(happens)
        if recorder and tape and tape.echoes:
            tape = recorder.jump(tape, cut.node, cut.u, cut.change[0], jump.fires, cut.shift)
            tape, lagged = recorder.echo(tape, cut.node, lagged, happens)
            lagged, endless = recorder.without_delay(lagged, u), recorder.is_full(tape)
        if sides:
            switched = cut.crossed[len(self.guards.thresholds) :] & ~jump.fires
            after = flow.sides_after(flow.instant(cut.node, u, lagged), sides, switched)
            sides = jax.tree.map(partial(jnp.where, happens), after, sides)
        left, spike = meaning.past_after(cut.rate, jump), None

        def rate_after(u: Array, lagged: Lagged) -> Array:
            # With memory, an orbit stays on a switch only if f does not jump across it.
            return flow.rate(t, u, lagged, sides, u - self.stepper.gain * left if flow.has_memory else None)

        if tangent is not None and drift is not None:
            # A late event leaves the old f in place of the new for a moment: a spike in the tangent's own f.
            new = rate_after(u, lagged)
            spike = tangent.moved(left - new, cut.shift)
            remembered = self.spike_weight * spike - meaning.past_after(drift, jump)
            u += jnp.where(self.stepper.ordinary, -tangent.moved(self.lanes.step * new, cut.shift), remembered)
            lagged = recorder.without_delay(lagged, u) if recorder else lagged
        rate = rate_after(u, lagged)
        memory = self.history.cut(memory, Ending(happens, cut.whole, cut.part, cut.first_rate, cut.rate))
        if meaning.maps_past:
            memory = self.history.mapped(memory, partial(meaning.past_after, jump=jump))
        if spike is not None:
            memory = self.history.spike(memory, jnp.where(happens, spike, 0.0))
        tally, piled_up = self.guards.counted(course.tally, cut.node, cut.crossed)
        timed = [acts for pulse, acts in zip(model.pulses, fires, strict=True) if pulse.when is None]
        course = course._replace(tally=tally, beats=course.beats + jnp.stack(timed) if timed else course.beats)
        at = jnp.ceil(cut.node - slack(cut.node))
        marks = failure.mark_jump(at, flow.states(u), model.nonnegative)
        marks = jnp.where(happens, jnp.minimum(marks, failure.mark_endless(at, endless | piled_up)), jnp.inf)
        state = state._replace(
            base=jnp.where(happens, meaning.base_after(state.base, jump), state.base),
            marks=jnp.minimum(state.marks, marks),
            lagged=jax.tree.map(partial(jnp.where, happens), lagged, state.lagged),
            tape=tape,
            sides=sides,
        )
        return self._open(state, course, memory, Event(jump, rate, left - rate), u, happens, cut.crossed)

    def _open(
        self, state: State, course: Course, memory: Any, event: Event, u: Array, happens: Array, crossed: Array
    ) -> tuple[State, Course, Any]:
        """Start a new grid at the rows `u`, in the lanes where the event happens."""
        h, flow = self.lanes.step, self.flow
        point = Point(u, event.rate, self.plan.scheme.after_event(state.point.own, event, self.plan.memory, h))
        onset = -self.onset_weight * event.kick
        state = state._replace(point=jax.tree.map(partial(jnp.where, happens), point, state.point))
        margins = self.guards.margins(flow.instant(course.node, u, state.lagged), state.sides)
        if self.guards.thresholds:
            moved = jnp.where(self.stepper.ordinary, PROBE * h * event.rate, onset * PROBE**self.order)
            probed = self.guards.margins(flow.instant(course.node, u + moved, state.lagged), state.sides)
            margins = jnp.where(self.guards.on_threshold(margins, crossed), probed, margins)
        course = course._replace(onset=onset, margins=jnp.where(happens, margins, course.margins))
        return state, course, self.history.open(memory, 0, jnp.where(happens, event.kick, 0.0))
