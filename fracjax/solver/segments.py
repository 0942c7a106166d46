"""The calendar of a run whose events fall between nodes: impulses at any time, thresholds, switches and echoes.

A block runs on with the old f. The first event in it is then located inside its step, the history takes in f up to
that point, and a new grid starts there. So each lane has its own time.
"""

from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from fracjax.fused.lanes import in_any_lane
from fracjax.solver import failure
from fracjax.solver.blocks import Span, State, Stepper
from fracjax.solver.cuts import Course, Cut, Cutter
from fracjax.solver.guards import PROBE, Guards
from fracjax.solver.histories.base import Ending, Fed
from fracjax.solver.lanes import Located, Onset, slack
from fracjax.solver.memories import Jump
from fracjax.solver.schemes import Event, Point
from fracjax.solver.weights import spike_weight


class _Run(NamedTuple):
    state: State
    course: Course
    memory: Any


class Segments:
    def __init__(self, stepper: Stepper) -> None:
        self.stepper, self.plan, self.lanes, self.flow = stepper, stepper.plan, stepper.lanes, stepper.flow
        self.history, self.recorder, self.guards = stepper.history, stepper.recorder, Guards(stepper.flow)
        self.cutter, self.order, scale = Cutter(stepper, self.guards), stepper.kernel.order, stepper.kernel.scale
        self.onset_weight = jnp.where(stepper.ordinary, 0.0, scale * jnp.exp(-gammaln(self.order + 1)))
        self.spike_weight = scale * spike_weight(self.order)

    def solve(self) -> State:
        """Each turn crosses the event that ended the block before, where there was one, and then takes a block."""

        def turn(carry: tuple[_Run, Cut]) -> tuple[_Run, Cut]:
            run, cut = carry
            bare = run._replace(state=run.state._replace(seen=None))  # the samples need not pass through the branch
            state, course, memory = self.plan.style.rarely_change(cut.happens, partial(self.cross, cut), bare)
            return self.block(self._rescaled(_Run(state._replace(seen=run.state.seen), course, memory)))

        return lax.while_loop(lambda carry: in_any_lane(self._active(carry[0])), turn, self._start())[0].state

    def _start(self) -> tuple[_Run, Cut]:
        """The start is an event with no jump, before which f was 0."""
        state, zero, guards = self.stepper.start(), jnp.zeros_like(self.lanes.step), self.guards
        timed, always = 0 if self.lanes.beats is None else len(self.lanes.beats), zero == 0
        margins, beats = jnp.zeros((guards.count, len(zero))), jnp.zeros((timed, len(zero)))
        course = Course(zero, always, always, state.point.rate, margins, beats, guards.no_events(len(zero)))
        return _Run(state, course, self.history.empty()), Cut.plain(
            always, zero, state.point, state.lagged, guards.count, self.plan.copies - 1
        )

    def _active(self, run: _Run) -> Array:
        return (run.course.node < self.lanes.last - slack(run.course.node)) & failure.unmarked(run.state.marks)

    def _rescaled(self, run: _Run) -> _Run:
        tangent, scale = self.plan.tangent, run.state.scale
        if tangent is None or scale is None:
            return run
        course = run.course._replace(onset=tangent.rescale(scale, run.course.onset))
        return _Run(self.stepper.rescaled(run.state, 0), course, self.stepper.rescaled_memory(scale, run.memory))

    def block(self, run: _Run) -> tuple[_Run, Cut]:
        (state, course, memory), active = run, self._active(run)
        stepper, lanes, flow, node = self.stepper, self.lanes, self.flow, course.node
        steps = stepper.steps(node, state, self.history.recall(memory, 0, 0))
        margins = [course.margins] + [
            self.guards.margins(flow.instant(node + k, steps.rows[k], steps.lagged[k]), state.sides)
            for k in range(1, len(steps.points))
        ]
        cut, inputs = self.cutter.first_event(state, course, steps, margins, active)
        jumps = reduce(jnp.logical_or, self.cutter.firing(course, cut), jnp.zeros_like(active))
        span = Span(
            opens=course.opens,
            after_jump=course.after_jump,
            before_jump=jumps & (cut.node <= lanes.last + slack(node)),
            valid=jnp.where(active, jnp.minimum(cut.whole + cut.part, lanes.last - node + slack(node)), 0.0),
            reached=jnp.where(active, cut.node, -1.0),
            end=Point(cut.u, cut.rate, steps.points[-1].own),
            lagged=cut.lagged,
            located=Located(
                onset=Onset(*flow.states((course.onset, self.order))) if flow.has_memory else None,
                trusted=cut.whole + 1,
                sliding=state.sides.sliding if state.sides and flow.can_slide else None,
                rate=flow.states(cut.rate),
            ),
        )
        state = stepper.conclude(state, steps, span)
        if self.recorder and state.tape:
            state = state._replace(tape=self.recorder.record(state.tape, node, steps.rows))
        if (sides := state.sides) and flow.can_slide:
            released = partial(flow.released, flow.instant(cut.node, cut.u, cut.lagged), sides)
            free = self.plan.style.rarely(lambda: sides.sliding, released, sides)
            state = state._replace(sides=_where(cut.happens, sides, free))
        course = course._replace(
            node=jnp.where(active, cut.node, node),
            opens=cut.happens,
            after_jump=jumps,
            onset=jnp.zeros_like(course.onset),
            margins=margins[-1],
        )
        return _Run(state, course, self.history.absorb(memory, 0, 0, Fed(inputs, span.valid, None))), cut

    def cross(self, cut: Cut, run: _Run) -> _Run:
        """Take the lanes where an event happens to its far side, and start a new grid there."""
        (state, course, memory), meaning, happens = run, self.plan.memory, cut.happens
        fires = self.cutter.firing(course, cut)
        jump, drift = self._jump(cut, fires)
        state, overflows = self._with_new_f(state, cut, jump)
        state, event, spike = self._restarted(state, cut, jump, drift)
        memory = self.history.cut(memory, Ending(happens, cut.whole, cut.part, cut.first_rate, cut.rate))
        if meaning.maps_past:
            memory = self.history.mapped(memory, partial(meaning.past_after, jump=jump))
        if spike is not None:
            memory = self.history.spike(memory, jnp.where(happens, spike, 0.0))
        memory = self.history.open(memory, 0, jnp.where(happens, event.kick, 0.0))
        tally, piles_up = self.guards.counted(course.tally, cut.node, cut.crossed)
        at = jnp.ceil(cut.node - slack(cut.node))
        marks = failure.mark_jump(at, self.flow.states(state.point.u), self.flow.model.nonnegative)
        marks = jnp.minimum(marks, failure.mark_endless(at, overflows | piles_up))
        state = state._replace(marks=jnp.where(happens, jnp.minimum(state.marks, marks), state.marks))
        timed = [acts for pulse, acts in zip(self.flow.model.pulses, fires, strict=True) if pulse.when is None]
        onset = jnp.where(happens, -self.onset_weight * event.kick, 0.0)
        course = course._replace(
            onset=onset,
            margins=jnp.where(happens, self._first_margins(state, cut, onset), course.margins),
            beats=course.beats + jnp.stack(timed) if timed else course.beats,
            tally=tally,
        )
        return _Run(state, course, memory)

    def _jump(self, cut: Cut, fires: list[Array]) -> tuple[Jump, Array | None]:
        """The impulses in turn. The tangent jumps at the event's new time, and `drift` takes it there."""
        flow, tangent = self.flow, self.plan.tangent

        def jumped(u: Array) -> Array:
            for pulse, acts in zip(flow.model.pulses, fires, strict=True):
                u = jnp.where(acts, flow.apply(pulse.jump, cut.node * self.lanes.step, u), u)
            return u

        drift = None if tangent is None else tangent.moved(cut.change[0], cut.shift)
        any_fires = reduce(jnp.logical_or, fires, jnp.zeros_like(cut.happens))
        return Jump.of(flow.on_rows(jumped), cut.u if drift is None else cut.u + drift, any_fires), drift

    def _with_new_f(self, state: State, cut: Cut, jump: Jump) -> tuple[State, Array]:
        """With the delayed rows and the switches' sides after the event; and the lanes that have too many echoes."""
        recorder, overflows = self.recorder, jnp.zeros_like(cut.happens)
        if recorder and state.tape and state.tape.echoes:
            tape = recorder.jump(state.tape, cut.node, cut.u, cut.change[0], jump.fires, cut.shift)
            tape, lagged = recorder.echo(tape, cut.node, state.lagged, cut.happens)
            state = state._replace(tape=tape, lagged=recorder.without_delay(lagged, jump.after))
            overflows = recorder.is_full(tape)
        if state.sides:
            switched = cut.crossed[len(self.guards.thresholds) :] & ~jump.fires
            sides = self.flow.sides_after(self.flow.instant(cut.node, jump.after, state.lagged), state.sides, switched)
            state = state._replace(sides=_where(cut.happens, sides, state.sides))
        return state, overflows

    def _restarted(self, state: State, cut: Cut, jump: Jump, drift: Array | None) -> tuple[State, Event, Array | None]:
        """With the first point of the new grid; the event; and the spike that it puts in the tangent's f."""
        flow, tangent, meaning, h = self.flow, self.plan.tangent, self.plan.memory, self.lanes.step
        u, lagged, left, spike = jump.after, state.lagged, meaning.past_after(cut.rate, jump), None

        def rate_at(u: Array, lagged: Any) -> Array:
            # With memory, an orbit stays on a switch only if f does not jump across it.
            known = u - self.stepper.gain * left if flow.has_memory else None
            return flow.rate(cut.node * h, u, lagged, state.sides, known)

        if tangent is not None and drift is not None:
            # A late event leaves the old f in place of the new for a moment. At order 1 that is over at once.
            new = rate_at(u, lagged)
            spike = tangent.moved(left - new, cut.shift)
            remembered = self.spike_weight * spike - meaning.past_after(drift, jump)
            u += jnp.where(self.stepper.ordinary, -tangent.moved(h * new, cut.shift), remembered)
            lagged = self.recorder.without_delay(lagged, u) if self.recorder else lagged
        rate = rate_at(u, lagged)
        event = Event(jump, rate, left - rate)
        point = Point(u, rate, self.plan.scheme.after_event(state.point.own, event, meaning, h))
        new_parts, old_parts = (
            (point, meaning.base_after(state.base, jump), lagged),
            (state.point, state.base, cut.lagged),
        )
        point, base, lagged = _where(cut.happens, new_parts, old_parts)
        return state._replace(point=point, base=base, lagged=lagged), event, spike

    def _first_margins(self, state: State, cut: Cut, onset: Array) -> Array:
        """Just after the event. On a threshold, the way that the orbit leaves it tells which side it is on."""

        def margins_at(u: Array) -> Array:
            return self.guards.margins(self.flow.instant(cut.node, u, state.lagged), state.sides)

        u, rate, _ = state.point
        margins = margins_at(u)
        if not self.guards.thresholds:
            return margins
        moved = jnp.where(self.stepper.ordinary, PROBE * self.lanes.step * rate, onset * PROBE**self.order)
        return jnp.where(self.guards.on_threshold(margins, cut.crossed), margins_at(u + moved), margins)


def _where(lanes: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(partial(jnp.where, lanes), new, old)
