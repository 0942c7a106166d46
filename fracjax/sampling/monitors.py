"""Observers that are not samplers: every step, the orbit's envelope, and the growth of its tangent."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax.solver.plan import BLOCK, Block, Lanes


@dataclass(frozen=True)
class EveryStep:
    """The states (nodes, d) of a single lane. Later blocks overwrite the steps that ran past a jump."""

    last: int

    def start(self, lanes: Lanes) -> Array:
        return jnp.zeros((self.last + 1 + BLOCK, len(lanes.initial))).at[0].set(lanes.initial[:, 0])

    def observe(self, seen: Array, block: Block, lanes: Lanes) -> Array:
        return lax.dynamic_update_slice_in_dim(seen, jnp.stack(block.states[1:])[..., 0], block.node[0] + 1, 0)


@dataclass(frozen=True)
class Envelope:
    """(5, d, lanes): the greatest u and -u in the first half of the window, the same in the second, and the last u."""

    def start(self, lanes: Lanes) -> Array:
        return jnp.full((5, *lanes.initial.shape), -jnp.inf)

    def observe(self, seen: Array, block: Block, lanes: Lanes) -> Array:
        end = block.node + block.valid
        inside = _inside(block, lanes)[None, None]
        late = (2 * end > lanes.window + lanes.last)[None, None]
        slot = np.arange(5)[:, None, None]
        value = np.where(slot % 2, -1.0, 1.0) * block.end[None]
        return jnp.where(inside & ((slot >= 2) == late), jnp.where(slot == 4, value, jnp.maximum(seen, value)), seen)


@dataclass(frozen=True)
class Growth:
    """The sums for a least-squares line through log |tangent| over the window. Its slope is the Lyapunov exponent.

    A line, unlike the two end values, is not thrown off by the swing of the tangent's length along an orbit.
    """

    def start(self, lanes: Lanes) -> Array:
        return jnp.zeros((5, len(lanes.step)))

    def observe(self, seen: Array, block: Block, lanes: Lanes) -> Array:
        t = (block.node + block.valid - (lanes.window + lanes.last) / 2) * lanes.step
        length = jnp.log(jnp.max(jnp.abs(block.tangent), axis=0)) + math.log(2) * block.doublings
        return seen + jnp.where(
            _inside(block, lanes)[None], jnp.stack([jnp.ones_like(t), t, length, t * t, t * length]), 0.0
        )

    @staticmethod
    def exponent(seen: np.ndarray) -> np.ndarray:
        count, t, length, tt, t_length = seen
        with np.errstate(all="ignore"):
            slope = (count * t_length - t * length) / (count * tt - t * t)
        return np.where(length == -np.inf, -np.inf, np.where(count > 1, slope, np.nan))


def _inside(block: Block, lanes: Lanes) -> Array:
    """Whether the block's end is a true node of the window."""
    return (block.valid > 0) & (block.node + block.valid >= lanes.window)
