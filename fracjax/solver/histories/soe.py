"""The blocked sum of exponentials: linear time and constant memory, for orders up to 1."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax.solver.histories.base import Fed, History
from fracjax.solver.plan import BLOCK, Plan

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)


class SoeHistory(History):
    """The memory is (rates, rows * lanes): the past of f, weighted, and faded at each rate up to the block's start.

    The lanes share the rates, so a block costs two small matrix products whatever their orders and steps.
    """

    @staticmethod
    def floats_per_row(plan: Plan) -> int:
        return 6 * len(plan.ladder.rates) if plan.ladder else 0

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        assert self.plan.ladder is not None
        self.rates = rates = self.plan.ladder.rates[:, None]
        s, ds = (_NODES + 1) / 2, _WEIGHTS / 2
        box = (np.exp(-rates * s) @ ds)[:, None]  # ∫ e^(-λs) over one step; a hat gives its square
        self.half_hat = (np.exp(-rates * s) @ ((1 - s) * ds))[:, None]
        self.into_modes = box**2 * np.exp(-rates * np.arange(BLOCK)[::-1])
        self.from_modes = np.exp(-rates * np.arange(1, BLOCK + 1)).T
        weights = self.plan.ladder.weights(self.kernel.order) * self.kernel.scale[None]
        if self.kernel.rectangle is not None:
            weights = jnp.where(self.kernel.rectangle[None], weights / box[:, None], weights)
        self.weights = weights.reshape(len(rates), -1)

    def _by_column(self, per_lane: Array) -> Array:
        return jnp.tile(per_lane, len(self.kernel.scale))[None]

    def empty(self) -> Array:
        return jnp.zeros_like(self.weights)

    def open(self, memory: Array, period: Array, kick: Array) -> Array:
        return memory + self.weights * self.half_hat * kick.reshape(1, -1)

    def recall(self, memory: Array, period: Array, block: Array) -> Array:
        return (self.from_modes @ memory).reshape(BLOCK, *self.kernel.scale.shape)

    def absorb(self, memory: Array, period: Array, block: Array, fed: Fed) -> Array:
        fade: Any = np.exp(-BLOCK * self.rates)
        if not self.plan.equal_steps:  # a lane whose period is over waits for the others
            fade = jnp.where(self._by_column(fed.valid) > 0, fade, 1.0)
        memory = fade * memory + self.weights * (self.into_modes @ fed.inputs.reshape(BLOCK, -1))
        return memory if fed.factor is None else memory * fed.factor.reshape(1, -1)

    def close(self, memory: Array) -> Array:
        if not self.plan.ragged:
            return memory
        # The period's last block faded the modes by a whole block: undo the steps that were not taken.
        return memory * jnp.exp(self.rates * self._by_column(-self.lanes.steps % BLOCK))
