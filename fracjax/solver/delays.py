"""Constant delays. A ring of past states is read by linear interpolation, which is of second order.

Where the solution jumps, the ring must not be interpolated across. So each discontinuity begins a new piece of the
ring, after a few entries that carry the old piece straight on. A delay moves to the new piece when it reaches the
discontinuity, at an event called a breaking point. A step in the past is a discontinuity too, and so is a corner whose
time depends on the orbit, since the tangent jumps there.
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

from fracjax.compilers.lanes import BLOCK, in_any_lane, most_in_any_lane
from fracjax.solver.lanes import INSTANT, Lanes, slack
from fracjax.solver.tangents import Scale, Tangent

RUN_ON = 4  # entries between two pieces
_FIRST_OFFSET = BLOCK - 1  # the first block's new nodes then start at a multiple of BLOCK
Lagged = tuple[Array, ...]  # for each delay, (rows, lanes)


@dataclass(frozen=True)
class Delays:
    capacity: int  # of the ring; only lanes.ring_size of it is used, so that it stays in the cache
    short: bool  # a delay may be under a block, so that a step reads the nodes just before it
    breaks: int  # room for discontinuities that a delay has still to reach: 0, or a power of two
    cubic: bool = False  # the ring is read by a cubic, which needs one piece


class Breaks(NamedTuple):
    """The discontinuities that some delay has still to reach. An offset is the ring's index minus the node."""

    jumps: Array  # (lanes, room, 3 + tangents) each Discontinuity as one row
    made: Array  # (lanes,) how many there have been
    reached: Array  # (delays, lanes) how many of them each delay has passed
    due: Array  # (delays, lanes) the node of its next breaking point, or infinity
    offsets: Array  # (delays, lanes) of the piece that each delay reads
    offset: Array  # (lanes,) of the piece that is being written
    opened: Array  # (lanes,) the index at which that piece begins


class Discontinuity(NamedTuple):
    """Where a piece of the ring begins."""

    node: Array
    offset: Array
    moves: Array  # 1 for a jump at a threshold: its breaking point is a corner whose time depends on the orbit
    shift: Array  # (tangents, lanes) how many steps late each tangent makes it


class BreakingPoint(NamedTuple):
    delay: Array  # (delays, lanes) true for the one delay that reaches it, if any does
    cause: Discontinuity


class Ring(NamedTuple):
    values: Array  # (lanes, capacity, rows): XLA would transpose any other layout for each write
    breaks: Breaks | None

    @property
    def offset(self) -> Array | int:
        """Of the piece that is being written."""
        return self.breaks.offset if self.breaks else _FIRST_OFFSET


class Recent(NamedTuple):
    """What passes from step to step within a block."""

    lagged: Lagged  # at the newest node
    states: tuple[Array, ...]  # the block's states, newest first; only for short delays


class DelayLine:
    def __init__(self, settings: Delays, lanes: Lanes, tangents: int) -> None:
        self.tangents = tangents
        self.settings, self.delays, self.mask = settings, lanes.delays, most_in_any_lane(lanes.ring_size) - 1
        self.lane = jnp.arange(len(lanes.step))

    def start(
        self, rows: Array, past: Callable[[Array], Array] | None, modes: Callable[[Array], Array] | None
    ) -> tuple[Ring, Lagged]:
        """`past` gives the rows at a node before 0, and `modes` those of its switches. By default none changed."""
        capacity, count, width = self.settings.capacity, len(self.delays), rows.shape[1]
        values, longest = jnp.broadcast_to(rows.T[:, None], (width, capacity, len(rows))), self.delays.max(axis=0)
        if past is not None:
            back = jnp.minimum(((_FIRST_OFFSET - jnp.arange(capacity)[:, None]) & self.mask).astype(float), longest)
            values = jnp.moveaxis(jax.vmap(past)(-back), -1, 0)
            if not self.settings.breaks:
                values = values.at[:, _FIRST_OFFSET].set(rows.T)
        lagged = tuple(
            rows if past is None else jnp.where(delay > slack(0), past(-delay), rows) for delay in self.delays
        )
        if not self.settings.breaks:
            return Ring(values, None), lagged
        zeros, none = jnp.zeros(self.delays.shape), jnp.zeros((count, width), int)
        jumps, offsets = jnp.zeros((width, self.settings.breaks, 3 + self.tangents)), zeros + _FIRST_OFFSET
        opened = _FIRST_OFFSET - jnp.floor(longest)
        ring = Ring(values, Breaks(jumps, none[0], none, zeros + jnp.inf, offsets, offsets[0], opened))
        if past is not None and modes is not None:
            ring = self._with_steps(ring, past, modes)
        # The past ends in a corner, and need not end where the run starts, so that is a jump like any other.
        before = rows if past is None else past(zeros[0] - slack(0))
        return self.with_discontinuity(ring, self._fixed(zeros[0]), before, rows, zeros[0] == 0), lagged

    def _fixed(self, node: Array) -> Discontinuity:
        return Discontinuity(node, node, jnp.zeros_like(node), jnp.zeros((self.tangents, len(node))))

    def _with_steps(self, ring: Ring, past: Callable[[Array], Array], modes: Callable[[Array], Array]) -> Ring:
        """Write the past again from entry to entry, with a new piece wherever one of its switches turns."""
        end = -slack(0)

        def onwards(carry: tuple[Ring, Array]) -> tuple[Ring, Array]:
            ring, node = carry
            place, held = jnp.floor(node + ring.offset + 1e-12 * (1 + jnp.abs(node))) + 1, modes(node)
            next_node = jnp.minimum(place - ring.offset, end)
            turns = (node < end) & (modes(next_node) != held).any(axis=0) & ~self.is_full(ring)

            def halved(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
                same = (modes(middle := (ends[0] + ends[1]) / 2) == held).all(axis=0)
                return jnp.where(same, middle, ends[0]), jnp.where(same, ends[1], middle)

            low, high = lax.fori_loop(0, jnp.where(in_any_lane(turns), 40, 0), halved, (node, next_node))
            high = jnp.where(turns, high, next_node)
            ring = self._written(ring, place, [rows := past(high)], (node < end) & ~turns)
            return self.with_discontinuity(ring, self._fixed(high), past(low), rows, turns), high

        start = jnp.minimum(-self.delays.max(axis=0), end)
        return lax.while_loop(lambda carry: in_any_lane(carry[1] < end), onwards, (ring, start))[0]

    def _read(self, ring: Ring, place: Array, count: int) -> list[Array]:
        """The rows at `count` places of the ring, a step apart."""
        first = jnp.floor(place)
        index = (first.astype(int) + np.arange(-2 * self.settings.cubic, count + 1)[:, None]) & self.mask
        entries = ring.values.at[self.lane, index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        ends = [entry.T for entry in jnp.unstack(entries)]
        if self.settings.cubic:  # it leans back, since no newer entry need have been written
            return [_cubic(ends[k : k + 4], place - first) for k in range(count)]
        return [_between(*pair, place - first) for pair in pairwise(ends)]

    def _written(self, ring: Ring, first: Array, entries: Sequence[Array], wanted: Array | None = None) -> Ring:
        index = (first.astype(int) + np.arange(len(entries))[:, None]) & self.mask
        if wanted is not None:
            index = jnp.where(wanted, index, self.settings.capacity)
        mode = "clip" if wanted is None else "drop"
        values = ring.values.at[self.lane, index].set(
            jnp.stack([entry.T for entry in entries]), mode=mode, unique_indices=True, wrap_negative_indices=False
        )
        return ring._replace(values=values)

    def for_block(self, ring: Ring, node: Array) -> list[Lagged]:
        """The delayed rows at each new node of a block, as far as the ring holds them."""
        places = node + 1 - self.delays + (_FIRST_OFFSET if ring.breaks is None else ring.breaks.offsets)
        return list(zip(*(self._read(ring, place, BLOCK) for place in places), strict=True))

    def spread(self, ring: Ring, node: Array, count: int) -> list[Array]:
        """The rows at `count` even places over the longest delay before `node`."""
        now = node + ring.offset - 1
        return [self._read(ring, now - self.delays.max(axis=0) * ((k + 1) / count), 1)[0] for k in range(count)]

    def record(self, ring: Ring, node: Array, states: Sequence[Array]) -> Ring:
        """Write a block. The next one overwrites whatever lies past its end."""
        place = node + ring.offset
        first = jnp.ceil(place - slack(place))
        entries = [_between(*pair, first - place) for pair in pairwise(states)]
        return self._written(ring, first, [*entries, _between(states[-2], states[-1], 1 + first - place)])

    def record_in_step(self, ring: Ring, block: Array, states: Sequence[Array]) -> Ring:
        """The same where all lanes are in one block of one grid. A plain store is much faster than a scatter."""
        entries, first = jnp.stack([entry.T for entry in states[1:]], axis=1), (block + 1) * BLOCK & self.mask
        return ring._replace(values=lax.dynamic_update_slice_in_dim(ring.values, entries, first, 1))

    def at_step(self, ring: Ring, recent: Recent, number: Array, read: Lagged) -> Callable[[Array], Lagged]:
        """The delayed rows at a block's new node, as a function of the rows there."""
        if not self.settings.short:
            return lambda u: read
        inside = self.delays < number
        if ring.breaks is not None:
            inside &= ring.breaks.due == jnp.inf
        parts = []
        for delay, is_inside, from_ring in zip(self.delays, inside, read, strict=True):
            own, *weights = (jnp.maximum(1 - jnp.abs(delay - back), 0) for back in range(BLOCK + 1))
            earlier = sum(weight * u for weight, u in zip(weights, recent.states, strict=True))
            parts.append((jnp.where(is_inside, earlier, from_ring), jnp.where(is_inside, own, 0.0)))
        return lambda u: tuple(earlier + own * u for earlier, own in parts)

    def with_discontinuity(self, ring: Ring, at: Discontinuity, before: Array, after: Array, wanted: Array) -> Ring:
        """End the piece where that is `wanted`, and begin one. The offset of `at` is filled in here."""
        breaks = ring.breaks
        assert breaks is not None
        place = at.node + breaks.offset
        first = jnp.ceil(place - slack(jnp.abs(place)))
        # It runs on along a chord, since the slope itself may be infinite: at a spike, or just after another event.
        back = jnp.maximum(first - 2, breaks.opened)
        chord = (before - self._entry(ring, back)) / jnp.maximum(place - back, 0.5)
        run_on = [before + (first + k - place) * jnp.where(back < first, chord, 0.0) for k in range(RUN_ON)]
        ring = self._written(ring, first, [*run_on, after], wanted)
        offset = jnp.where(wanted, first + RUN_ON - at.node, breaks.offset)
        slot = self.lane, jnp.where(wanted, breaks.made & (self.settings.breaks - 1), self.settings.breaks)
        row = jnp.stack([at.node, offset, at.moves, *at.shift], axis=1)
        breaks = breaks._replace(
            jumps=breaks.jumps.at[slot].set(row, mode="drop", unique_indices=True),
            made=breaks.made + wanted,
            due=jnp.where(wanted & (breaks.due == jnp.inf), at.node + self.delays, breaks.due),
            offset=offset,
            opened=jnp.where(wanted, first + RUN_ON, breaks.opened),
        )
        return ring._replace(breaks=breaks)

    def _entry(self, ring: Ring, index: Array) -> Array:
        slot = self.lane, index.astype(int) & self.mask
        return ring.values.at[slot].get(mode="promise_in_bounds", wrap_negative_indices=False).T

    def _numbered(self, breaks: Breaks, number: Array) -> Discontinuity:
        row = breaks.jumps[self.lane, number & (self.settings.breaks - 1)].T
        return Discontinuity(row[0], row[1], row[2], row[3:])

    def next_breaking_point(self, ring: Ring, node: Array, wanted: Array) -> BreakingPoint:
        """That of the first delay that has one at this instant, in the lanes where it is `wanted`."""
        breaks, number = ring.breaks, np.arange(len(self.delays))[:, None]
        assert breaks is not None
        first = number == jnp.where(breaks.due <= node + INSTANT, number, len(number)).min(axis=0)
        return BreakingPoint(first & wanted, self._numbered(breaks, jnp.where(first, breaks.reached, 0).sum(axis=0)))

    def passed(self, ring: Ring, node: Array, lagged: Lagged, point: BreakingPoint) -> tuple[Ring, Lagged, Array]:
        """With the point's delay moved to its next piece. Also gives how the rows there change in a step."""
        breaks, (reached, at) = ring.breaks, point
        assert breaks is not None
        count, index = breaks.reached + reached, jnp.round(at.node + at.offset)
        following = self._numbered(breaks, jnp.where(reached, count, 0).sum(axis=0)).node
        due = jnp.where(reached, jnp.where(count < breaks.made, following + self.delays, jnp.inf), breaks.due)
        is_now = reached & (breaks.due > node - 2 * INSTANT)  # at the start, a delay may already be past a step
        breaks = breaks._replace(reached=count, due=due, offsets=jnp.where(reached, at.offset, breaks.offsets))
        first = self._entry(ring, index)
        change = jnp.where(node - at.node > 1 + INSTANT, self._entry(ring, index + 1) - first, 0.0)
        lagged = tuple(jnp.where(here, first, each) for here, each in zip(is_now, lagged, strict=True))
        return ring._replace(breaks=breaks), lagged, change

    def is_full(self, ring: Ring, share: float = 1.0) -> Array:
        assert ring.breaks is not None
        return (ring.breaks.made - ring.breaks.reached >= share * self.settings.breaks).any(axis=0)

    def rescaled(self, ring: Ring, tangent: Tangent, scale: Scale) -> Ring:
        """In loops that have no turn unless it is due, which both engines skip without a copy."""

        def each_entry(count: Array | int, change: Callable[[Array], Array], array: Array) -> Array:
            def one(at: Array, array: Array) -> Array:
                entry = lax.dynamic_index_in_dim(array, at, 1, keepdims=False, allow_negative_indices=False)
                return lax.dynamic_update_index_in_dim(array, change(entry.T).T, at, 1, allow_negative_indices=False)

            return lax.fori_loop(0, jnp.where(in_any_lane(scale.due), count, 0), one, array)

        def with_shifts_mixed(jump: Array) -> Array:
            return jnp.concatenate([jump[:3], tangent.mix(scale, jump[3:, None])[:, 0]])

        values, breaks = each_entry(self.mask + 1, partial(tangent.rescale, scale), ring.values), ring.breaks
        if breaks is not None:
            breaks = breaks._replace(jumps=each_entry(self.settings.breaks, with_shifts_mixed, breaks.jumps))
        return Ring(values, breaks)


def _between(first: Array, second: Array, share: Array) -> Array:
    return first + share * (second - first)


def _cubic(values: Sequence[Array], share: Array) -> Array:
    """Between the last two of four."""
    oldest, older, first, second = values
    bend, twist = second - 2 * first + older, second - oldest - 3 * (first - older)
    return _between(first, second, share) + share * (share - 1) / 2 * (bend + (share + 1) / 3 * twist)
