"""Thresholds and switches as one list of guards.

A guard's margin is a function of the state that turns negative at its event. Its near side is where that is positive.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax.solver.flow import Flow
from fracjax.solver.sliding import NO_SURFACE, Aim, Place, Sides

_ZENO = 1e-3  # of a step: a threshold that fires again within this, with no other between, is piling up
_CROWDED = 200.0  # events of one guard, beyond one for each step
_TIMED_COST = 1 / 16  # a switch of t alone cannot chatter, so it may be this much more frequent


class Tally(NamedTuple):
    """How crowded each guard's events are. Both are (guards, lanes)."""

    fired_at: Array  # the node of its last event
    excess: Array  # its recent events, beyond one for each step


class Guards:
    """The thresholds come first. One that fires in both directions has two guards."""

    def __init__(self, flow: Flow) -> None:
        self.flow, impulses = flow, flow.model.impulses
        self.thresholds = [
            (number, impulse.when, sign)
            for number, impulse in enumerate(impulses)
            if impulse.when is not None
            for sign in ([impulse.direction] if impulse.direction else [1, -1])
        ]
        on_state = flow.switching.switches.on_state if flow.switching else ()
        self.count = len(self.thresholds) + len(on_state)
        self.number = np.arange(float(self.count))[:, None]
        self.is_switch = self.number >= len(self.thresholds)
        self.impulse = np.array([number for number, *_ in self.thresholds] + [np.inf] * len(on_state))[:, None]
        self.is_wall = np.isin(self.impulse, [number for number, impulse in enumerate(impulses) if impulse.is_wall])
        self.on_state = np.array([True] * len(self.thresholds) + list(on_state), bool)[:, None]  # and not on t alone
        self.locates_leaving = flow.can_slide and not flow.has_memory  # the end of sliding is an event

    def margins(self, at: Place, sides: Sides | None) -> Array:
        """(guards, lanes)."""
        margins = [-sign * self.flow.apply(when, at.t, at.u) for _, when, sign in self.thresholds]
        if sides and self.flow.switching:
            margins.append(self.flow.switching.margins(at, sides))
        return jnp.concatenate(margins) if margins else jnp.zeros((0, len(at.t)))

    def with_holds(self, margins: Array, at: Place, sides: Sides | None, aim: Aim) -> Array:
        """At order 1, the margin of a switch that the orbit slides on tells when it leaves."""
        if not (sides and self.flow.switching and self.locates_leaving):
            return margins
        return jnp.where(self.leads(sides), self.of_switches(self.flow.switching.holds(at, sides, aim)), margins)

    def leads(self, sides: Sides | None) -> Array:
        """One guard for each surface that the orbit slides on. Several switches may share a surface."""
        if not (sides and self.flow.switching and self.flow.can_slide):
            return jnp.zeros((self.count, len(self.flow.lanes.step)), bool)
        return self.of_switches(self.flow.switching.leads(sides))

    def slid_on(self, sides: Sides | None) -> Array:
        """All the guards of those surfaces."""
        if not (sides and self.flow.switching and self.flow.can_slide):
            return self.leads(sides)
        return self.of_switches(self.flow.switching.by_margin(sides.surface) != NO_SURFACE)

    def of_switches(self, values: Array) -> Array:
        """(margins, lanes) as (guards, lanes), with 0 for the thresholds."""
        return jnp.concatenate([jnp.zeros((len(self.thresholds), values.shape[1]), values.dtype), values])

    def crosses(self, before: Array, after: Array, touches: Array) -> Array:
        """A state may lie beyond a threshold, and only a new crossing fires.

        A switch never has the wrong side, nor has a threshold that the state `touches`. There a negative margin is
        what location left over, and it counts as soon as it falls further.
        """
        return (after < 0) & ((before >= 0) | ((touches | self.is_switch) & (after < before)))

    def no_events(self, lanes: int) -> Tally:
        return Tally(jnp.full((self.count, lanes), -jnp.inf), jnp.zeros((self.count, lanes)))

    def counted(self, tally: Tally, node: Array, crossed: Array) -> tuple[Tally, Array]:
        """The tally after these events, and the lanes where they pile up without end."""
        gap, cost = node - tally.fired_at, np.where(self.on_state, 1.0, _TIMED_COST)
        excess = jnp.where(crossed, jnp.maximum(tally.excess - gap, 0) + cost, tally.excess)
        fires = crossed & ~self.is_switch
        others = jnp.where(fires | self.is_switch, -jnp.inf, tally.fired_at).max(axis=0, initial=-jnp.inf)
        alone = (fires.sum(axis=0) == 1) & (others < tally.fired_at)
        endless = (excess > _CROWDED) | (fires & alone & (gap < _ZENO))
        return Tally(jnp.where(crossed, node, tally.fired_at), excess), endless.any(axis=0)
