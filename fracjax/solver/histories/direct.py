"""The plain sum over the whole past. Its time is quadratic: it is the reference for the others."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from fracjax.solver.histories.base import Fed, History, place, window
from fracjax.solver.plan import BLOCK, Plan


def _capacity(plan: Plan) -> int:
    return plan.steps * (1 if plan.restart else plan.periods) + BLOCK


class DirectHistory(History):
    """The memory is (2, rows, lanes, time): f at each node, and the kicks."""

    @staticmethod
    def floats_per_row(plan: Plan) -> int:
        return 16 * _capacity(plan)

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        capacity = _capacity(self.plan)
        distance = jnp.arange(capacity + BLOCK, -capacity, -1)[:, None, None]
        both = jnp.broadcast_arrays(self.kernel.node(distance), self.kernel.kick(distance))
        self.reversed_weights = jnp.moveaxis(jnp.stack(both), 1, -1)

    def _node(self, period: Array, block: Any) -> Array:
        return (0 if self.plan.restart else period) * self.period_length + block * BLOCK

    def empty(self) -> Array:
        return jnp.zeros((2, *self.kernel.scale.shape, _capacity(self.plan)))

    def open(self, memory: Array, period: Array, kick: Array) -> Array:
        return memory.at[1].set(place(memory[1], kick[..., None], self._node(period, 0)))

    def recall(self, memory: Array, period: Array, block: Array) -> Array:
        capacity = _capacity(self.plan)
        weights = window(self.reversed_weights, capacity - self._node(period, block), capacity + BLOCK)
        sums = [jnp.sum(weights[..., i : i + capacity] * memory, axis=(0, -1)) for i in reversed(range(BLOCK))]
        return self.kernel.scale[None] * jnp.stack(sums)

    def absorb(self, memory: Array, period: Array, block: Array, fed: Fed) -> Array:
        memory = memory.at[0].set(place(memory[0], jnp.moveaxis(fed.inputs, 0, -1), self._node(period, block)))
        return memory if fed.factor is None else memory * fed.factor[None, ..., None]
