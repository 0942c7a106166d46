"""Which side of each guard an orbit is on, after each event of an instant.

Clear of a guard, its margin tells. On it, the way that the orbit came and the way that it is moving do.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fracjax.compilers.lanes import where
from fracjax.compilers.loops import Style
from fracjax.solver.blocks import State
from fracjax.solver.delays import Break, Lagged
from fracjax.solver.events.guards import Guards
from fracjax.solver.events.location import Cut
from fracjax.solver.lanes import INSTANT
from fracjax.solver.sliding import NO_SURFACE, Aim, Place, Sides

_BEYOND = -1e-300  # the margin of a threshold that the orbit is on, and does not come from
_STOPPED = 1e-6  # of its speed towards a threshold: an orbit that keeps less has met a wall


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
    lands: Array  # a jump has put the orbit on it, moving across. It is due if that holds when all else has acted
    done: Array  # it has acted, and may not again until another has moved the state
    met: Array  # it has acted
    fired: Array  # (lanes,) an impulse has


class Next(NamedTuple):
    """The event that acts next in each lane. Most are (lanes,)."""

    acts: Array  # it may be nothing but a new look at the guards
    pulse: Array  # an impulse's number, or infinity
    due: Array  # (guards, lanes) with the landings, once it is their turn
    guard: Array  # the number of the guard that sets its time, or infinity
    heard: Array | None  # (delays, lanes) for an echo
    echo: Break | None

    @property
    def fires(self) -> Array:
        return self.pulse < jnp.inf


class Standings:
    """`length` is always that of the step before the instant, which scales what counts as one."""

    def __init__(self, guards: Guards, style: Style) -> None:
        self.guards, self.flow, self.lanes, self.style = guards, guards.flow, guards.flow.lanes, style

    def with_done(self, standing: Standing, event: Next) -> Standing:
        """A jump or an echo gives the switches a new state to judge, and a jump the other thresholds too."""
        guards = self.guards
        fired, moved = (guards.pulse == event.pulse) & event.fires, event.fires
        moved |= False if event.heard is None else event.heard.any(axis=0)
        done = fired | (standing.done & ~jnp.where(guards.is_switch, moved, event.fires))
        met = standing.met | (fired & event.due)
        return standing._replace(due=event.due & ~fired, done=done, met=met, fired=standing.fired | event.fires)

    def _headings(self, at: Place, sides: Sides | None, motion: Motion, length: Array) -> tuple[Array, ...]:
        """Each guard's margin, and its change in an instant and in a step."""
        margins, change = jax.linearize(lambda at: self.guards.margins(at, sides), at)
        h, span, (speed, onset, ahead, lagged) = self.lanes.step, INSTANT * length, self.flow.states(motion)
        moved = span * speed
        if self.flow.has_memory:
            moved += onset * jnp.exp(self.flow.states(self.flow.kernel.order) * jnp.log(span))
        soon = change(Place(span * h, moved, tuple(span * each for each in lagged)))
        return margins, soon, change(Place(h, ahead, lagged))

    def sides(
        self,
        sides: Sides,
        standing: Standing,
        event: Next,
        at: Place,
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
            displaced = sides.sliding & ~turns & (event.fires | self.flow.has_memory | (event.heard is not None))
            released = partial(switching.released, at, sides, aim)
            sides = where(displaced, self.style.rarely(lambda: displaced, released, sides), sides)
        margins, soon, ahead = self._headings(at, sides, motion, length)
        close = jnp.maximum(cut.close, 2 * jnp.abs(soon))[first:]
        near = jnp.abs(margins[first:]) <= close
        turns &= ((guards.number[first:] == event.guard) & (near | guards.leads(sides)[first:])).any(axis=0)
        crossed, members, is_ambiguous = switching.crossed(at, sides, aim, event.guard - first, near)
        # An orbit that stands on a switch is only asked whether it slides there.
        stands = ((guards.number == event.guard) & (margins == 0) & (ahead == 0)).any(axis=0) & self._is_new(
            standing, cut
        )
        slides = (switching.by_margin(crossed.surface) == event.guard - first).any(axis=0)
        sides, members = where(turns & (slides | ~stands), crossed, sides), members & turns
        # A margin that stands still is exact, even at 0, unless the side that it has just taken is what holds it.
        is_unsure = members | (near & ((close > 0) | standing.done[first:]))
        stays = (switching.by_mode(is_unsure.astype(float)) > 0) | (sides.surface != NO_SURFACE)
        modes = switching.true_modes(at, jnp.where(stays, sides.modes, jnp.nan))
        sides, members = Sides(modes, jnp.where(stays, sides.beyond, modes), sides.surface), guards.of_switches(members)
        due = standing.due & ~members & (~guards.is_switch | guards.of_switches(near) | guards.leads(sides))
        return (
            sides,
            standing._replace(due=due, done=standing.done | members, met=standing.met | members),
            turns & is_ambiguous,
        )

    def afresh(
        self,
        state: State,
        before: Sides | None,
        standing: Standing,
        event: Next,
        motion: Motion,
        aim: Aim,
        cut: Cut,
        length: Array,
    ) -> tuple[Standing, Array]:
        """Every guard afresh; and the lanes where the event's jump went clear across another's threshold.

        `before` are the sides before the event. A switch that the orbit has just ceased to slide on is taken on trust.
        """
        guards, flow = self.guards, self.flow
        if not guards.count:
            return standing, event.acts & False
        at, leads = flow.place(cut.node, state.point.u, state.lagged), guards.leads(state.sides)
        margins, soon, ahead = self._headings(at, state.sides, motion, length)
        on = jnp.abs(margins) <= jnp.maximum(cut.close, 2 * jnp.abs(soon))
        margins = guards.with_holds(margins, at, state.sides, flow.of_states(aim))
        # After its own jump the orbit is past a threshold, unless that stopped it or turned it back.
        pushed = flow.states(flow.weight * state.point.rate)
        push = jax.jvp(lambda u: guards.margins(at._replace(u=u), state.sides), (at.u,), (pushed,))[1]
        is_stopped = standing.met & (push * length >= -_STOPPED * cut.close / INSTANT)
        comes = guards.is_wall | jnp.where(standing.done, is_stopped, standing.armed)
        armed = jnp.where(on, comes | (soon > 0), margins > 0)
        stands = (margins == 0) & (ahead == 0) & self._is_new(standing, cut) & flow.can_slide
        leaves = jnp.where(leads, margins < 0, (on & (ahead < 0)) | stands)
        # Without a jump at this instant it is left to the next block, so that observers see the state before it.
        lands = ~guards.is_switch & on & comes & (soon < 0) & standing.fired & ~standing.done
        due = (standing.due | (guards.is_switch & leaves)) & ~standing.done
        # A switch's argument may read another that has turned.
        due |= guards.is_switch & ~on & ~leads & (margins < 0) & ~guards.slid_on(before)
        jumped = event.fires & ~guards.is_switch & standing.armed & ~on & ~armed & ~due & ~standing.done
        return standing._replace(margins=margins, armed=armed, due=due, lands=lands), jumped.any(axis=0)

    def _is_new(self, standing: Standing, cut: Cut) -> Array:
        """Whether the state has just been set, by the start or a jump."""
        return standing.fired | (cut.node == 0)

    def margins_after(self, standing: Standing) -> tuple[Array, Array]:
        """A Course's `margins` and `touches`."""
        is_past = ~self.guards.is_switch & ~standing.armed
        margins = jnp.where(is_past, jnp.minimum(standing.margins, _BEYOND), standing.margins)
        return margins, standing.armed & (margins < 0)
