"""Thresholds and switches as one list of guards. A guard's margin turns negative at its event."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax.solver.flow import Flow, Instant, Sides

PROBE = 1e-6  # of a step: what happens this soon after an event shows which way the orbit leaves it
_ZENO = 1e-3  # of a step: a threshold that fires again within this is piling up
_CROWDED = 200.0  # events of one guard, beyond one for each step
_TIMED_COST = 1 / 16  # a switch of t alone cannot chatter, so it may be this much more frequent


class Tally(NamedTuple):
    """How crowded each guard's events are. Both are (guards, lanes)."""

    fired_at: Array
    excess: Array


class Guards:
    """The thresholds come first. One that fires in both directions has two guards."""

    def __init__(self, flow: Flow) -> None:
        self.flow = flow
        self.thresholds = [
            (number, pulse.when, sign)
            for number, pulse in enumerate(flow.model.pulses)
            if pulse.when is not None
            for sign in ([pulse.direction] if pulse.direction else [1, -1])
        ]
        on_state = flow.switches.on_state if flow.switches else ()
        self.count = len(self.thresholds) + len(on_state)
        self.is_switch = (np.arange(self.count) >= len(self.thresholds))[:, None]
        self.cost = np.where([True] * len(self.thresholds) + list(on_state), 1.0, _TIMED_COST)[:, None]

    def margins(self, at: Instant, sides: Sides | None) -> Array:
        """(guards, lanes)."""
        margins = [-sign * self.flow.apply(when, at.t, at.u) for _, when, sign in self.thresholds]
        margins += [] if sides is None else [self.flow.margins(at, sides)]
        return jnp.concatenate(margins) if margins else jnp.zeros((0, len(at.t)))

    def crosses(self, before: Array, after: Array) -> Array:
        """A state may lie beyond a threshold, and only a new crossing fires. A switch never has the wrong side."""
        return (after < 0) & ((before >= 0) | self.is_switch)

    def fires(self, pulse: int, crossed: Array) -> Array:
        """(lanes,) whether a guard of this impulse is among those `crossed`."""
        own = [crossed[guard] for guard, (number, *_) in enumerate(self.thresholds) if number == pulse]
        return own[0] | own[-1]

    def on_threshold(self, margins: Array, crossed: Array) -> Array:
        """Where the sign of a margin is only rounding: both guards of a threshold that was just reached."""
        unsure = [self.fires(number, crossed) for number, *_ in self.thresholds]
        return jnp.stack([*unsure, *jnp.zeros_like(crossed[len(unsure) :])]) | (margins == 0)

    def no_events(self, lanes: int) -> Tally:
        return Tally(jnp.full((self.count, lanes), -jnp.inf), jnp.zeros((self.count, lanes)))

    def counted(self, tally: Tally, node: Array, crossed: Array) -> tuple[Tally, Array]:
        """The tally after these events, and the lanes where they pile up without end."""
        gap = node - tally.fired_at
        excess = jnp.where(crossed, jnp.maximum(tally.excess - gap, 0) + self.cost, tally.excess)
        endless = (excess > _CROWDED) | (crossed & (gap < _ZENO) & ~self.is_switch)
        return Tally(jnp.where(crossed, node, tally.fired_at), excess), endless.any(axis=0)
