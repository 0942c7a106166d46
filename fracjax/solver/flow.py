"""The right-hand side as the steps see it: on rows, with its delayed states, and with its switches held.

Where both sides of a switch point at it, the orbit slides along it. Filippov's rule then mixes the two sides' rates in
the share that keeps the orbit there.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax.model import Model
from fracjax.rules import Rule
from fracjax.solver.delays import Lagged
from fracjax.solver.lanes import Lanes
from fracjax.solver.plan import Plan

PULL = 0.5  # the share of its distance from a sliding switch that an explicit step makes good
_DEPARTED = 1e-3  # of the distance that the jump of f makes in a step


class Instant(NamedTuple):
    """What f is given, without the tangent."""

    t: Array
    u: Array
    lagged: Lagged


class Sides(NamedTuple):
    """The modes that the switches are held in."""

    modes: Array  # (modes, lanes)
    beyond: Array  # those across the switch that a lane slides on; otherwise the same
    surface: Array  # (margins, lanes) true for that switch's margin alone

    @property
    def sliding(self) -> Array:
        return self.surface.any(axis=0)


class Flow:
    """`scale` is h^α and `gain` the newest node's weight, each (d, lanes)."""

    def __init__(self, model: Model, plan: Plan, lanes: Lanes, scale: Array, gain: Array) -> None:
        self.model, self.tangent, self.lanes, self.scale, self.gain = model, plan.tangent, lanes, scale, gain
        self.differentiated = plan.tangent is not None or plan.scheme.iterates
        self.switches = model.switches if plan.timing.free else None
        self.can_slide = self.switches is not None and any(self.switches.on_state)
        self.ordinary = np.array(plan.orders.ordinary)[:, None]
        self.has_memory = not self.ordinary.all()

    def on_rows(self, function: Callable[..., Array]) -> Callable[..., Array]:
        """A function of states, as one of rows."""
        return function if self.tangent is None else self.tangent.extend(function)

    def states(self, rows: Any) -> Any:
        return rows if self.tangent is None else self.tangent.split(rows)[0]

    def instant(self, node: Array, rows: Array, lagged: Lagged) -> Instant:
        u, lagged = self.states((rows, lagged))
        return Instant(node * self.lanes.step, u, lagged)

    def apply(self, rule: Rule, t: Array, *inputs: Array) -> Array:
        joined = inputs[0] if len(inputs) == 1 else jnp.concatenate(inputs)
        return rule(t, joined, self.lanes.params, finite_slopes=self.differentiated)

    def rate(self, t: Array, u: Array, lagged: Lagged, sides: Sides | None, known: Array | None = None) -> Array:
        """f on rows. `known` is the rest of a step u = known + gain * f, which a sliding step needs."""
        if sides is None:
            return self.on_rows(lambda u, lagged: self.apply(self.model.flow, t, u, *lagged))(u, lagged)
        return self.on_rows(partial(self._switched, sides, t))(u, lagged, known)

    def _held(self, t: Array, u: Array, lagged: Lagged, modes: Array) -> Array:
        assert self.switches is not None
        return self.apply(self.switches.rate, t, u, *lagged, modes)

    def margins(self, at: Instant, sides: Sides) -> Array:
        """While a lane slides, that switch cannot be crossed."""
        assert self.switches is not None
        margins = self.apply(self.switches.margins, at.t, at.u, *at.lagged, sides.modes)
        if not self.can_slide:
            return margins
        differs = sides.modes != sides.beyond
        return jnp.where(jnp.stack([differs[owner] for owner in self.switches.owners]), 1.0, margins)

    def _distance(self, sides: Sides, lagged: Lagged, t: Array, u: Array) -> Array:
        """From the switch that a lane slides on. It is positive on the side of `modes`."""
        assert self.switches is not None
        margins = self.apply(self.switches.margins, t, u, *lagged, sides.modes)
        return jnp.where(sides.surface, margins, 0.0).sum(axis=0)

    def _pushes(self, sides: Sides, at: Instant) -> tuple[Array, Array, Array]:
        """That distance, and how much each side's f changes it in a step."""
        t, u, lagged = at
        distance, change = jax.linearize(partial(self._distance, sides, lagged), t, u)
        near, far = (change(self.lanes.step, self.scale * self._held(t, u, lagged, each)) for each in sides[:2])
        return distance, near, far

    def _switched(self, sides: Sides, t: Array, u: Array, lagged: Lagged, known: Array | None) -> Array:
        near = self._held(t, u, lagged, sides.modes)
        if not self.can_slide:
            return near
        far = self._held(t, u, lagged, sides.beyond)
        distance, change = jax.linearize(partial(self._distance, sides, lagged), t, u)
        # Where each side's f would leave the orbit: a mix that gives 0 stays on the switch.
        if known is None:
            a, b = (PULL * distance + change(self.lanes.step, self.scale * f) for f in (near, far))
        else:
            # At order 1 the trapezoid rule would leave the mix swinging for ever, so such rows keep the gentler pull.
            moves = (jnp.where(self.ordinary, self.scale / PULL * f, known - u + self.gain * f) for f in (near, far))
            a, b = (distance + change(jnp.zeros_like(t), move) for move in moves)
        mixes = (a < 0) & (b > 0)
        share = jnp.where(mixes, a / jnp.where(mixes, a - b, 1.0), jnp.where(a < 0, 1.0, 0.0))
        return jnp.where(sides.sliding, near + share * (far - near), near)

    def true_sides(self, at: Instant) -> Sides | None:
        if self.switches is None:
            return None
        modes = self.apply(self.switches.modes, at.t, at.u, *at.lagged)
        return Sides(modes, modes, jnp.zeros((len(self.switches.owners), len(at.t)), bool))

    def sides_after(self, at: Instant, sides: Sides, crossed: Array) -> Sides:
        """After an event, at which the `crossed` margins (margins, lanes) turned negative."""
        true = self.true_sides(at)
        assert true is not None and self.switches is not None
        if not self.can_slide:
            return true
        number = np.arange(len(crossed))[:, None]
        crossed &= np.array(self.switches.on_state)[:, None]
        first = crossed & (number == jnp.where(crossed, number, len(crossed)).min(axis=0))
        # Only the switches that were crossed differ between the two sides; one of t may have changed as well.
        owned = np.equal.outer(np.arange(len(true.modes)), self.switches.owners)[..., None]
        trial = Sides(jnp.where((owned & crossed).any(axis=1), sides.modes, true.modes), true.modes, first)
        _, near, far = self._pushes(trial, at)
        # With memory a jump of f acts like t^α, which at first outruns any speed: an opposing jump holds the orbit.
        slides = trial.sliding & (far > near) & ((far > 0) | self.has_memory)
        differs = sides.modes != sides.beyond
        modes, beyond = (jnp.where(differs, each, true.modes) for each in sides[:2])
        kept = Sides(modes, beyond, sides.surface)
        stays = kept.sliding & ~self._has_left(kept, at)[0]
        return jax.tree.map(partial(jnp.where, slides), trial, jax.tree.map(partial(jnp.where, stays), kept, true))

    def _has_left(self, sides: Sides, at: Instant) -> tuple[Array, Array]:
        """Which lanes are clearly off the switch that they slid on, and their distances from it."""
        distance, near, far = self._pushes(sides, at)
        return sides.sliding & (jnp.abs(distance) > _DEPARTED * (far - near)), distance

    def released(self, at: Instant, sides: Sides) -> Sides:
        """A lane that has left its switch takes that side's modes. f is continuous through this."""
        left, distance = self._has_left(sides, at)
        modes = jnp.where(left & (distance < 0), sides.beyond, sides.modes)
        return Sides(modes, jnp.where(left, modes, sides.beyond), sides.surface & ~left)
