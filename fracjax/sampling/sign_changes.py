"""The Keeper of the states where a signal crosses a level, or turns."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fracjax.compilers.lanes import BLOCK, in_any_lane, pick
from fracjax.models.traced.functions import ModelFunction
from fracjax.sampling.base import Keeper, Kept, Samples, stencil, stencil_start
from fracjax.sampling.polynomial import Polynomial
from fracjax.solver.lanes import Lanes
from fracjax.solver.observers import Block, at_block

_NODES = 6  # of the polynomial that an event is located on
_FLAT = 1e-7  # of the largest rise in a step: while the orbit slides on a switch, less than this is noise
_UNBROKEN = 1e-6  # of a step's rise: a jump that moves the signal by less leaves it continuous
_ROUNDING = 1e-14  # of the signal
_CORNER, _LAST_TURN = -1, BLOCK  # the places of a turn at the jump that opens a block, and just before the next


class _Events(NamedTuple):
    """Those of a block that are still to be located."""

    pending: Array  # (lanes,) a bit for each place i from _CORNER to _LAST_TURN: a crossing in step i, or a turn at i
    values: list[Array]  # of the signal, at each node
    last_rise: Array  # before the block


class _Watching(NamedTuple):
    kept: Kept
    last_sign: Array  # (lanes,) the signal, or its rise, as the last block ended
    error: Array  # (d, lanes) see Samples
    largest_rise: Array  # (lanes,)
    last_value: Array  # (lanes,) of the signal, where turns beside jumps are looked for


@dataclass(frozen=True)
class SignChanges(Keeper):
    """Keeps the states where signal - level, or the signal's slope, changes sign in the given direction.

    A block never spans a jump, so a jump across the section is no event. Nor is a jump of the signal a turn, but a
    corner is, where the signal is continuous and its slope changes sign.
    """

    signal: ModelFunction
    level: float
    direction: int
    of_slope: bool
    keep: int
    beside_jumps: bool = False  # look for turns there too

    def start(self, lanes: Lanes) -> _Watching:
        zero = jnp.zeros_like(lanes.step)
        return _Watching(super().start(lanes), zero, jnp.zeros(lanes.initial.shape), zero, zero + jnp.nan)

    def observe(self, seen: _Watching, block: Block, lanes: Lanes) -> _Watching:
        seen, events = self._find(seen, block, lanes)

        def take(carry: tuple[_Watching, Array]) -> tuple[_Watching, Array]:
            return self._take(carry[0], events._replace(pending=carry[1]), block, lanes)

        return lax.while_loop(lambda carry: in_any_lane(carry[1] > 0), take, (seen, events.pending))[0]

    def observe_log(self, seen: _Watching, log: Block, lanes: Lanes) -> _Watching:
        def find(last: Array, block: Block) -> tuple[Array, _Events]:
            after, events = self._find(seen._replace(last_sign=last[0], last_value=last[1]), block, lanes)
            return jnp.stack([after.last_sign, after.last_value]), events

        # Each block needs the sign that the one before ended on. That does not depend on the sign that it began with,
        # so a first pass finds all the ends at once, and a second finds the events.
        given = jnp.stack([seen.last_sign, seen.last_value])
        lasts, _ = jax.vmap(find, (None, 0))(given, log)
        _, events = jax.vmap(find)(jnp.concatenate([given[None], lasts[:-1]]), log)

        def take(carry: tuple[_Watching, Array]) -> tuple[_Watching, Array]:
            seen, pending = carry
            first = jnp.argmax(pending > 0, axis=0)
            chosen, block = at_block((events._replace(pending=pending), log), first)
            seen, left = self._take(seen, chosen, block, lanes)
            return seen, jnp.where(jnp.arange(len(pending))[:, None] == first, left, pending)

        seen, _ = lax.while_loop(lambda carry: (carry[1] > 0).any(), take, (seen, events.pending))
        last = at_block(lasts, jnp.maximum((log.valid > 0).sum(axis=0) - 1, 0))
        return seen._replace(last_sign=last[0], last_value=last[1])

    def finish(self, seen: _Watching) -> Samples:
        return super().finish(seen.kept)._replace(error=seen.error)

    def _find(self, seen: _Watching, block: Block, lanes: Lanes) -> tuple[_Watching, _Events]:
        values = [
            self.signal((block.node + i) * lanes.step, u, lanes.params)[0] - self.level
            for i, u in enumerate(block.states)
        ]
        seen, signs = self._signs(seen, block, lanes, values)
        pending = jnp.zeros_like(seen.kept.met)
        for i, (before, after) in enumerate(pairwise(signs), _CORNER if self.beside_jumps else 0):
            up, down = (before < 0) & (after >= 0), (before > 0) & (after <= 0)
            counts = (i if 0 <= i < BLOCK else 0) < block.valid
            pending |= jnp.where({1: up, -1: down, 0: up | down}[self.direction] & counts, 1 << (i + 1), 0)
        pending = jnp.where(block.node + BLOCK >= lanes.window, pending, 0)
        return seen._replace(last_sign=signs[-1]), _Events(pending, values, signs[int(self.beside_jumps)])

    def _take(self, seen: _Watching, events: _Events, block: Block, lanes: Lanes) -> tuple[_Watching, Array]:
        """Keep each lane's first pending event. Also returns what is then pending."""
        lowest = events.pending & -events.pending
        place = jnp.minimum(lax.population_count(lowest - 1) - 1, _LAST_TURN).astype(float)
        position, state, error = self._locate(events.values, block, place, events.last_rise)
        wanted = (events.pending > 0) & (block.node + position > lanes.window)
        kept = seen.kept.add(state, block.node + position, wanted)
        error = jnp.where(wanted & (error > seen.error), error, seen.error)
        return seen._replace(kept=kept, error=error), events.pending - lowest

    def _signs(self, seen: _Watching, block: Block, lanes: Lanes, values: list[Array]) -> tuple[_Watching, list[Array]]:
        """Numbers whose sign changes at an event: BLOCK + 1, and beside jumps one more at each end."""
        on_nodes, end = values, None
        if block.located:  # the section may be the very switch or threshold that ends the block, so its end decides
            end = self.signal(block.reached * lanes.step, block.end, lanes.params)[0] - self.level
            values = [jnp.where(i < block.located.trusted, value, end) for i, value in enumerate(values)]
        rises = [after - before for before, after in pairwise(values)]
        signs = [jnp.where(block.after_jump, 0.0, seen.last_sign), *rises] if self.of_slope else list(values)
        if not (block.located or self.beside_jumps):
            return seen, signs
        if not self.of_slope:
            signs[0] = jnp.where(block.after_jump, signs[0], seen.last_sign)
        noise: Any = -1.0
        if block.located and block.located.sliding is not None:
            seen = seen._replace(largest_rise=jnp.maximum(seen.largest_rise, jnp.abs(rises[0])))
            noise = jnp.where(block.located.sliding, _FLAT * seen.largest_rise, -1.0)
        if self.beside_jumps:
            end = jnp.where(block.valid > 0, pick(values, block.valid), seen.last_value) if end is None else end
            return seen._replace(last_value=end), _rises_between_jumps(seen, block, on_nodes, rises, noise)
        assert block.located
        for i in range(1, BLOCK + 1):
            silent = (i > block.located.trusted) | (jnp.abs(signs[i]) <= noise)
            signs[i] = jnp.where(silent, signs[i - 1], signs[i])
        return seen, signs

    def _locate(self, values: list[Array], block: Block, place: Array, last_rise: Array) -> tuple[Array, Array, Array]:
        """The event's place in the block, its state, and how far that moves if the polynomials have one node fewer."""
        step = jnp.clip(jnp.where(place == _LAST_TURN, jnp.ceil(block.valid) - 1, place), 0, BLOCK - 1)
        start = stencil_start(block, step - 2, _NODES)
        signal, path = (Polynomial.through(stencil(each, start, _NODES)) for each in (values, block.states))
        low, high = step - start - (1.0 if self.of_slope else 0.0), step - start + 1.0
        if block.located:
            low, high = jnp.where(block.opens, jnp.maximum(low, 0), low), jnp.minimum(high, block.valid - start)
        if self.beside_jumps:
            low = jnp.where((place == _LAST_TURN) | (block.after_jump & (step == 0)), step - start, low)
            high = jnp.where(place == _CORNER, low, high)

        def improved(curve: Polynomial, x: Array) -> Array:
            """A step of Newton's method, held near the event."""
            value, slope, bend = curve.with_derivatives(x)
            change = slope / bend if self.of_slope else value / slope
            return jnp.clip(x - jnp.where(jnp.isfinite(change), change, 0.0), low, high)

        x = lax.fori_loop(0, 6, lambda _, x: improved(signal, x), (low + high) / 2)
        if block.located and self.of_slope:  # a turn that no slope of 0 explains is the corner at a switch
            falling, still = (signal.with_derivatives(each)[1] * jnp.sign(last_rise) < 0 for each in (low, high))
            x = jnp.where(block.opens & (place == 0) & falling & still, low, x)
        state = path.at(x)
        return start + x, state, jnp.abs(path.lower().at(improved(signal.lower(), x)) - state)


def _rises_between_jumps(
    seen: _Watching, block: Block, values: list[Array], rises: list[Array], noise: Any
) -> list[Array]:
    """The rise before the block, the slope after a jump that opens it, each step's rise, and the slope before a jump.

    A step's rise says nothing of the half step next to a jump, and the slopes do. Where one is missing or too small to
    have a sign, the number before it stands in.
    """
    gap, scale = jnp.abs(values[0] - seen.last_value), jnp.maximum(jnp.abs(seen.last_sign), jnp.abs(rises[0]))
    unbroken = gap <= _UNBROKEN * scale + _ROUNDING * jnp.abs(values[0])
    signs = [jnp.where(block.after_jump & ~unbroken, 0.0, seen.last_sign)]

    def add_slope(nodes: list[Array], x: Any, wanted: Array) -> None:
        curve = Polynomial.through(nodes)
        slope, rougher = (each.with_derivatives(x)[1] for each in (curve, curve.lower()))
        error = 3 * jnp.abs(slope - rougher) + _ROUNDING * jnp.abs(nodes[0])
        is_clear = wanted & (block.valid > 0) & (jnp.abs(slope) > jnp.maximum(error, noise))
        signs.append(jnp.where(is_clear, slope, signs[-1]))

    add_slope(values[:_NODES], 0.0, block.after_jump & (block.node > 0))
    for i, rise in enumerate(rises):  # of a last step that is all but empty, the rise is rounding
        signs.append(jnp.where((i < block.valid - _UNBROKEN) & ~(jnp.abs(rise) <= noise), rise, signs[-1]))
    start = stencil_start(block, jnp.floor(block.valid) - 3, _NODES)
    add_slope(stencil(values, start, _NODES), block.valid - start, block.before_jump)
    return signs
