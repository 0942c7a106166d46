"""Constant delays. A ring of past states is read by linear interpolation, which is of second order.

Each impulse begins a new stretch of the ring, after a few entries that carry the old stretch straight on. So a reader
never mixes the two sides of a jump. It moves to the new stretch a delay later, at an event called the jump's echo.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax.fused.lanes import in_any_lane, most_in_any_lane
from fracjax.solver.lanes import BLOCK, Lanes, slack
from fracjax.solver.tangents import Scale, Tangent

RUN_ON = 4  # entries between two stretches
_FIRST_OFFSET = BLOCK - 1  # the first block's new nodes then start at a multiple of BLOCK
Lagged = tuple[Array, ...]  # for each delay, (rows, lanes)


@dataclass(frozen=True)
class Delays:
    capacity: int  # of the ring; only lanes.ring of it is used, so that it stays in the cache
    short: bool  # a delay may be under a block, so that a step reads the nodes just before it
    echoes: int  # room for jumps whose echoes are still to come: 0, or a power of two


class Echoes(NamedTuple):
    """The jumps that some delay has still to reach."""

    jumps: (
        Array  # (lanes, room, 2 + tangents) the node of each, its stretch's offset, and how late each tangent made it
    )
    made: Array  # (lanes,)
    heard: Array  # (delays, lanes)
    due: Array  # (delays, lanes) the node of the next echo, or infinity
    offsets: Array  # (delays, lanes) of the stretch that each delay reads
    offset: Array  # (lanes,) of the stretch that is being written: the ring's index minus the node


class Tape(NamedTuple):
    values: Array  # (lanes, capacity, rows): XLA would transpose any other layout for each write
    echoes: Echoes | None


class Trail(NamedTuple):
    """What passes from step to step within a block."""

    lagged: Lagged  # at the newest node
    recent: tuple[Array, ...]  # the block's states, newest first; only for short delays


class Recorder:
    def __init__(self, settings: Delays, lanes: Lanes, tangents: int) -> None:
        self.tangents = tangents
        self.settings, self.delays, self.mask = settings, lanes.delays, most_in_any_lane(lanes.ring) - 1
        self.lane = jnp.arange(len(lanes.step))

    def start(self, rows: Array, past: Callable[[Array], Array] | None) -> tuple[Tape, Lagged]:
        """`past` gives the rows at a node before 0. Without it they were always as they start."""
        capacity, count = self.settings.capacity, len(self.delays)
        values = jnp.broadcast_to(rows.T[:, None], (rows.shape[1], capacity, len(rows)))
        if past is not None:
            back = jnp.minimum(
                ((_FIRST_OFFSET - jnp.arange(capacity)[:, None]) & self.mask).astype(float), self.delays.max(axis=0)
            )
            values = jnp.moveaxis(jax.vmap(past)(-back), -1, 0)
            if not self.settings.echoes:
                values = values.at[:, _FIRST_OFFSET].set(rows.T)
        lagged = tuple(
            rows if past is None else jnp.where(delay > slack(0), past(-delay), rows) for delay in self.delays
        )
        if not self.settings.echoes:
            return Tape(values, None), lagged
        zeros, none = jnp.zeros(self.delays.shape), jnp.zeros((count, rows.shape[1]), int)
        jumps = jnp.zeros((rows.shape[1], self.settings.echoes, 2 + self.tangents))
        tape = Tape(
            values, Echoes(jumps, none[0], none, zeros + jnp.inf, zeros + _FIRST_OFFSET, zeros[0] + _FIRST_OFFSET)
        )
        if past is not None:  # it need not end where the run starts, so that is a jump like any other
            end, always = past(zeros[0]), zeros[0] == 0
            before = jnp.minimum(self.delays.max(axis=0), 1.0)
            slope = (end - past(-before)) / jnp.where(before > 0, before, 1.0)
            tape = self.jump(tape, zeros[0], end, slope, always, jnp.zeros((self.tangents, len(always))))
        return tape, lagged

    def _read(self, tape: Tape, place: Array, count: int) -> list[Array]:
        """The rows at `count` places of the ring, a step apart."""
        first = jnp.floor(place)
        index = (first.astype(int) + np.arange(count + 1)[:, None]) & self.mask
        entries = tape.values.at[self.lane, index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        ends = [entry.T for entry in jnp.unstack(entries)]
        return [_between(*pair, place - first) for pair in pairwise(ends)]

    def _written(self, tape: Tape, first: Array, entries: Sequence[Array], wanted: Array | None = None) -> Tape:
        index = (first.astype(int) + np.arange(len(entries))[:, None]) & self.mask
        if wanted is not None:
            index = jnp.where(wanted, index, self.settings.capacity)
        mode = "clip" if wanted is None else "drop"
        values = tape.values.at[self.lane, index].set(
            jnp.stack([entry.T for entry in entries]), mode=mode, unique_indices=True, wrap_negative_indices=False
        )
        return tape._replace(values=values)

    def window(self, tape: Tape, node: Array) -> list[Lagged]:
        """The delayed rows at each new node of a block, as far as the ring holds them."""
        places = node + 1 - self.delays + (_FIRST_OFFSET if tape.echoes is None else tape.echoes.offsets)
        return list(zip(*(self._read(tape, place, BLOCK) for place in places), strict=True))

    def spread(self, tape: Tape, node: Array, count: int) -> list[Array]:
        """The rows at `count` even places over the longest delay before `node`."""
        now = node + (_FIRST_OFFSET if tape.echoes is None else tape.echoes.offset) - 1
        return [self._read(tape, now - self.delays.max(axis=0) * ((k + 1) / count), 1)[0] for k in range(count)]

    def record(self, tape: Tape, node: Array, states: Sequence[Array]) -> Tape:
        """Write a block. The next one overwrites whatever lies past its end."""
        place = node + (_FIRST_OFFSET if tape.echoes is None else tape.echoes.offset)
        first = jnp.ceil(place - slack(place))
        entries = [_between(*pair, first - place) for pair in pairwise(states)]
        return self._written(tape, first, [*entries, _between(states[-2], states[-1], 1 + first - place)])

    def record_in_step(self, tape: Tape, block: Array, states: Sequence[Array]) -> Tape:
        """The same where all lanes are in one block of one grid. A plain store is much faster than a scatter."""
        entries, first = jnp.stack([entry.T for entry in states[1:]], axis=1), (block + 1) * BLOCK & self.mask
        return tape._replace(values=lax.dynamic_update_slice_in_dim(tape.values, entries, first, 1))

    def trail(self, lagged: Lagged, u: Array) -> Trail:
        return Trail(lagged, (u, *[jnp.zeros_like(u)] * (BLOCK - 1)) if self.settings.short else ())

    def at_step(self, tape: Tape, trail: Trail, number: Array, read: Lagged) -> Callable[[Array], Lagged]:
        """The delayed rows at a block's new node, as a function of the rows there."""
        if not self.settings.short:
            return lambda u: read
        inside = self.delays < number
        if tape.echoes is not None:
            inside &= tape.echoes.due == jnp.inf
        parts = []
        for delay, is_inside, from_ring in zip(self.delays, inside, read, strict=True):
            own, *weights = (jnp.maximum(1 - jnp.abs(delay - back), 0) for back in range(BLOCK + 1))
            earlier = sum(weight * u for weight, u in zip(weights, trail.recent, strict=True))
            parts.append((jnp.where(is_inside, earlier, from_ring), jnp.where(is_inside, own, 0.0)))
        return lambda u: tuple(earlier + own * u for earlier, own in parts)

    def jump(self, tape: Tape, node: Array, before: Array, slope: Array, fires: Array, shift: Array) -> Tape:
        """End the stretch where it `fires`. `slope` is the change of the rows in a step, just before."""
        echoes = tape.echoes
        assert echoes is not None
        place = node + echoes.offset
        first = jnp.ceil(place - slack(place))
        tape = self._written(tape, first, [before + (first + k - place) * slope for k in range(RUN_ON)], fires)
        offset = jnp.where(fires, first + RUN_ON - node, echoes.offset)
        slot = self.lane, jnp.where(fires, echoes.made & (self.settings.echoes - 1), self.settings.echoes)
        jumps = echoes.jumps.at[slot].set(jnp.stack([node, offset, *shift], axis=1), mode="drop", unique_indices=True)
        due = jnp.where(fires & (echoes.due == jnp.inf), node + self.delays, echoes.due)
        return tape._replace(echoes=echoes._replace(jumps=jumps, made=echoes.made + fires, due=due, offset=offset))

    def _entries(self, echoes: Echoes, numbers: Array) -> list[Array]:
        """The numbers of the jumps (delays, lanes)."""
        return list(jnp.unstack(echoes.jumps[self.lane, numbers & (self.settings.echoes - 1)], axis=-1))

    def echo(self, tape: Tape, node: Array, lagged: Lagged, happens: Array) -> tuple[Tape, Lagged]:
        """Move each delay whose echo is due to the next stretch."""
        echoes = tape.echoes
        assert echoes is not None
        heard = happens & (echoes.due <= node + slack(node))
        offsets = jnp.where(heard, self._entries(echoes, echoes.heard)[1], echoes.offsets)
        count = echoes.heard + heard
        due = jnp.where(count < echoes.made, self._entries(echoes, count)[0] + self.delays, jnp.inf)
        firsts = (self._read(tape, place, 1)[0] for place in jnp.round(node - self.delays + offsets))
        lagged = tuple(jnp.where(*each) for each in zip(heard, firsts, lagged, strict=True))
        return tape._replace(echoes=echoes._replace(heard=count, due=due, offsets=offsets)), lagged

    def without_delay(self, lagged: Lagged, u: Array) -> Lagged:
        """A delay of 0 reads the rows `u` themselves, which the ring does not hold yet."""
        if not self.settings.short:
            return lagged
        return tuple(jnp.where(delay <= slack(0), u, each) for delay, each in zip(self.delays, lagged, strict=True))

    def echo_shift(self, tape: Tape, node: Array) -> Array:
        """How late each tangent makes an echo at this node: as late as its jump was."""
        echoes = tape.echoes
        assert echoes is not None
        heard = echoes.due <= node + slack(node)
        shifts = jnp.where(heard, jnp.stack(self._entries(echoes, echoes.heard)[2:]), 0.0)
        return shifts.sum(axis=1) / jnp.maximum(heard.sum(axis=0), 1)

    def is_full(self, tape: Tape) -> Array:
        assert tape.echoes is not None
        return (tape.echoes.made - tape.echoes.heard >= self.settings.echoes).any(axis=0)

    def rescaled(self, tape: Tape, tangent: Tangent, scale: Scale) -> Tape:
        """In loops that have no turn unless it is due, which both engines skip without a copy."""

        def each_entry(count: Array | int, change: Callable[[Array], Array], array: Array) -> Array:
            def one(at: Array, array: Array) -> Array:
                entry = lax.dynamic_index_in_dim(array, at, 1, keepdims=False, allow_negative_indices=False)
                return lax.dynamic_update_index_in_dim(array, change(entry.T).T, at, 1, allow_negative_indices=False)

            return lax.fori_loop(0, jnp.where(in_any_lane(scale.due), count, 0), one, array)

        def with_shifts_mixed(jump: Array) -> Array:
            return jnp.concatenate([jump[:2], tangent.mix(scale, jump[2:, None])[:, 0]])

        values, echoes = each_entry(self.mask + 1, partial(tangent.rescale, scale), tape.values), tape.echoes
        if echoes is not None:
            echoes = echoes._replace(jumps=each_entry(self.settings.echoes, with_shifts_mixed, echoes.jumps))
        return Tape(values, echoes)


def _between(first: Array, second: Array, share: Array) -> Array:
    return first + share * (second - first)
