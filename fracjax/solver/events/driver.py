"""The time loop of a run whose events fall between nodes.

A block is first stepped to its end, as if no event lay in it. Its first event is then located inside its step, the
history takes in f up to that time, all that is due there acts, and a new grid starts. So each lane has its own time.
"""

from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax.compilers.lanes import if_any_lane, in_any_lane, where
from fracjax.methods.histories.base import Fed, PartialStep
from fracjax.methods.schemes import Point
from fracjax.methods.weights import dirac_weight
from fracjax.solver import failure
from fracjax.solver.blocks import State, Stepper
from fracjax.solver.events import doubts
from fracjax.solver.events.guards import Guards
from fracjax.solver.events.instants import Instant, Settling
from fracjax.solver.events.location import EventLocation, Locator, Progress
from fracjax.solver.events.short_steps import ShortSteps
from fracjax.solver.lanes import INSTANT, slack
from fracjax.solver.observers import Located, PowerTerm
from fracjax.solver.sliding import NO_SURFACE


class _Carry(NamedTuple):
    state: State
    progress: Progress
    memory: Any  # the history's


class EventDriven:
    def __init__(self, stepper: Stepper) -> None:
        self.stepper, self.plan, self.lanes, self.flow = stepper, stepper.plan, stepper.lanes, stepper.flow
        self.history, self.guards, self.order = stepper.history, Guards(stepper.flow), stepper.kernel.order
        self.locator = Locator(stepper, self.guards)
        self.short_steps = ShortSteps(stepper) if any(impulse.reads for impulse in stepper.model.impulses) else None
        self.close_up = self.short_steps.close_up if self.short_steps else None
        self.dirac_weight = jnp.where(stepper.flow.ordinary, 0.0, stepper.kernel.scale * dirac_weight(self.order))

    def solve(self) -> tuple[State, Array]:
        """The last state, and each lane's doubts."""

        def turn(given: tuple[_Carry, EventLocation]) -> tuple[_Carry, EventLocation]:
            """Cross the event that ended the last block, in the lanes that had one. Then take a block."""
            carry, event = given
            bare = carry._replace(state=carry.state._replace(seen=None))  # the samples need not pass through the branch
            state, progress, memory = self.plan.style.rarely_change(event.happens, partial(self.cross, event), bare)
            return self.block(self._rescaled(_Carry(state._replace(seen=carry.state.seen), progress, memory)))

        start = self._start()
        (state, progress, _), _ = lax.while_loop(lambda given: in_any_lane(self._active(given[0])), turn, start)
        return state, progress.doubt | doubts.of_start(self.guards, start[0].state, progress)

    def _start(self) -> tuple[_Carry, EventLocation]:
        """The start is an event with no jump, before which f was 0."""
        state, zero, guards = self.stepper.start(), jnp.zeros_like(self.lanes.step), self.guards
        if self.flow.model.nonnegative and guards.count:
            state = state._replace(floor=jnp.zeros(self.lanes.initial.shape))
        margins, always = jnp.zeros((guards.count, len(zero))), zero == 0
        progress = Progress(
            node=zero,
            opens=always,
            after_jump=always,
            power_term=state.point.rate,
            margins=margins,
            touches=margins < 0,
            timed_done=jnp.zeros((len(self.locator.timed), len(zero))),
            tally=guards.no_events(len(zero)),
            taken=self.short_steps.start() if self.short_steps else None,
            doubt=zero.astype(int),
        )
        event = EventLocation.at_last_node(always, zero, state.point, state.lagged, guards.count)
        return _Carry(state, progress, self.history.empty()), event

    def _active(self, carry: _Carry) -> Array:
        node = carry.progress.node
        return (node < self.lanes.last - slack(node)) & failure.is_sound(carry.state.failures)

    def _rescaled(self, carry: _Carry) -> _Carry:
        """With the pending rescaling of the tangents applied to all that holds any part of them."""
        (state, progress, memory), tangent, scale = carry, self.plan.tangent, carry.state.scale
        if tangent is None or scale is None:
            return carry
        rescale = partial(tangent.rescale, scale)
        progress = progress._replace(power_term=rescale(progress.power_term))
        if self.close_up and (taken := progress.taken):
            fine = if_any_lane(scale.due & taken.short, jax.vmap(rescale), taken.memory)
            progress = progress._replace(taken=taken._replace(memory=fine))
        return _Carry(self.stepper.rescaled(state, 0), progress, self.stepper.rescaled_memory(scale, memory))

    def block(self, carry: _Carry) -> tuple[_Carry, EventLocation]:
        """Step, locate the first event, and show the observers the steps before it."""
        (state, progress, memory), active = carry, self._active(carry)
        stepper, flow, locator, node = self.stepper, self.flow, self.locator, progress.node
        steps, power_term = stepper.steps(node, state, self.history.recall(memory, 0, 0)), progress.power_term
        margins = locator.margins(state, progress, steps)
        if self.short_steps and progress.taken:
            crossed = reduce(jnp.logical_or, locator.crossings(progress, margins))
            fires = (crossed & ~self.guards.is_switch).any(axis=0)
            steps, taken = self.short_steps.shortened(state, steps, progress.taken, active, fires, memory, power_term)
            progress = progress._replace(taken=taken)
        event, inputs = locator.first_event(state, progress, steps, margins, active)
        if self.short_steps and progress.taken:
            steps = self.short_steps.on_grid(steps, progress.taken)
            power_term = jnp.where(progress.taken.short, 0.0, power_term)
        firing, last = locator.firing(event, progress.timed_done), self.lanes.last
        jumps = reduce(jnp.logical_or, firing, jnp.zeros_like(active))
        valid = jnp.where(active, jnp.minimum(event.whole + event.fraction, last - node + slack(node)), 0.0)
        state = stepper.conclude(
            self._with_floor(state, event),
            steps,
            Point(event.u, event.rate, steps.points[-1].own),
            event.lagged,
            opens=progress.opens,
            after_jump=progress.after_jump,
            before_jump=jumps & (event.node <= last + slack(node)),
            valid=valid,
            reached=jnp.where(active, event.node, -1.0),
            located=Located(
                power_term=PowerTerm(*flow.states((power_term, self.order))) if flow.has_memory else None,
                trusted=event.whole + 1,
                sliding=state.sides.sliding if state.sides and flow.can_slide else None,
                rate=flow.states(event.rate),
                firing=firing,
                surfaces=self.guards.leads(state.sides).sum(axis=0) if flow.can_slide else None,
                speed=flow.states(event.speed[0]),
                modes=jnp.where(state.sides.surface == NO_SURFACE, state.sides.modes, 0.5) if state.sides else None,
            ),
        )
        state = self._released(state, event)
        if stepper.delay_line and state.ring:
            state = state._replace(ring=stepper.delay_line.record(state.ring, node, steps.rows))
        progress = progress._replace(
            node=jnp.where(active, event.node, node),
            opens=event.happens,
            after_jump=jumps,
            power_term=jnp.where(event.happens, power_term, 0.0),
            margins=margins[-1],
            touches=progress.touches & (margins[-1] < 0),
            doubt=doubts.with_threshold_ahead(self.guards, progress.doubt, margins, active),
        )
        return _Carry(state, progress, self.history.absorb(memory, 0, 0, Fed(inputs, valid, None))), event

    def _with_floor(self, state: State, event: EventLocation) -> State:
        """An event is located just past its guard. If that lies at 0, the variable has not really turned negative."""
        if state.floor is None:
            return state
        u, leeway = self.flow.states((event.u, 2 * INSTANT * jnp.abs(event.speed[0])))
        at_zero = event.crossed.any(axis=0) & (jnp.abs(u) <= leeway)
        return state._replace(floor=jnp.where(at_zero, jnp.minimum(state.floor, -leeway), state.floor))

    def _released(self, state: State, event: EventLocation) -> State:
        """With memory, f is continuous where sliding ends. So that needs no event, and is noted at a block's end."""
        flow, sides = self.flow, state.sides
        if not (sides and flow.switching and flow.can_slide and flow.has_memory):
            return state
        at, aim = flow.place(event.node, event.u, event.lagged), flow.of_states(flow.aim(event.speed[1]))
        free = self.plan.style.rarely(lambda: sides.sliding, partial(flow.switching.released, at, sides, aim), sides)
        return state._replace(sides=where(event.happens, sides, free))

    def cross(self, event: EventLocation, carry: _Carry) -> _Carry:
        """Take the lanes where an event happens to its far side, and start a new grid there."""
        (state, progress, memory), happens, taken = carry, event.happens, carry.progress.taken
        last_step = PartialStep(happens, event.whole, event.fraction, *event.fed)
        memory, fine = self.history.truncate(memory, last_step), None  # `fine` is the CloseUp's, after a short step
        if self.close_up and taken:
            fine = if_any_lane(taken.short, partial(self.close_up.after, last_step), taken.memory)

        def mapped(memories: tuple[Any, Any], change: Any) -> tuple[Any, Any]:
            memory, fine = self.history.mapped(memories[0], change), memories[1]
            return memory, if_any_lane(taken.short, jax.vmap(change), fine) if self.close_up and taken else fine

        instant = Instant(self.locator, progress, event, mapped)
        now = instant.settled(state, (memory, fine))
        state, (memory, fine) = self._first_point(now, event), now.memories
        if self.close_up and taken:
            dirac = None if self.plan.tangent is None else now.dirac
            handed_back = partial(self.close_up.handed_back, taken.short, dirac)
            memory, fine = if_any_lane(taken.short, handed_back, (memory, fine))
            progress = progress._replace(taken=taken._replace(memory=fine))
        if self.plan.tangent is not None:
            memory = self.history.add_dirac(memory, now.dirac)
        memory = self.history.open(memory, 0, jnp.where(happens, -state.point.rate, 0.0))
        if self.plan.scheme.opening:
            state = self._opened(state, event, memory, now.dirac)
        tally, endless = self.guards.counted(progress.tally, event.node, now.guards.met)
        if instant.delay_line and state.ring:
            endless |= instant.delay_line.is_full(state.ring)
        at, u = jnp.ceil(event.node - slack(event.node)), self.flow.states(state.point.u)
        failures = failure.at_jump(at, u, self.flow.model.nonnegative, 0.0 if state.floor is None else state.floor)
        failures = jnp.minimum(failures, failure.of_pile_up(at, endless | now.endless))
        state = state._replace(failures=jnp.where(happens, jnp.minimum(state.failures, failures), state.failures))
        margins, touches = where(happens, instant.judge.margins_after(now.guards), (progress.margins, progress.touches))
        progress = progress._replace(
            power_term=now.motion.power_term,
            margins=margins,
            touches=touches,
            timed_done=now.timed_done,
            tally=tally,
            doubt=progress.doubt | doubts.of_instant(instant, carry.state, now),
        )
        return _Carry(state, progress, memory)

    def _opened(self, state: State, event: EventLocation, memory: Any, dirac: Array) -> State:
        """The first steps may run far past the next event, or a tangent's f start with a spike. Those get no trend."""
        own = self.stepper.opened(event.node, state, self.history.recall(memory, 0, 0))
        is_sound = reduce(jnp.logical_and, map(jnp.isfinite, jax.tree.leaves(own)))
        if self.plan.tangent is not None:
            is_tangent = np.arange(self.plan.rows)[:, None] >= self.stepper.size
            is_sound &= ~(is_tangent & (dirac != 0).any(axis=0))
        return state._replace(point=state.point._replace(own=where(event.happens & is_sound, own, state.point.own)))

    def _first_point(self, now: Settling, event: EventLocation) -> State:
        """The state at the first node of the new grid.

        With memory, a Dirac pulse in a tangent's f adds a term in s^(α-1), which is infinite at that node. So the node
        takes the finite value of `dirac_weight` instead, and the tangent's f is evaluated there.
        """
        state, flow, tangent = now.state, self.flow, self.plan.tangent
        u, rate, own = state.point
        if tangent is not None:
            u += self.dirac_weight * now.dirac
            aim = flow.aim(now.motion.lagged, jnp.where(flow.ordinary, 0.0, now.motion.ahead - flow.weight * rate))
            new_rate = flow.rate(event.node * self.lanes.step, u, state.lagged, state.sides, aim)
            u, rate = where(event.happens, (u, tangent.spliced(rate, new_rate)), (state.point.u, rate))
        return state._replace(point=Point(u, rate, where(event.happens, self.plan.scheme.without_trend(rate), own)))
