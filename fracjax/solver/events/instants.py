"""One rule for an instant. The start is one too.

All that is due within it acts in turn: the impulses in the order listed, then the echoes, then the switches. After
each, every guard's side is worked out afresh. Last come the thresholds that a jump has put the state on, even if they
have just fired, and then it all begins again. Each event moves in time with the tangent by an amount of its own.
"""

from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fracjax.compilers.lanes import in_any_lane, where
from fracjax.methods.memories import Jump
from fracjax.solver.blocks import State, Stepper
from fracjax.solver.delays import Break, Lagged
from fracjax.solver.events.guard_states import Motion, Next, Standing, Standings
from fracjax.solver.events.location import Course, Cut, Cutter
from fracjax.solver.events.short_steps import TINY
from fracjax.solver.lanes import INSTANT
from fracjax.solver.sliding import Place

_CANCELLED = 1e-5  # of a tangent's entry: what a sliding switch leaves of it is the error of location
_ALIKE = 1e-6  # of two shifts
_SWITCH_TURNS = 4  # at one instant, for each switch. Any more shows that no sides agree with the state


class Instant(NamedTuple):
    """What changes as the events of an instant act."""

    state: State
    memories: Any  # of f, each with all the past and no more
    motion: Motion
    standing: Standing
    beats: Array
    shift: Array  # (tangents, lanes) how many steps late each made the last event
    spike: Array  # (rows, lanes) in the tangent's f: a late event leaves the old f in place of the new for a moment
    turns: Array  # (lanes,) how many switches have acted
    firings: Array  # (lanes,) how many impulses have
    fresh: Array  # (lanes,) nothing has acted yet
    jumped: Array  # (lanes,) an impulse carried the state across another's threshold
    diverted: Array  # (lanes,) a threshold fired, though an impulse before it had taken the orbit off its way there
    endless: Array  # (lanes,)


class Instants:
    def __init__(self, stepper: Stepper, cutter: Cutter) -> None:
        self.stepper, self.cutter, self.guards, self.flow = stepper, cutter, cutter.guards, stepper.flow
        self.plan, self.lanes, self.ordinary = stepper.plan, stepper.lanes, stepper.ordinary
        self.recorder = stepper.recorder if self.plan.delays and self.plan.delays.echoes else None
        self.standings = Standings(self.guards, self.plan.style)
        # A blow may run to and fro along a chain of n contacts. Any more is an avalanche without end.
        self.most_firings = len(self.flow.model.pulses) * (len(self.flow.model.pulses) + 8)
        self.timed = [number for number, pulse in enumerate(self.flow.model.pulses) if pulse.when is None]

    def firing(self, node: Array, beats: Array, due: Array) -> tuple[Array, ...]:
        """For each impulse, the lanes where it is due. `due` are guards."""
        firing = {number: at <= node + INSTANT for number, at in zip(self.timed, self.cutter.dues(beats), strict=True)}
        for (number, *_), is_due in zip(self.guards.thresholds, due, strict=False):
            firing[number] = firing.get(number, False) | is_due
        return tuple(firing[number] for number in sorted(firing))

    def settled(self, state: State, memories: Any, course: Course, cut: Cut, mapped: Any) -> Instant:
        """After all that is due at the cut. `mapped` applies a linear map of rows to the `memories`."""
        zero, no = jnp.zeros_like(cut.u), cut.happens & False
        speed, lagged = cut.speed
        none = cut.crossed & False
        standing = Standing(course.margins, cut.armed, cut.crossed, none, none, none, no)
        shift, motion = (
            jnp.zeros((self.plan.copies - 1, len(no))),
            Motion(speed, zero, self._ahead(course, cut), lagged),
        )
        counts = zero[0], zero[0]
        start = Instant(state, memories, motion, standing, course.beats, shift, zero, *counts, cut.happens, no, no, no)

        def turn(carry: tuple[Instant, Next]) -> tuple[Instant, Next]:
            now = self._acted(*carry, course, cut, mapped)
            return now, self._next(now, cut)

        return lax.while_loop(lambda carry: in_any_lane(carry[1].acts), turn, (start, self._next(start, cut)))[0]

    def _ahead(self, course: Course, cut: Cut) -> Array:
        """Just after an onset the speed is far more than the motion in a step."""
        if not self.flow.has_memory:
            return cut.speed[0]
        order, age = self.flow.kernel.order, jnp.maximum(cut.whole + cut.part, 1e-300)
        power = jnp.exp(order * jnp.log(age))
        excess = order * power / age - (jnp.exp(order * jnp.log1p(age)) - power)
        return cut.speed[0] - jnp.where(course.onset == 0, 0.0, course.onset * excess)

    def _next(self, now: Instant, cut: Cut) -> Next:
        guards, due, heard, echo = self.guards, now.standing.due, None, None
        waits = cut.happens & (self._first_pulse(now, cut, due) == jnp.inf)
        if self.recorder and now.state.tape:
            heard, echo = self.recorder.next_echo(now.state.tape, cut.node)
            heard &= waits
            waits &= ~heard.any(axis=0)
        turning = due & guards.is_switch & waits & (now.turns < _SWITCH_TURNS * guards.count)
        due |= now.standing.lands & waits & ~turning.any(axis=0)
        pulse = self._first_pulse(now, cut, due)
        chosen = turning | (due & ~guards.is_switch & (guards.pulse == pulse))
        guard = jnp.where(chosen, guards.number, jnp.inf).min(axis=0, initial=jnp.inf)
        return Next(now.fresh | (cut.happens & ~waits) | (guard < jnp.inf), pulse, due, guard, heard, echo)

    def _first_pulse(self, now: Instant, cut: Cut, due: Array) -> Array:
        """(lanes,) the number of the first impulse that is due, or infinity."""
        pulse = jnp.where(due, self.guards.pulse, jnp.inf).min(axis=0, initial=jnp.inf)
        for number, at in zip(self.timed, self.cutter.dues(now.beats), strict=True):
            pulse = jnp.where(at <= cut.node + INSTANT, jnp.minimum(pulse, number), pulse)
        return jnp.where(cut.happens & (now.firings < self.most_firings), pulse, jnp.inf)

    def _acted(self, now: Instant, event: Next, course: Course, cut: Cut, mapped: Any) -> Instant:
        flow, tangent, meaning, standings = self.flow, self.plan.tangent, self.plan.memory, self.standings
        old, t, (shift, approaches) = now.state, cut.node * self.lanes.step, self._shift(now, event, cut)
        is_off = ((self.guards.number == event.guard) & (jnp.abs(now.standing.margins) > cut.close)).any(axis=0)
        diverted = now.standing.fired & event.fires & (event.guard < jnp.inf) & (is_off | ~approaches)
        length = course.stride.length if course.stride else jnp.ones_like(t)
        # The tangent jumps at the event's new time, and `drift` takes it there.
        drift = jnp.zeros_like(cut.u) if tangent is None else tangent.moved(now.motion.speed, shift)
        jump = self._jump(now, event, cut, old.point.u + drift, length)
        kept = partial(meaning.past_after, jump=jump)
        left, motion = kept(old.point.rate), Motion._make([*map(kept, now.motion[:3]), now.motion.lagged])
        # The f that `motion` comes from. That of a spike is gone within the step.
        before, motion = where(
            event.fires & (length < TINY), jax.tree.map(jnp.zeros_like, (left, motion)), (left, motion)
        )
        state, motion = self._with_echo(old, motion, event, cut)
        aim = flow.aim(motion.lagged, jnp.where(self.ordinary, 0.0, motion.ahead - flow.weight * before))
        standing, endless = standings.with_done(now.standing, event), now.endless
        if state.sides:
            at = flow.place(cut.node, jump.after, state.lagged)
            sides, standing, is_ambiguous = standings.sides(
                state.sides, standing, event, at, now.motion, aim, cut, length
            )
            state, endless = state._replace(sides=sides), endless | is_ambiguous
        u, rate, spike = jump.after, flow.rate(t, jump.after, state.lagged, state.sides, aim), now.spike
        if tangent is not None:
            # At order 1 the spike is over at once, and with memory it is added when the instant ends.
            spike = kept(spike) + tangent.moved(left - rate, shift)
            u -= jnp.where(self.ordinary, tangent.moved(self.lanes.step * rate, shift), kept(drift))
            u = self._without_remains(old, state, u)
        state = state._replace(point=old.point._replace(u=u, rate=rate), base=meaning.base_after(old.base, jump))
        state, motion = self._with_break(state, old, event, cut, shift), self._moving_on(motion, state, event, before)
        standing, jumped_over = standings.afresh(state, old.sides, standing, event, motion, aim, cut, length)
        timed = [event.pulse == number for number in self.timed]
        turns, firings = now.turns + ((event.guard < jnp.inf) & ~event.fires), now.firings + event.fires
        spent = jnp.where(
            self.guards.is_switch, turns >= _SWITCH_TURNS * self.guards.count, firings >= self.most_firings
        )
        new = Instant(
            state=state._replace(tape=None),
            memories=None,
            motion=motion,
            standing=standing,
            beats=now.beats + jnp.stack(timed) if timed else now.beats,
            shift=shift,
            spike=spike,
            turns=turns,
            firings=firings,
            fresh=now.fresh & False,
            jumped=now.jumped | jumped_over,
            diverted=now.diverted | diverted,
            endless=endless | ((standing.due | standing.lands) & spent).any(axis=0),
        )
        new = where(event.acts, new, now._replace(state=old._replace(tape=None), memories=None))
        memories = mapped(now.memories, kept) if meaning.maps_past else now.memories
        return new._replace(state=new.state._replace(tape=state.tape), memories=memories)

    def _jump(self, now: Instant, event: Next, cut: Cut, before: Array, length: Array) -> Jump:
        """With its Jacobian taken an instant short of the thresholds, since a kink as in min(v, 1) may lie on one."""
        flow, tangent = self.flow, self.plan.tangent
        jumped = flow.on_rows(partial(self._jumped, event, cut.node * self.lanes.step))
        jump = Jump.of(jumped, before, event.fires)
        if not self.guards.thresholds:
            return jump
        u, arrived, speed = flow.states((before, cut.u, now.motion.speed))
        back = 2 * INSTANT * length * speed
        short = u - jnp.where((jnp.abs(u - arrived) <= jnp.abs(back)) & (event.guard < jnp.inf), back, 0.0)
        if tangent is None:
            return jump._replace(pushed=Jump.of(jumped, short, event.fires).pushed)
        near = Jump.of(jumped, tangent.join(short, tangent.split(before)[1]), event.fires)
        after = tangent.join(flow.states(jump.after), tangent.split(near.after)[1])
        return jump._replace(after=after, pushed=near.pushed)

    def _jumped(self, event: Next, t: Array, u: Array) -> Array:
        after = u
        for number, pulse in enumerate(self.flow.model.pulses):
            after = jnp.where(event.pulse == number, self.flow.apply(pulse.jump, t, u), after)
        return after

    def _moving_on(self, motion: Motion, state: State, event: Next, before: Array) -> Motion:
        """Once f has gone from `before` to the state's."""
        in_step, gain = self.flow.weight * state.point.rate, self.flow.weight * (state.point.rate - before)
        # With memory, f is continuous where a moving orbit starts to slide. Its new value stands for the next step.
        glides = state.sides.sliding & ~event.fires & (motion.speed != 0) if state.sides else False
        return motion._replace(
            speed=jnp.where(self.ordinary, in_step, motion.speed),
            onset=jnp.where(self.ordinary, 0.0, motion.onset + jnp.where(glides, 0.0, gain)),
            ahead=jnp.where(self.ordinary, in_step, motion.ahead + gain),
        )

    def _shift(self, now: Instant, event: Next, cut: Cut) -> tuple[Array, Array]:
        """A tangent δu moves a guard's event by -∇g·δu / (dg/ds). One that nothing approaches follows the last.

        Also gives the lanes where the orbit approaches it.
        """
        tangent, state, shift, fall = self.plan.tangent, now.state, jnp.zeros_like(now.shift), 0 * cut.node
        if tangent is None:
            return shift, fall < 0
        if self.guards.count:
            own = (self.guards.number == event.guard) & ~self.guards.leads(state.sides)

            def margin(t: Array, u: Array, lagged: Lagged) -> Array:
                return jnp.where(own, self.guards.margins(Place(t, u, lagged), state.sides), 0.0).sum(axis=0)

            at = self.flow.place(cut.node, state.point.u, state.lagged)
            speeds = self.lanes.step, *self.flow.states((now.motion.speed, now.motion.lagged))
            fall = jax.jvp(margin, tuple(at), speeds)[1]
            moved = tangent.push(partial(margin, at.t), *tangent.split((state.point.u, state.lagged)))[1]
            shift = jnp.where(fall < 0, -moved / fall, jnp.where(event.guard < jnp.inf, now.shift, 0.0))
        if event.heard is not None and event.echo is not None:
            shift = jnp.where(event.heard.any(axis=0), event.echo.shift, shift)
        return shift, fall < 0

    def splits(self, state: State, course: Course, cut: Cut) -> Array:
        """(lanes,) whether a tangent moves the impulses that are due at the cut by different times."""
        guards, tangent = self.guards, self.plan.tangent
        assert tangent is not None
        at = self.flow.place(cut.node, state.point.u, state.lagged)

        def margins(t: Array, u: Array) -> Array:
            return guards.margins(Place(t, u, at.lagged), None)

        fall = jax.jvp(margins, (at.t, at.u), (self.lanes.step, self.flow.states(cut.speed[0])))[1]
        due = cut.crossed[: len(fall)] & (fall < 0)
        shifts = -tangent.push(partial(margins, at.t), *tangent.split((state.point.u,)))[1] / fall
        next_timed = reduce(jnp.minimum, self.cutter.dues(course.beats), jnp.full_like(cut.node, jnp.inf))
        on_time = next_timed <= cut.node + INSTANT
        latest, earliest = (
            jnp.maximum(jnp.where(due, each, -jnp.inf).max(axis=1), jnp.where(on_time, 0.0, -jnp.inf))
            for each in (shifts, -shifts)
        )
        return cut.happens & (latest + earliest > _ALIKE * (jnp.abs(latest) + jnp.abs(earliest))).any(axis=0)

    def _with_echo(self, state: State, motion: Motion, event: Next, cut: Cut) -> tuple[State, Motion]:
        """With the delayed rows after the event."""
        if not (self.recorder and state.tape and event.heard is not None and event.echo is not None):
            return state, motion
        tape, lagged, speeds = self.recorder.echo(state.tape, cut.node, state.lagged, event.heard, event.echo)
        speeds = tuple(map(jnp.where, event.heard, speeds, motion.lagged))
        return state._replace(tape=tape, lagged=lagged), motion._replace(lagged=speeds)

    def _with_break(self, state: State, old: State, event: Next, cut: Cut, shift: Array) -> State:
        """With a new stretch of the delays' ring after a jump; and after a corner, while there is room to spare."""
        if not (self.recorder and state.tape and event.heard is not None and event.echo is not None):
            return state
        on_guard = ((self.guards.number == event.guard) & (self.guards.cost == 1)).any(axis=0)
        corner = on_guard | (event.heard.any(axis=0) & (event.echo.moves > 0))
        wanted = event.fires | (corner & ~self.recorder.is_full(state.tape, 0.5))
        at = Break(cut.node, cut.node, (event.fires & on_guard).astype(float), shift)
        tape = self.recorder.jump(state.tape, at, old.point.u, state.point.u, wanted)
        return state._replace(tape=tape)

    def _without_remains(self, old: State, new: State, u: Array) -> Array:
        """Neighbours that come onto a sliding switch merge across it. Only an exact 0 shows that."""
        if not (old.sides and new.sides and self.guards.locates_leaving and self.plan.tangent):
            return u
        enters = (self.guards.leads(new.sides) & ~self.guards.leads(old.sides)).any(axis=0)
        return jnp.where(enters & (jnp.abs(u) < _CANCELLED * jnp.abs(old.point.u)), 0.0, u)
