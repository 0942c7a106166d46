"""One rule for an instant. The start is one too.

All that is due within it acts in turn: the impulses in the order listed, then the echoes, then the switches. After each,
every guard's side is worked out afresh, from the state and the way that it is moving, and that may make more of them
due. A threshold fires once at most. Each event moves in time with the tangent by an amount of its own.
"""

from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fracjax.fused.lanes import in_any_lane
from fracjax.solver.blocks import State, Stepper
from fracjax.solver.cuts import Course, Cut, Cutter
from fracjax.solver.delays import Break, Lagged
from fracjax.solver.flow import where
from fracjax.solver.lanes import INSTANT
from fracjax.solver.memories import Jump
from fracjax.solver.short_steps import TINY
from fracjax.solver.sliding import NO_SURFACE, Aim, Moment, Sides

_BEYOND = -1e-300  # the margin of a threshold that the orbit is on, and does not come from
_STOPPED = 1e-6  # of its speed towards a threshold: an orbit that keeps less has met a wall
_CANCELLED = 1e-5  # of a tangent's entry: what a sliding switch leaves of it is the error of location
_SWITCH_TURNS = 4  # at one instant, for each switch. Any more is left to the next block, which counts them


class Motion(NamedTuple):
    """How the rows move on. In s steps they gain speed * s + onset * s^order, and in one about `ahead`."""

    speed: Array
    onset: Array
    ahead: Array
    lagged: Lagged  # the speeds of the delayed rows


class Standing(NamedTuple):
    """Of each guard, (guards, lanes)."""

    margins: Array
    armed: Array  # the orbit comes from its near side
    due: Array
    done: Array  # it has acted, and may not again
    met: Array  # it has acted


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
    fresh: Array  # (lanes,) nothing has acted yet
    fired: Array  # (lanes,) an impulse has
    jumped: Array  # (lanes,) one carried the state across another's threshold
    endless: Array  # (lanes,)


class _Next(NamedTuple):
    """The event that acts next in each lane. All are (lanes,)."""

    acts: Array  # it may be nothing but a new look at the guards
    pulse: Array  # an impulse's number, or infinity
    guard: Array  # the number of the guard that sets its time, or infinity
    heard: Array | None  # (delays, lanes) for an echo
    echo: Break | None

    @property
    def fires(self) -> Array:
        return self.pulse < jnp.inf


class Instants:
    def __init__(self, stepper: Stepper, cutter: Cutter) -> None:
        self.stepper, self.cutter, self.guards, self.flow = stepper, cutter, cutter.guards, stepper.flow
        self.plan, self.lanes, self.ordinary = stepper.plan, stepper.lanes, stepper.ordinary
        self.recorder = stepper.recorder if self.plan.delays and self.plan.delays.echoes else None
        self.timed = [number for number, pulse in enumerate(self.flow.model.pulses) if pulse.when is None]

    def first_pulse(self, node: Array, beats: Array, due: Array) -> Array:
        """(lanes,) the number of the first impulse that is due, or infinity. `due` are guards."""
        dues = zip(self.timed, self.cutter.dues(beats), strict=True)
        timed = [jnp.where(at <= node + INSTANT, float(number), jnp.inf) for number, at in dues]
        return reduce(jnp.minimum, timed, jnp.where(due, self.guards.pulse, jnp.inf).min(axis=0, initial=jnp.inf))

    def settled(self, state: State, memories: Any, course: Course, cut: Cut, mapped: Any) -> Instant:
        """After all that is due at the cut. `mapped` applies a linear map of rows to the `memories`."""
        zero, no = jnp.zeros_like(cut.u), cut.happens & False
        speed, lagged = cut.speed
        standing = Standing(course.margins, cut.armed, cut.crossed, cut.crossed & False, cut.crossed & False)
        shift, motion = (
            jnp.zeros((self.plan.copies - 1, len(no))),
            Motion(speed, zero, self._ahead(course, cut), lagged),
        )
        start = Instant(state, memories, motion, standing, course.beats, shift, zero, zero[0], cut.happens, no, no, no)

        def turn(carry: tuple[Instant, _Next]) -> tuple[Instant, _Next]:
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

    def _next(self, now: Instant, cut: Cut) -> _Next:
        guards, due, heard, echo = self.guards, now.standing.due, None, None
        pulse = jnp.where(cut.happens, self.first_pulse(cut.node, now.beats, due), jnp.inf)
        waits = cut.happens & (pulse == jnp.inf)
        if self.recorder and now.state.tape:
            heard, echo = self.recorder.next_echo(now.state.tape, cut.node)
            heard &= waits
            waits &= ~heard.any(axis=0)
        may_turn = waits & (now.turns < _SWITCH_TURNS * guards.count)
        chosen = due & jnp.where(guards.is_switch, may_turn, guards.pulse == pulse)
        guard = jnp.where(chosen, guards.number, jnp.inf).min(axis=0, initial=jnp.inf)
        return _Next(now.fresh | (cut.happens & ~waits) | (guard < jnp.inf), pulse, guard, heard, echo)

    def _acted(self, now: Instant, event: _Next, course: Course, cut: Cut, mapped: Any) -> Instant:
        flow, tangent, meaning, guards = self.flow, self.plan.tangent, self.plan.memory, self.guards
        old, t, shift = now.state, cut.node * self.lanes.step, self._shift(now, event, cut)
        length = course.stride.length if course.stride else jnp.ones_like(t)

        def jumped(u: Array) -> Array:
            pulses = enumerate(flow.model.pulses)
            return reduce(
                lambda rest, each: jnp.where(event.pulse == each[0], flow.apply(each[1].jump, t, u), rest), pulses, u
            )

        # The tangent jumps at the event's new time, and `drift` takes it there.
        drift = jnp.zeros_like(cut.u) if tangent is None else tangent.moved(now.motion.speed, shift)
        jump = Jump.of(flow.on_rows(jumped), old.point.u + drift, event.fires)
        kept = partial(meaning.past_after, jump=jump)
        left, motion = kept(old.point.rate), Motion(*map(kept, now.motion[:3]), now.motion.lagged)
        was_spike = event.fires & (length < TINY)
        base, motion = where(was_spike, 0 * left, left), where(was_spike, jax.tree.map(jnp.zeros_like, motion), motion)
        state, motion = self._with_echo(old, motion, event, cut, jump.after)
        aim = flow.aim(motion.lagged, jnp.where(self.ordinary, 0.0, motion.ahead - flow.weight * base))
        at, standing, endless = flow.moment(cut.node, jump.after, state.lagged), now.standing, now.endless
        standing = self._with_done(standing, event)
        if state.sides:
            sides, standing, is_ambiguous = self._sides(state.sides, standing, event, at, now.motion, aim, cut, length)
            state, endless = state._replace(sides=sides), endless | is_ambiguous
        u, rate, spike = jump.after, flow.rate(t, jump.after, state.lagged, state.sides, aim), now.spike
        if tangent is not None:
            # At order 1 the spike is over at once, and with memory it is added when the instant ends.
            spike = kept(spike) + tangent.moved(left - rate, shift)
            u -= jnp.where(self.ordinary, tangent.moved(self.lanes.step * rate, shift), kept(drift))
            u = self._without_remains(old, state, u)
        gain = flow.weight * (rate - base)
        # With memory, f is continuous where a moving orbit starts to slide. Its new value only stands for the next step.
        glides = state.sides.sliding & ~event.fires & (motion.speed != 0) if state.sides else False
        motion = motion._replace(
            speed=jnp.where(self.ordinary, flow.weight * rate, motion.speed),
            onset=jnp.where(self.ordinary, 0.0, motion.onset + jnp.where(glides, 0.0, gain)),
            ahead=jnp.where(self.ordinary, flow.weight * rate, motion.ahead + gain),
        )
        point = old.point._replace(u=u, rate=rate)
        state = state._replace(point=point, base=meaning.base_after(old.base, jump))
        state = self._with_break(state, old, event, cut, shift)
        standing, jumped_over = self._standing(state, standing, event, motion, aim, cut, length)
        timed = [event.pulse == number for number in self.timed]
        new = Instant(
            state=state._replace(tape=None),
            memories=None,
            motion=motion,
            standing=standing,
            beats=now.beats + jnp.stack(timed) if timed else now.beats,
            shift=shift,
            spike=spike,
            turns=now.turns + ((event.guard < jnp.inf) & ~event.fires),
            fresh=now.fresh & False,
            fired=now.fired | event.fires,
            jumped=now.jumped | jumped_over,
            endless=endless,
        )
        new = where(event.acts, new, now._replace(state=old._replace(tape=None), memories=None))
        memories = mapped(now.memories, kept) if meaning.maps_past else now.memories
        return new._replace(state=new.state._replace(tape=state.tape), memories=memories)

    def _shift(self, now: Instant, event: _Next, cut: Cut) -> Array:
        """A tangent δu moves a guard's event by -∇g·δu / (dg/ds). One that nothing approaches follows the last."""
        tangent, state, shift = self.plan.tangent, now.state, jnp.zeros_like(now.shift)
        if tangent is None:
            return shift
        if self.guards.count:
            own = (self.guards.number == event.guard) & ~self.guards.leads(state.sides)

            def margin(t: Array, u: Array, lagged: Lagged) -> Array:
                return jnp.where(own, self.guards.margins(Moment(t, u, lagged), state.sides), 0.0).sum(axis=0)

            at = self.flow.moment(cut.node, state.point.u, state.lagged)
            speeds = self.lanes.step, *self.flow.states((now.motion.speed, now.motion.lagged))
            fall = jax.jvp(margin, tuple(at), speeds)[1]
            moved = tangent.push(partial(margin, at.t), *tangent.split((state.point.u, state.lagged)))[1]
            shift = jnp.where(fall < 0, -moved / fall, jnp.where(event.guard < jnp.inf, now.shift, 0.0))
        if event.heard is None or event.echo is None:
            return shift
        return jnp.where(event.heard.any(axis=0), event.echo.shift, shift)

    def _with_echo(self, state: State, motion: Motion, event: _Next, cut: Cut, u: Array) -> tuple[State, Motion]:
        """With the delayed rows after the event."""
        recorder, lagged = self.stepper.recorder, state.lagged
        if recorder is None:
            return state, motion
        if state.tape and event.heard is not None and event.echo is not None:
            tape, lagged, speeds = recorder.echo(state.tape, cut.node, lagged, event.heard, event.echo)
            speeds = tuple(map(jnp.where, event.heard, speeds, motion.lagged))
            state, motion = state._replace(tape=tape), motion._replace(lagged=speeds)
        return state._replace(lagged=recorder.without_delay(lagged, u)), motion

    def _with_break(self, state: State, old: State, event: _Next, cut: Cut, shift: Array) -> State:
        """With a new stretch of the delays' ring after a jump; and after a corner, while there is room to spare."""
        if not (self.recorder and state.tape and event.heard is not None and event.echo is not None):
            return state
        on_guard = ((self.guards.number == event.guard) & (self.guards.cost == 1)).any(axis=0)
        corner = on_guard | (event.heard.any(axis=0) & (event.echo.moves > 0))
        wanted = event.fires | (corner & ~self.recorder.is_full(state.tape, 0.5))
        at = Break(cut.node, cut.node, (event.fires & on_guard).astype(float), shift)
        tape = self.recorder.jump(state.tape, at, old.point.u, state.point.u, wanted)
        return state._replace(tape=tape, lagged=self.recorder.without_delay(state.lagged, state.point.u))

    def _with_done(self, standing: Standing, event: _Next) -> Standing:
        """A jump or an echo gives the switches a new state to judge."""
        guards = self.guards
        fired, moved = (guards.pulse == event.pulse) & event.fires, event.fires
        moved |= False if event.heard is None else event.heard.any(axis=0)
        done = (standing.done | fired) & ~(guards.is_switch & moved)
        return standing._replace(due=standing.due & ~fired, done=done, met=standing.met | (fired & standing.due))

    def _headings(self, at: Moment, sides: Sides | None, motion: Motion, length: Array) -> tuple[Array, ...]:
        """Each guard's margin, and its change in an instant and in a step."""
        margins, change = jax.linearize(lambda at: self.guards.margins(at, sides), at)
        h, span, (speed, onset, ahead, lagged) = self.lanes.step, INSTANT * length, self.flow.states(motion)
        moved = span * speed
        if self.flow.has_memory:
            moved += onset * jnp.exp(self.flow.states(self.flow.kernel.order) * jnp.log(span))
        soon = change(Moment(span * h, moved, tuple(span * each for each in lagged)))
        return margins, soon, change(Moment(h, ahead, lagged))

    def _sides(
        self,
        sides: Sides,
        standing: Standing,
        event: _Next,
        at: Moment,
        motion: Motion,
        aim: Aim,
        cut: Cut,
        length: Array,
    ) -> tuple[Sides, Standing, Array]:
        """The event's switch is crossed or slid on. Those that the orbit is clear of take their true modes."""
        switching, guards, first = self.flow.switching, self.guards, len(self.guards.thresholds)
        assert switching is not None
        aim, turns = self.flow.of_states(aim), (event.guard < jnp.inf) & ~event.fires
        if switching.can_slide:
            displaced = sides.sliding & ~turns & (event.fires | self.flow.has_memory | (self.recorder is not None))
            released = partial(switching.released, at, sides, aim)
            sides = where(displaced, self.plan.style.rarely(lambda: displaced, released, sides), sides)
        margins, soon, _ = self._headings(at, sides, motion, length)
        near = (jnp.abs(margins) <= jnp.maximum(cut.close, 2 * jnp.abs(soon)))[first:]
        crossed, members, is_ambiguous = switching.crossed(at, sides, aim, event.guard - first, near)
        sides, members = where(turns, crossed, sides), members & turns
        stays = (switching.by_mode((near | members).astype(float)) > 0) | (sides.surface != NO_SURFACE)
        modes = switching.true_modes(at, jnp.where(stays, sides.modes, jnp.nan))
        sides, members = Sides(modes, jnp.where(stays, sides.beyond, modes), sides.surface), guards.of_switches(members)
        due = standing.due & ~members & (~guards.is_switch | guards.of_switches(near) | guards.leads(sides))
        return (
            sides,
            standing._replace(due=due, done=standing.done | members, met=standing.met | members),
            turns & is_ambiguous,
        )

    def _without_remains(self, old: State, new: State, u: Array) -> Array:
        """Neighbours that come onto a sliding switch merge across it. Only an exact 0 shows that."""
        if not (old.sides and new.sides and self.guards.locates_leaving and self.plan.tangent):
            return u
        enters = (self.guards.leads(new.sides) & ~self.guards.leads(old.sides)).any(axis=0)
        return jnp.where(enters & (jnp.abs(u) < _CANCELLED * jnp.abs(old.point.u)), 0.0, u)

    def _standing(
        self, state: State, standing: Standing, event: _Next, motion: Motion, aim: Aim, cut: Cut, length: Array
    ) -> tuple[Standing, Array]:
        """Every guard afresh; and the lanes where the event's jump went clear across another's threshold."""
        guards, flow = self.guards, self.flow
        if not guards.count:
            return standing, event.acts & False
        at, leads = flow.moment(cut.node, state.point.u, state.lagged), guards.leads(state.sides)
        margins, soon, ahead = self._headings(at, state.sides, motion, length)
        on = jnp.abs(margins) <= jnp.maximum(cut.close, 2 * jnp.abs(soon))
        margins = guards.with_holds(margins, at, state.sides, flow.of_states(aim))
        # After its own jump the orbit is past a threshold, unless that stopped it or turned it back.
        pushed = flow.states(flow.weight * state.point.rate)
        push = jax.jvp(lambda u: guards.margins(at._replace(u=u), state.sides), (at.u,), (pushed,))[1]
        is_stopped = standing.met & (push * length >= -_STOPPED * cut.close / INSTANT)
        comes = guards.is_wall | jnp.where(standing.done, is_stopped, standing.armed)
        armed = jnp.where(on, comes | (soon > 0), margins > 0)
        leaves = jnp.where(leads, margins < 0, on & (ahead < 0))
        due = (standing.due | jnp.where(guards.is_switch, leaves, on & comes & (soon < 0))) & ~standing.done
        jumped = event.fires & ~guards.is_switch & standing.armed & ~on & ~armed & ~due & ~standing.done
        return standing._replace(margins=margins, armed=armed, due=due), jumped.any(axis=0)

    def margins_after(self, standing: Standing) -> tuple[Array, Array]:
        """A Course's `margins` and `touches`."""
        is_past = ~self.guards.is_switch & ~standing.armed
        margins = jnp.where(is_past, jnp.minimum(standing.margins, _BEYOND), standing.margins)
        return margins, standing.armed & (margins < 0)
