"""Observers that are not samplers: every step, the orbit's envelope, and the growth of its tangent."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import reduce
from typing import Any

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
        return lax.dynamic_update_slice_in_dim(
            seen, jnp.stack(block.states[1:])[..., 0], block.node[0].astype(int) + 1, 0
        )


class _InWindow(ABC):
    """An observer of little state that costs nothing before the window opens."""

    def observe(self, seen: Any, block: Block, lanes: Lanes) -> Any:
        return lax.cond(block.nears_window, lambda: self.update(seen, block, lanes), lambda: seen)

    @abstractmethod
    def update(self, seen: Any, block: Block, lanes: Lanes) -> Any: ...


@dataclass(frozen=True)
class Envelope(_InWindow):
    """The highest and lowest state in each half of the window, each (2, d, lanes), and the last state."""

    def start(self, lanes: Lanes) -> tuple[Array, Array, Array]:
        far = jnp.full((2, *lanes.initial.shape), jnp.inf)
        return -far, far, jnp.asarray(lanes.initial)

    def update(self, seen: tuple[Array, Array, Array], block: Block, lanes: Lanes) -> tuple[Array, Array, Array]:
        high, low, final = seen
        late = 2 * block.reached > lanes.window + lanes.last
        half = jnp.stack([jnp.where(_inside(block, lanes) & part, 1.0, 0.0) for part in (~late, late)])[:, None] > 0
        end = block.end[None]
        return (
            jnp.where(half & (end > high), end, high),
            jnp.where(half & (end < low), end, low),
            jnp.where(_inside(block, lanes)[None], block.end, final),
        )


@dataclass(frozen=True)
class Growth(_InWindow):
    """The sums for a least-squares line through log |tangent| over the window. Its slope is the Lyapunov exponent.

    A line, unlike the two end values, is not thrown off by the swing of the tangent's length along an orbit.
    """

    def start(self, lanes: Lanes) -> tuple[Array, ...]:
        return (jnp.zeros_like(lanes.step),) * 5

    def update(self, seen: tuple[Array, ...], block: Block, lanes: Lanes) -> tuple[Array, ...]:
        t = (block.reached - (lanes.window + lanes.last) / 2) * lanes.step
        length = jnp.log(reduce(jnp.maximum, jnp.abs(block.tangent))) + math.log(2) * block.doublings
        terms = jnp.ones_like(t), t, length, t * t, t * length
        return tuple(
            total + jnp.where(_inside(block, lanes), term, 0.0) for total, term in zip(seen, terms, strict=True)
        )

    @staticmethod
    def exponent(seen: tuple[np.ndarray, ...]) -> np.ndarray:
        count, t, length, tt, t_length = seen
        with np.errstate(all="ignore"):
            slope = (count * t_length - t * length) / (count * tt - t * t)
        return np.where(length == -np.inf, -np.inf, np.where(count > 1, slope, np.nan))


def _inside(block: Block, lanes: Lanes) -> Array:
    """Whether the block's end is a true node of the window."""
    return (lanes.window <= block.reached) & (block.reached <= lanes.last)
