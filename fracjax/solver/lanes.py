"""The numbers of a run, and what its observers see of it.

Arrays put the lanes (the points solved side by side) on the last axis, so a formula for one trajectory broadcasts over
them. `rows` counts the variables, and their tangents too when exponents are asked for. A node is a time, counted in
steps from t = 0. It is a whole number until an event falls inside a step and starts a new grid.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax.fused.lanes import in_any_lane

BLOCK = 8  # steps between two updates of the history
INSTANT = 1e-6  # of a step: events closer than this happen at one instant


class Lanes(NamedTuple):
    """The numbers of each lane. A run without impulses is one long period."""

    params: dict[str, Any]  # each (lanes,)
    initial: Any  # (d, lanes)
    slope: Any  # (d, lanes)
    order: Any  # (d, lanes)
    step: Any  # (lanes,) from here on
    steps: Any  # in a period
    last: Any  # the final node
    window: Any  # where the sampling window opens, in steps
    first: Any  # where the first timed sample falls, in steps
    spacing: Any  # between timed samples, in steps
    beats: Any = None  # (timed impulses, lanes) their periods, in steps
    phases: Any = None  # likewise their phases, in (0, 1]
    delays: Any = None  # (delays, lanes) in steps
    ring: Any = None  # (lanes,) how many past states the delays need: a power of two
    handover: Any = None  # (lanes,) the node whose state starts the next value, if an axis is followed


class Onset(NamedTuple):
    """After f jumps, a fractional solution gains size * s^order in s steps. No polynomial follows that."""

    size: Array  # (rows, lanes) 0 unless the block starts at an event
    order: Array

    def at(self, steps: Any) -> Array:
        def gain() -> Array:
            return self.size * jnp.where(steps > 0, jnp.exp(self.order * jnp.log(jnp.where(steps > 0, steps, 1))), 0)

        return lax.cond(in_any_lane((self.size != 0).any(axis=0)), gain, lambda: jnp.zeros_like(self.size))


class Located(NamedTuple):
    """What an observer also sees where events are located inside steps."""

    onset: Onset | None  # of the state's rows; None at order 1
    trusted: Array  # (lanes,) the last of the block's states that is no more than a step past its end
    sliding: Array | None  # (lanes,) along a switch; None if the model cannot
    rate: Array  # (d, lanes) f at the block's end
    firing: tuple[Array, ...]  # for each impulse, (lanes,) whether it is due there
    surfaces: Array | None  # (lanes,) how many switches it slides along


class Block(NamedTuple):
    """What an observer sees: BLOCK steps with no event among them. States past `valid` run on as if none followed."""

    node: Array  # (lanes,) where the block starts
    opens: Array  # () or (lanes,) whether it starts at an event, or at t = 0
    after_jump: Array  # likewise, whether that event was an impulse or the start
    before_jump: Array  # (lanes,) whether an impulse follows its end
    nears_window: Array  # () false while no lane has reached its sampling window
    valid: Array  # (lanes,) how many of its steps count; the last may count in part
    states: tuple[Array, ...]  # BLOCK + 1 of (d, lanes)
    reached: Array  # (lanes,) the node that the next block starts from; -1 in a lane that is waiting
    end: Array  # (d, lanes) the state there
    tangents: Array  # (tangents * d, lanes) there
    lengths: Array | None  # (tangents, lanes) their true lengths are lengths * 2**doublings
    doublings: Array | None
    located: Located | None = None


class Observer(Protocol):
    """A reducer that runs inside the time loop. It keys compiled code, so it is hashable."""

    def __hash__(self) -> int: ...

    def start(self, lanes: Lanes) -> Any: ...

    def observe(self, seen: Any, block: Block, lanes: Lanes) -> Any: ...

    def finish(self, seen: Any) -> Any:
        """What it reports: arrays with the lanes on their last axis."""


def pick(values: Sequence[Array], index: Array) -> Array:
    """values[index], lane by lane. Unlike a gather, this needs no stacked copy and fuses with its neighbours."""
    picked = values[0]
    for i, value in enumerate(values[1:], start=1):
        picked = jnp.where(index >= i, value, picked)
    return picked


def slack(node: Any) -> Any:
    """Times closer than this, in steps, differ only by rounding."""
    return 1e-9 + 1e-14 * node


def ceil_div(numerator: Any, denominator: Any) -> Any:
    return -(-numerator // denominator)


def power_of_two_above(counts: Any) -> Any:
    """The least that is no smaller, for a number or for each in an array."""
    return np.exp2(np.ceil(np.log2(counts))).astype(np.int64)
