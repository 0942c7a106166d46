"""Observers that are not samplers: every step, the orbit's envelope, and the growth of its tangent."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fracjax.solver.lanes import BLOCK, Block, Lanes
from fracjax.solver.tangents import largest_entry


@dataclass(frozen=True)
class EveryStep:
    """The states (nodes, d, 1) of a single lane. Later blocks overwrite the steps that ran past a jump."""

    last: int  # at least the lane's last node

    def start(self, lanes: Lanes) -> Array:
        return lax.dynamic_update_index_in_dim(
            jnp.zeros((self.last + 1 + BLOCK, *lanes.initial.shape)), lanes.initial, 0, 0
        )

    def observe(self, seen: Array, block: Block, lanes: Lanes) -> Array:
        return lax.dynamic_update_slice_in_dim(seen, jnp.stack(block.states[1:]), block.node[0].astype(int) + 1, 0)

    def finish(self, seen: Array) -> Array:
        return seen


class _InWindow(ABC):
    """An observer of little state that costs nothing before the window opens."""

    def observe(self, seen: Any, block: Block, lanes: Lanes) -> Any:
        return lax.cond(block.nears_window, lambda: self.update(seen, block, lanes), lambda: seen)

    @abstractmethod
    def update(self, seen: Any, block: Block, lanes: Lanes) -> Any: ...


class Extent(NamedTuple):
    """Where an orbit went in the window."""

    high: Array  # (2, d, lanes) in its first and its second half
    low: Array
    final: Array  # (d, lanes)


@dataclass(frozen=True)
class Envelope(_InWindow):
    """Reports an Extent, from the states at the ends of the blocks."""

    def start(self, lanes: Lanes) -> Extent:
        far = jnp.full((2, *lanes.initial.shape), jnp.inf)
        return Extent(-far, far, jnp.asarray(lanes.initial))

    def update(self, seen: Extent, block: Block, lanes: Lanes) -> Extent:
        inside, late = _inside(block, lanes), 2 * block.reached > lanes.window + lanes.last
        half = jnp.stack([jnp.where(inside & part, 1.0, 0.0) for part in (~late, late)])[:, None] > 0
        return Extent(
            jnp.where(half & (block.end > seen.high), block.end, seen.high),
            jnp.where(half & (block.end < seen.low), block.end, seen.low),
            jnp.where(inside, block.end, seen.final),
        )

    def finish(self, seen: Extent) -> Extent:
        return seen


class _LineSums(NamedTuple):
    """For a least-squares line through points (t, length)."""

    points: Array
    t: Array
    length: Array
    t_t: Array
    t_length: Array


@dataclass(frozen=True)
class Growth(_InWindow):
    """Reports the Lyapunov exponent: the slope of a least-squares line through log |tangent| over the window.

    A line, unlike the two end values, is not thrown off by the swing of the tangent's length along an orbit.
    """

    def start(self, lanes: Lanes) -> _LineSums:
        return _LineSums(*[jnp.zeros_like(lanes.step)] * 5)

    def update(self, seen: _LineSums, block: Block, lanes: Lanes) -> _LineSums:
        assert block.doublings is not None
        t = (block.reached - (lanes.window + lanes.last) / 2) * lanes.step
        length = jnp.log(largest_entry(block.tangent)) + math.log(2) * block.doublings
        terms, inside = _LineSums(jnp.ones_like(t), t, length, t * t, t * length), _inside(block, lanes)
        return jax.tree.map(lambda total, term: total + jnp.where(inside, term, 0.0), seen, terms)

    def finish(self, seen: _LineSums) -> Array:
        slope = (seen.points * seen.t_length - seen.t * seen.length) / (seen.points * seen.t_t - seen.t**2)
        return jnp.where(seen.length == -jnp.inf, -jnp.inf, jnp.where(seen.points > 1, slope, jnp.nan))


def _inside(block: Block, lanes: Lanes) -> Array:
    """Whether the block's end is a true node of the window."""
    return (lanes.window <= block.reached) & (block.reached <= lanes.last)
