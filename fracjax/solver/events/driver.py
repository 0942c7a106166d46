"""The calendar of a run whose events fall between nodes: impulses at any time, thresholds, switches and echoes.

A block runs on with the old f. The first event in it is then located inside its step, the history takes in f up to
that point, and a new grid starts there. So each lane has its own time.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax.codes import Doubt
from fracjax.compilers.lanes import in_any_lane, where
from fracjax.methods.histories.base import Ending, Fed
from fracjax.methods.schemes import Point
from fracjax.methods.weights import spike_weight
from fracjax.solver import failure
from fracjax.solver.blocks import Span, State, Stepper
from fracjax.solver.events.guards import Guards
from fracjax.solver.events.instants import Instant, Instants
from fracjax.solver.events.location import Course, Cut, Cutter
from fracjax.solver.events.short_steps import ShortSteps
from fracjax.solver.lanes import INSTANT, slack
from fracjax.solver.observers import Located, Onset


class _Run(NamedTuple):
    state: State
    course: Course
    memory: Any


class Segments:
    def __init__(self, stepper: Stepper) -> None:
        self.stepper, self.plan, self.lanes, self.flow = stepper, stepper.plan, stepper.lanes, stepper.flow
        self.history, self.recorder, self.guards = stepper.history, stepper.recorder, Guards(stepper.flow)
        self.cutter, self.order = Cutter(stepper, self.guards), stepper.kernel.order
        self.instants = Instants(stepper, self.cutter)
        self.short_steps = ShortSteps(stepper) if any(pulse.reads for pulse in stepper.model.pulses) else None
        self.close_up = self.short_steps.close_up if self.short_steps else None
        self.spike_weight = jnp.where(stepper.ordinary, 0.0, stepper.kernel.scale * spike_weight(self.order))

    def solve(self) -> tuple[State, Array]:
        """The last state, and each lane's doubts.

        Each turn crosses the event that ended the block before, where there was one, and then takes a block.
        """

        def turn(carry: tuple[_Run, Cut]) -> tuple[_Run, Cut]:
            run, cut = carry
            bare = run._replace(state=run.state._replace(seen=None))  # the samples need not pass through the branch
            state, course, memory = self.plan.style.rarely_change(cut.happens, partial(self.cross, cut), bare)
            return self.block(self._rescaled(_Run(state._replace(seen=run.state.seen), course, memory)))

        start = self._start()
        run, _ = lax.while_loop(lambda carry: in_any_lane(self._active(carry[0])), turn, start)
        passed = self._passed_at_start(start[0].state, run.course)
        return run.state, run.course.doubt | jnp.where(passed, int(Doubt.STARTED_ON_THRESHOLD), 0)

    def _passed_at_start(self, start: State, end: Course) -> Array:
        """(lanes,) whether the orbit began on a threshold, went beyond it, and neither fired it nor came back."""
        count = len(self.guards.thresholds)
        margins = self.guards.margins(self.flow.place(0 * end.node, start.point.u, start.lagged), None)
        one_way = np.array([bool(self.flow.model.pulses[n].direction) for n, *_ in self.guards.thresholds], bool)
        unfired = (end.tally.fired_at[:count] == -jnp.inf) & (end.margins[:count] < 0)
        return (one_way[:, None] & (margins == 0) & unfired).any(axis=0)

    def _start(self) -> tuple[_Run, Cut]:
        """The start is an event with no jump, before which f was 0."""
        state, zero, guards = self.stepper.start(), jnp.zeros_like(self.lanes.step), self.guards
        if self.flow.model.nonnegative and guards.count:
            state = state._replace(floor=jnp.zeros(self.lanes.initial.shape))
        timed, always = 0 if self.lanes.beats is None else len(self.lanes.beats), zero == 0
        margins, beats = jnp.zeros((guards.count, len(zero))), jnp.zeros((timed, len(zero)))
        stride, tally = self.short_steps.start() if self.short_steps else None, guards.no_events(len(zero))
        course = Course(
            zero, always, always, state.point.rate, margins, margins < 0, beats, tally, stride, zero.astype(int)
        )
        return _Run(state, course, self.history.empty()), Cut.plain(
            always, zero, state.point, state.lagged, guards.count
        )

    def _active(self, run: _Run) -> Array:
        return (run.course.node < self.lanes.last - slack(run.course.node)) & failure.unmarked(run.state.marks)

    def _rescaled(self, run: _Run) -> _Run:
        tangent, scale = self.plan.tangent, run.state.scale
        if tangent is None or scale is None:
            return run
        course = run.course._replace(onset=tangent.rescale(scale, run.course.onset))
        if self.close_up and course.stride:
            rescaled = jax.vmap(partial(tangent.rescale, scale))
            close = lax.cond(
                in_any_lane(scale.due & course.stride.short), rescaled, lambda same: same, course.stride.memory
            )
            course = course._replace(stride=course.stride._replace(memory=close))
        return _Run(self.stepper.rescaled(run.state, 0), course, self.stepper.rescaled_memory(scale, run.memory))

    def block(self, run: _Run) -> tuple[_Run, Cut]:
        (state, course, memory), active = run, self._active(run)
        stepper, lanes, flow, node = self.stepper, self.lanes, self.flow, course.node
        steps = stepper.steps(node, state, self.history.recall(memory, 0, 0))
        margins = self.cutter.margins(state, course, steps)
        if self.short_steps and course.stride:
            crosses = (reduce(jnp.logical_or, self.cutter.crossings(course, margins)) & ~self.guards.is_switch).any(
                axis=0
            )
            steps, stride = self.short_steps.shortened(
                state, steps, course.stride, active, crosses, memory, course.onset
            )
            course = course._replace(stride=stride)
        cut, inputs = self.cutter.first_event(state, course, steps, margins, active)
        onset = course.onset
        if self.short_steps and course.stride:
            steps, onset = self.short_steps.on_grid(steps, course.stride), jnp.where(course.stride.short, 0.0, onset)
        firing = tuple(cut.happens & each for each in self.instants.firing(cut.node, course.beats, cut.crossed))
        jumps = reduce(jnp.logical_or, firing, jnp.zeros_like(active))
        span = Span(
            opens=course.opens,
            after_jump=course.after_jump,
            before_jump=jumps & (cut.node <= lanes.last + slack(node)),
            valid=jnp.where(active, jnp.minimum(cut.whole + cut.part, lanes.last - node + slack(node)), 0.0),
            reached=jnp.where(active, cut.node, -1.0),
            end=Point(cut.u, cut.rate, steps.points[-1].own),
            lagged=cut.lagged,
            located=Located(
                onset=Onset(*flow.states((onset, self.order))) if flow.has_memory else None,
                trusted=cut.whole + 1,
                sliding=state.sides.sliding if state.sides and flow.can_slide else None,
                rate=flow.states(cut.rate),
                firing=firing,
                surfaces=self.guards.leads(state.sides).sum(axis=0) if flow.can_slide else None,
            ),
        )
        state = self._released(stepper.conclude(self._with_floor(state, cut), steps, span), cut)
        if self.recorder and state.tape:
            state = state._replace(tape=self.recorder.record(state.tape, node, steps.rows))
        course = course._replace(
            node=jnp.where(active, cut.node, node),
            opens=cut.happens,
            after_jump=jumps,
            onset=jnp.where(cut.happens, onset, 0.0),
            margins=margins[-1],
            touches=course.touches & (margins[-1] < 0),
            doubt=self._with_threshold_ahead(course.doubt, margins, active),
        )
        return _Run(state, course, self.history.absorb(memory, 0, 0, Fed(inputs, span.valid, None))), cut

    def _with_floor(self, state: State, cut: Cut) -> State:
        """A guard at 0 is located just past 0, which is not the model's doing."""
        if state.floor is None:
            return state
        u, leeway = self.flow.states((cut.u, 2 * INSTANT * jnp.abs(cut.speed[0])))
        at_zero = cut.crossed.any(axis=0) & (jnp.abs(u) <= leeway)
        return state._replace(floor=jnp.where(at_zero, jnp.minimum(state.floor, -leeway), state.floor))

    def _released(self, state: State, cut: Cut) -> State:
        """With memory, an orbit that has left its switch is let go at the end of a block. f is continuous there."""
        flow, sides = self.flow, state.sides
        if not (sides and flow.switching and flow.can_slide and flow.has_memory):
            return state
        at, aim = flow.place(cut.node, cut.u, cut.lagged), flow.of_states(flow.aim(cut.speed[1]))
        free = self.plan.style.rarely(lambda: sides.sliding, partial(flow.switching.released, at, sides, aim), sides)
        return state._replace(sides=where(cut.happens, sides, free))

    def _with_threshold_ahead(self, doubt: Array, margins: list[Array], active: Array) -> Array:
        """Whether a threshold lay ahead when the orbit was last finite. It counts only if the orbit then blows up."""
        if not self.guards.thresholds:
            return doubt
        ahead = (~self.guards.is_switch & (margins[0] >= 0) & (margins[1] < margins[0])).any(axis=0)
        flag = int(Doubt.UNSURE_BLOW_UP)
        return jnp.where(
            active & jnp.isfinite(margins[1]).all(axis=0), jnp.where(ahead, doubt | flag, doubt & ~flag), doubt
        )

    def cross(self, cut: Cut, run: _Run) -> _Run:
        """Take the lanes where an event happens to its far side, and start a new grid there."""
        (state, course, memory), happens, stride = run, cut.happens, run.course.stride
        memory = self.history.cut(memory, Ending(happens, cut.whole, cut.part, cut.first_rate, cut.rate))

        def close_up(change: Callable[[Any], Any], close: Any) -> Any:
            if not (self.close_up and stride):
                return close
            return lax.cond(in_any_lane(stride.short), change, lambda same: same, close)

        def advanced(close: Array) -> Array:
            assert self.close_up is not None
            faded, newest = self.close_up.over(close, cut.part, cut.first_rate)
            return faded + newest * cut.rate

        def mapped(memories: tuple[Any, Any], change: Callable[[Array], Array]) -> tuple[Any, Any]:
            return self.history.mapped(memories[0], change), close_up(jax.vmap(change), memories[1])

        now = self.instants.settled(state, (memory, close_up(advanced, stride and stride.memory)), course, cut, mapped)
        state, (memory, close) = self._restarted(now, cut), now.memories
        if self.close_up and stride:
            own, weights = self.close_up.left, self.close_up.weights

            def taken_over(both: tuple[Array, Array]) -> tuple[Array, Array]:
                memory, close = both
                memory = jnp.where(stride.short, own(close), memory.reshape(own(close).shape)).reshape(memory.shape)
                return memory, close if self.plan.tangent is None else close + weights * now.spike

            memory, close = close_up(taken_over, (memory, close))
            course = course._replace(stride=stride._replace(memory=close))
        if self.plan.tangent is not None:
            memory = self.history.spike(memory, now.spike)
        memory = self.history.open(memory, 0, jnp.where(happens, -state.point.rate, 0.0))
        tally, piles_up = self.guards.counted(course.tally, cut.node, now.standing.met)
        overflows = (
            self.recorder.is_full(state.tape) if self.instants.recorder and self.recorder and state.tape else False
        )
        at, u = jnp.ceil(cut.node - slack(cut.node)), self.flow.states(state.point.u)
        marks = failure.mark_jump(at, u, self.flow.model.nonnegative, 0.0 if state.floor is None else state.floor)
        marks = jnp.minimum(marks, failure.mark_endless(at, overflows | piles_up | now.endless))
        state = state._replace(marks=jnp.where(happens, jnp.minimum(state.marks, marks), state.marks))
        margins, touches = where(
            happens, self.instants.standings.margins_after(now.standing), (course.margins, course.touches)
        )
        course = course._replace(
            onset=now.motion.onset,
            margins=margins,
            touches=touches,
            beats=now.beats,
            tally=tally,
            doubt=course.doubt | self._doubts(run.state, now, run.course, cut),
        )
        return _Run(state, course, memory)

    def _restarted(self, now: Instant, cut: Cut) -> State:
        """With the first point of the new grid, at which the tangent's spike has the value that a step needs."""
        state, flow = now.state, self.flow
        u, rate, own = state.point
        if self.plan.tangent is not None:
            u += self.spike_weight * now.spike
            aim = flow.aim(now.motion.lagged, jnp.where(flow.ordinary, 0.0, now.motion.ahead - flow.weight * rate))
            spiked = flow.rate(cut.node * self.lanes.step, u, state.lagged, state.sides, aim)
            new = u, self.plan.tangent.join(flow.states(rate), self.plan.tangent.split(spiked)[1])
            u, rate = where(cut.happens, new, (state.point.u, rate))
        return state._replace(point=Point(u, rate, own if own is None else jnp.where(cut.happens, rate, own)))

    def _doubts(self, before: State, now: Instant, course: Course, cut: Cut) -> Array:
        doubt = jnp.where(now.jumped & (cut.node < self.lanes.last - slack(cut.node)), int(Doubt.JUMPED_THRESHOLD), 0)
        if self.short_steps and self.flow.has_memory and course.stride and self.plan.tangent:
            # Each short step adds a bias to the tangent's growth. Under half a step, the step check cannot see that.
            doubt |= jnp.where(now.standing.fired & (course.stride.length < 0.5), int(Doubt.UNSURE_EXPONENT), 0)
        if self.plan.tangent and self.guards.thresholds and len(self.flow.model.pulses) > 1:
            # Neighbours meet these impulses δt apart. They may miss a threshold, or move by δt^α between two restarts.
            flag = jnp.where(now.diverted, int(Doubt.UNSURE_EXPONENT), 0)
            if self.plan.memory.restarts and self.flow.has_memory:
                flag = jnp.full_like(flag, int(Doubt.DOUBLE_RESTART))
            doubt |= jnp.where(self.instants.splits(before, course, cut), flag, 0)
        return doubt
