"""The plain sum over the whole past. Its time is quadratic: it is the reference for the others."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from fracjax.compilers.lanes import BLOCK
from fracjax.compilers.loops import Loops, Timing
from fracjax.methods.histories.base import ExactHistory, Fed, Sums, reach, read_at, write_at
from fracjax.methods.memories import Memory
from fracjax.methods.weights import Kernel


@dataclass(frozen=True)
class Direct(ExactHistory):
    name: ClassVar[str] = "direct"

    def begin(self, loops: Loops, meaning: Memory, kernel: Kernel, *, rescaled: bool) -> Sums:
        return _DirectSums(loops, meaning, kernel)

    def floats_per_row(self, timing: Timing, meaning: Memory) -> int:
        return 16 * (reach(timing, meaning.restarts) + BLOCK)


class _DirectSums(Sums):
    """The memory is (2, rows, lanes, time): f at each node, and its drops at jumps."""

    def __init__(self, loops: Loops, meaning: Memory, kernel: Kernel) -> None:
        super().__init__(loops, meaning, kernel)
        self.capacity = reach(self.timing, self.restarts) + BLOCK
        distance = jnp.arange(self.capacity + BLOCK, -self.capacity, -1)[:, None, None]
        both = jnp.broadcast_arrays(kernel.node(distance), kernel.older_half(distance))
        self.reversed_weights = jnp.moveaxis(jnp.stack(both), 1, -1)

    def _node(self, period: Array, block: Any) -> Array:
        return (0 if self.restarts else period) * self.loops.period_length + block * BLOCK

    def empty(self) -> Array:
        return jnp.zeros((2, *self.kernel.scale.shape, self.capacity))

    def open(self, memory: Array, period: Array, rate_drop: Array) -> Array:
        return memory.at[1].set(write_at(memory[1], rate_drop[..., None], self._node(period, 0)))

    def mapped(self, memory: Array, change: Callable[[Array], Array]) -> Array:
        return jax.vmap(jax.vmap(self._by_quadrature(change), -1, -1))(memory)

    def recall(self, memory: Array, period: Array, block: Array) -> Array:
        capacity = self.capacity
        weights = read_at(self.reversed_weights, capacity - self._node(period, block), capacity + BLOCK)
        sums = [jnp.sum(weights[..., i : i + capacity] * memory, axis=(0, -1)) for i in reversed(range(BLOCK))]
        return self.kernel.scale * jnp.stack(sums)

    def absorb(self, memory: Array, period: Array, block: Array, fed: Fed) -> Array:
        memory = memory.at[0].set(write_at(memory[0], jnp.moveaxis(fed.inputs, 0, -1), self._node(period, block)))
        return memory if fed.factor is None else memory * fed.factor[..., None]
