"""The sides that a model's switches are held on, and the motion along those whose two sides both point at them.

By Filippov's rule f is then the mix of the two sides that keeps the orbit on the switch. On several switches at once
each has a share of its own, and Gauss and Seidel's iteration finds them together.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax.compilers.lanes import in_any_lane
from fracjax.models.traced.switches import Switches
from fracjax.solver.delays import Lagged

PULL = 0.5  # the share of its distance from a sliding switch that an explicit step makes good
_DEPARTED = 1e-3  # of the distance that the jump of f makes in a step
_SETTLED, _MOST_SWEEPS = 1e-12, 200  # of a share
_PARALLEL = 1e-9  # the angle between two gradients that belong to one surface
NO_SURFACE = -1.0


class Place(NamedTuple):
    """What f is given, without the tangent."""

    t: Array
    u: Array
    lagged: Lagged


class Aim(NamedTuple):
    """Where a step takes the orbit: t by `time`, the state by free + weight * f, and the delayed states by `lagged`.

    Sliding chooses the f with which that lands on the switch.
    """

    time: Array
    weight: Array  # (d, lanes)
    free: Array
    lagged: Lagged


class Sides(NamedTuple):
    """All are (modes, lanes). Several modes may belong to one surface, which goes by the number of one margin."""

    modes: Array  # the outcome that each comparison or rounding is held at; see models/traced/switches.py
    beyond: Array  # the modes across the surface that each slides on; otherwise the same
    surface: Array  # or NO_SURFACE

    @classmethod
    def free(cls, modes: Array) -> "Sides":
        return cls(modes, modes, jnp.full_like(modes, NO_SURFACE))

    @property
    def sliding(self) -> Array:
        return (self.surface != NO_SURFACE).any(axis=0)

    def let_go(self, modes: Array, across: Array) -> "Sides":
        """With these modes off their surfaces, on the far side where `across`."""
        held = jnp.where(modes & across, self.beyond, self.modes)
        return Sides(held, jnp.where(modes, held, self.beyond), jnp.where(modes, NO_SURFACE, self.surface))


class Mix(NamedTuple):
    rate: Array  # (d, lanes)
    shares: Array  # (margins, lanes) of the far side, for each surface; 2 where it does not attract
    gaps: Array  # (margins, lanes) how much further from it the far side's f takes the orbit in a step


class Switching:
    """With memory a share is clipped, and the orbit is let go once it has left. At order 1 leaving is an event."""

    def __init__(self, switches: Switches, apply: Callable[..., Array], *, has_memory: bool) -> None:
        self.switches, self.apply, self.has_memory = switches, apply, has_memory
        self.can_slide, self.number = any(switches.on_state), np.arange(float(len(switches.owners)))[:, None]

    def rate(self, at: Place, modes: Array) -> Array:
        return self.apply(self.switches.rate, at, modes)

    def distances(self, at: Place, modes: Array) -> Array:
        """(margins, lanes) from each switch, positive on the side of `modes`."""
        return self.apply(self.switches.margins, at, modes)

    def true_modes(self, at: Place, kept: Array) -> Array:
        """Worked out from the state, where `kept` is NaN."""
        return self.apply(self.switches.modes, at, kept)

    def by_margin(self, of_modes: Array) -> Array:
        return jnp.stack([of_modes[owner] for owner in self.switches.owners])

    def by_mode(self, of_margins: Array) -> Array:
        """The sum over each mode's margins."""
        totals: dict[int, Array] = {}
        for owner, value in zip(self.switches.owners, of_margins, strict=True):
            totals[owner] = totals[owner] + value if owner in totals else value
        return jnp.stack([totals[owner] for owner in sorted(totals)])

    def leads(self, sides: Sides) -> Array:
        """(margins, lanes) for each surface that the orbit slides on, the one margin that it goes by."""
        return self.by_margin(sides.surface) == self.number

    def mix(self, at: Place, sides: Sides, aim: Aim) -> Mix:
        near, leads = self.rate(at, sides.modes), self.leads(sides)
        distance, change = jax.linearize(lambda at: self.distances(at, sides.modes), at)
        still = jax.tree.map(jnp.zeros_like, at)
        # Where the step would leave the orbit with f = 0, on the scale of its distance.
        unmoved = (1.0 if self.has_memory else PULL) * distance + change(Place(aim.time, aim.free, aim.lagged))

        def relaxed(mix: Mix, surface: Array) -> tuple[Mix, Array]:
            """With this surface's share set so that the orbit stays on it; and by how much that moved."""
            own = leads & (self.number == surface)
            jump = self.rate(at, jnp.where(sides.surface == surface, sides.beyond, sides.modes)) - near
            miss, gap = (change(still._replace(u=aim.weight * f)) for f in (mix.rate, jump))
            miss, gap, old = (jnp.where(own, each, 0.0).sum(axis=0) for each in (unmoved + miss, gap, mix.shares))
            attracts = gap > 0
            new = old - miss / jnp.where(attracts, gap, 1.0)
            if self.has_memory:
                new = jnp.where(new < 0, 0.0, jnp.where(new > 1, 1.0, new))
            moved = jnp.where(attracts, new - old, 0.0)
            rate = jnp.where(attracts, mix.rate + moved * jump, mix.rate)
            return Mix(rate, jnp.where(own, old + moved, mix.shares), jnp.where(own, gap, mix.gaps)), jnp.abs(moved)

        def after(surface: Any) -> Array:
            return jnp.where(leads & (self.number > surface), self.number, jnp.inf).min(axis=0)

        mix, first = Mix(near, jnp.zeros_like(distance), jnp.zeros_like(distance)), after(NO_SURFACE)
        if self.switches.surfaces == 1:
            mix = relaxed(mix, first)[0]
        else:
            alone = after(first) == jnp.inf

            def next_surface(carry: tuple[Mix, Array, Array, Array]) -> tuple[Mix, Array, Array, Array]:
                mix, surface, most, sweeps = carry
                mix, moved = relaxed(mix, surface)
                most, ends = jnp.maximum(most, moved), (following := after(surface)) == jnp.inf
                again = (surface < jnp.inf) & ~alone & ((most > _SETTLED) | (sweeps == 0)) & (sweeps < _MOST_SWEEPS)
                return mix, jnp.where(ends & again, first, following), jnp.where(ends, 0.0, most), sweeps + ends

            start = mix, first, jnp.zeros_like(first), jnp.zeros_like(first)
            mix = lax.while_loop(lambda carry: in_any_lane(carry[1] < jnp.inf), next_surface, start)[0]
        return mix._replace(shares=jnp.where(mix.gaps > 0, mix.shares, 2.0))

    def margins(self, at: Place, sides: Sides) -> Array:
        """A switch that the orbit slides on cannot be crossed."""
        distances = self.distances(at, sides.modes)
        return jnp.where(self.by_margin(sides.surface) != NO_SURFACE, 1.0, distances) if self.can_slide else distances

    def holds(self, at: Place, sides: Sides, aim: Aim) -> Array:
        """(margins, lanes) for each surface, a margin that turns negative when a share leaves [0, 1]."""
        shares = self.mix(at, sides, aim).shares
        return jnp.minimum(shares, 1 - shares) + 1e-9

    def released(self, at: Place, sides: Sides, aim: Aim) -> Sides:
        """Without the surfaces that the orbit is clearly off."""
        distance, gaps = self.distances(at, sides.modes), self.mix(at, sides, aim).gaps
        left = self.leads(sides) & (jnp.abs(distance) > _DEPARTED * gaps)
        return sides.let_go(self._members(sides, left), self._members(sides, left & (distance < 0)))

    def _members(self, sides: Sides, leads: Array) -> Array:
        """(modes, lanes) those of these surfaces."""
        return ((sides.surface[:, None] == self.number) & leads).any(axis=1)

    def crossed(self, at: Place, sides: Sides, aim: Aim, margin: Array, near: Array) -> tuple[Sides, Array, Array]:
        """The sides once the orbit has met a margin, or has ceased to slide on it; the margins of that surface; and
        the lanes where Filippov's rule has no one answer. `near` are the margins that are as good as 0.
        """
        own = self.number == margin
        was_sliding = (own & self.leads(sides)).any(axis=0)
        alike, faces = self._on_one_surface(at, sides.modes, own)
        alike = (own | (alike & near & (own & near).any(axis=0))) & ~was_sliding
        # A comparison goes to the other truth, and a whole number up or down. sign has two that face each other.
        turns = np.array(self.switches.turns)[:, None]
        turn = jnp.where(turns == 0, 1 - 2 * self.by_margin(sides.modes), turns)
        behind, ahead = (self.by_mode(jnp.where(alike & each, turn, 0.0)) for each in (~faces, faces))
        if not self.can_slide:
            return Sides.free(sides.modes + ahead), alike, jnp.zeros_like(was_sliding)
        joins = self.by_mode(alike.astype(float)) > 0
        trial = Sides(
            sides.modes + behind,
            jnp.where(joins, sides.modes + ahead, sides.beyond),
            jnp.where(joins, margin, sides.surface),
        )
        share = jnp.where(own, self.mix(at, trial, aim).shares, 0.0).sum(axis=0)
        members, slides = trial.surface == margin, (share > 0) & (share < 1) & ~was_sliding
        after = trial.let_go(members & ~slides, share > 0.5)
        return after, self.by_margin(members), slides & self._is_ambiguous(at, trial, members)

    def _on_one_surface(self, at: Place, modes: Array, own: Array) -> tuple[Array, Array]:
        """The margins whose gradients are parallel to its own, and those that also point its way."""
        if len(own) == 1:
            return own, own
        change = jax.linearize(lambda at: self.distances(at, modes), at)[1]
        random = np.random.default_rng(0)

        def direction(like: Array) -> Array:
            return jnp.zeros_like(like) + random.uniform(0.5, 1.5, (*like.shape[:-1], 1))

        one, other = (change(jax.tree.map(direction, at)) for _ in range(2))
        own_one, own_other = (jnp.where(own, each, 0.0).sum(axis=0) for each in (one, other))
        parallel = jnp.abs(one * own_other - other * own_one) < _PARALLEL * jnp.abs(one * own_other)
        return parallel, own | (one * own_one > 0)

    def _is_ambiguous(self, at: Place, sides: Sides, members: Array) -> Array:
        """Where a new surface's jump of f depends on the sides of the others, and a direction is left to move in."""
        if self.switches.surfaces == 1:
            return jnp.zeros(members.shape[1], bool)
        corners = jnp.stack([members & False, members, ~members, members | True])
        neither, new, old, both = lax.map(lambda far: self.rate(at, jnp.where(far, sides.beyond, sides.modes)), corners)
        size = jnp.abs(neither) + jnp.abs(new) + jnp.abs(old)
        interact = (jnp.abs(both - old - new + neither) > 1e-9 * size).any(axis=0)
        return interact & (self.leads(sides).sum(axis=0) < len(at.u))
