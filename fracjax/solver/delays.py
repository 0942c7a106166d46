"""Constant delays. A ring of past states is read by linear interpolation, which is of second order.

Each impulse begins a new stretch of the ring, after a few entries that carry the old stretch straight on. So a reader
never mixes the two sides of a jump. It moves to the new stretch a delay later, at an event called the jump's echo.
A step in the past begins one too, and so does a corner whose time depends on the orbit, since the tangent jumps there.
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

from fracjax.compilers.lanes import in_any_lane, most_in_any_lane
from fracjax.compilers.loops import BLOCK
from fracjax.solver.lanes import INSTANT, Lanes, slack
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

    jumps: Array  # (lanes, room, 3 + tangents) the Break of each, as one row
    made: Array  # (lanes,)
    heard: Array  # (delays, lanes)
    due: Array  # (delays, lanes) the node of the next echo, or infinity
    offsets: Array  # (delays, lanes) of the stretch that each delay reads
    offset: Array  # (lanes,) of the stretch that is being written: the ring's index minus the node
    opened: Array  # (lanes,) the index at which that stretch begins


class Break(NamedTuple):
    """Where a stretch begins."""

    node: Array
    offset: Array
    moves: Array  # 1 for a jump at a threshold: its echo is a corner whose time depends on the orbit
    shift: Array  # (tangents, lanes) how many steps late each makes it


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

    def start(
        self, rows: Array, past: Callable[[Array], Array] | None, modes: Callable[[Array], Array] | None
    ) -> tuple[Tape, Lagged]:
        """`past` gives the rows at a node before 0, and `modes` those of its switches. By default none changed."""
        capacity, count, width = self.settings.capacity, len(self.delays), rows.shape[1]
        values, longest = jnp.broadcast_to(rows.T[:, None], (width, capacity, len(rows))), self.delays.max(axis=0)
        if past is not None:
            back = jnp.minimum(((_FIRST_OFFSET - jnp.arange(capacity)[:, None]) & self.mask).astype(float), longest)
            values = jnp.moveaxis(jax.vmap(past)(-back), -1, 0)
            if not self.settings.echoes:
                values = values.at[:, _FIRST_OFFSET].set(rows.T)
        lagged = tuple(
            rows if past is None else jnp.where(delay > slack(0), past(-delay), rows) for delay in self.delays
        )
        if not self.settings.echoes:
            return Tape(values, None), lagged
        zeros, none = jnp.zeros(self.delays.shape), jnp.zeros((count, width), int)
        jumps, offsets = jnp.zeros((width, self.settings.echoes, 3 + self.tangents)), zeros + _FIRST_OFFSET
        opened = _FIRST_OFFSET - jnp.floor(longest)
        tape = Tape(values, Echoes(jumps, none[0], none, zeros + jnp.inf, offsets, offsets[0], opened))
        if past is not None and modes is not None:
            tape = self._with_steps(tape, past, modes)
        # The past ends in a corner, and need not end where the run starts, so that is a jump like any other.
        before = rows if past is None else past(zeros[0] - slack(0))
        return self.jump(tape, self._fixed(zeros[0]), before, rows, zeros[0] == 0), lagged

    def _fixed(self, node: Array) -> Break:
        return Break(node, node, jnp.zeros_like(node), jnp.zeros((self.tangents, len(node))))

    def _with_steps(self, tape: Tape, past: Callable[[Array], Array], modes: Callable[[Array], Array]) -> Tape:
        """Write the past again from entry to entry, with a new stretch wherever one of its switches turns."""
        end = -slack(0)

        def onwards(carry: tuple[Tape, Array]) -> tuple[Tape, Array]:
            tape, node = carry
            assert tape.echoes is not None
            place, held = jnp.floor(node + tape.echoes.offset + 1e-12 * (1 + jnp.abs(node))) + 1, modes(node)
            next_node = jnp.minimum(place - tape.echoes.offset, end)
            turns = (node < end) & (modes(next_node) != held).any(axis=0) & ~self.is_full(tape)

            def halved(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
                same = (modes(middle := (ends[0] + ends[1]) / 2) == held).all(axis=0)
                return jnp.where(same, middle, ends[0]), jnp.where(same, ends[1], middle)

            low, high = lax.fori_loop(0, jnp.where(in_any_lane(turns), 40, 0), halved, (node, next_node))
            high = jnp.where(turns, high, next_node)
            tape = self._written(tape, place, [rows := past(high)], (node < end) & ~turns)
            return self.jump(tape, self._fixed(high), past(low), rows, turns), high

        start = jnp.minimum(-self.delays.max(axis=0), end)
        return lax.while_loop(lambda carry: in_any_lane(carry[1] < end), onwards, (tape, start))[0]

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

    def jump(self, tape: Tape, at: Break, before: Array, after: Array, wanted: Array) -> Tape:
        """End the stretch where that is `wanted`, and begin one. The offset of `at` is filled in here."""
        echoes = tape.echoes
        assert echoes is not None
        place = at.node + echoes.offset
        first = jnp.ceil(place - slack(jnp.abs(place)))
        # It runs on along a chord, since the slope itself may be infinite: at a spike, or just after another event.
        back = jnp.maximum(first - 2, echoes.opened)
        chord = (before - self._entry(tape, back)) / jnp.maximum(place - back, 0.5)
        run_on = [before + (first + k - place) * jnp.where(back < first, chord, 0.0) for k in range(RUN_ON)]
        tape = self._written(tape, first, [*run_on, after], wanted)
        offset = jnp.where(wanted, first + RUN_ON - at.node, echoes.offset)
        slot = self.lane, jnp.where(wanted, echoes.made & (self.settings.echoes - 1), self.settings.echoes)
        row = jnp.stack([at.node, offset, at.moves, *at.shift], axis=1)
        echoes = echoes._replace(
            jumps=echoes.jumps.at[slot].set(row, mode="drop", unique_indices=True),
            made=echoes.made + wanted,
            due=jnp.where(wanted & (echoes.due == jnp.inf), at.node + self.delays, echoes.due),
            offset=offset,
            opened=jnp.where(wanted, first + RUN_ON, echoes.opened),
        )
        return tape._replace(echoes=echoes)

    def _entry(self, tape: Tape, index: Array) -> Array:
        slot = self.lane, index.astype(int) & self.mask
        return tape.values.at[slot].get(mode="promise_in_bounds", wrap_negative_indices=False).T

    def _break(self, echoes: Echoes, number: Array) -> Break:
        row = echoes.jumps[self.lane, number & (self.settings.echoes - 1)].T
        return Break(row[0], row[1], row[2], row[3:])

    def next_echo(self, tape: Tape, node: Array) -> tuple[Array, Break]:
        """(delays, lanes) the first delay whose echo is due at this instant, if any; and its break."""
        echoes, number = tape.echoes, np.arange(len(self.delays))[:, None]
        assert echoes is not None
        is_due = echoes.due <= node + INSTANT
        heard = number == jnp.where(is_due, number, len(number)).min(axis=0)
        return heard, self._break(echoes, jnp.where(heard, echoes.heard, 0).sum(axis=0))

    def echo(self, tape: Tape, node: Array, lagged: Lagged, heard: Array, at: Break) -> tuple[Tape, Lagged, Lagged]:
        """Move the delay that is `heard` to its next stretch. Also gives how the rows there begin to change."""
        echoes = tape.echoes
        assert echoes is not None
        count, index = echoes.heard + heard, jnp.round(at.node + at.offset)
        following = self._break(echoes, jnp.where(heard, count, 0).sum(axis=0)).node
        due = jnp.where(heard, jnp.where(count < echoes.made, following + self.delays, jnp.inf), echoes.due)
        is_now = heard & (
            echoes.due > node - 2 * INSTANT
        )  # the start also hears the steps that a delay is already past
        echoes = echoes._replace(heard=count, due=due, offsets=jnp.where(heard, at.offset, echoes.offsets))
        first = self._entry(tape, index)
        change = jnp.where(node - at.node > 1 + INSTANT, self._entry(tape, index + 1) - first, 0.0)
        lagged = tuple(jnp.where(here, first, each) for here, each in zip(is_now, lagged, strict=True))
        return tape._replace(echoes=echoes), lagged, (change,) * len(lagged)

    def is_full(self, tape: Tape, share: float = 1.0) -> Array:
        assert tape.echoes is not None
        return (tape.echoes.made - tape.echoes.heard >= share * self.settings.echoes).any(axis=0)

    def rescaled(self, tape: Tape, tangent: Tangent, scale: Scale) -> Tape:
        """In loops that have no turn unless it is due, which both engines skip without a copy."""

        def each_entry(count: Array | int, change: Callable[[Array], Array], array: Array) -> Array:
            def one(at: Array, array: Array) -> Array:
                entry = lax.dynamic_index_in_dim(array, at, 1, keepdims=False, allow_negative_indices=False)
                return lax.dynamic_update_index_in_dim(array, change(entry.T).T, at, 1, allow_negative_indices=False)

            return lax.fori_loop(0, jnp.where(in_any_lane(scale.due), count, 0), one, array)

        def with_shifts_mixed(jump: Array) -> Array:
            return jnp.concatenate([jump[:3], tangent.mix(scale, jump[3:, None])[:, 0]])

        values, echoes = each_entry(self.mask + 1, partial(tangent.rescale, scale), tape.values), tape.echoes
        if echoes is not None:
            echoes = echoes._replace(jumps=each_entry(self.settings.echoes, with_shifts_mixed, echoes.jumps))
        return Tape(values, echoes)


def _between(first: Array, second: Array, share: Array) -> Array:
    return first + share * (second - first)
