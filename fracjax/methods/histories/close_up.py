"""The past as a step shorter than the grid's sees it.

The ladder of `soe` holds at distances of a step and more. Here a coarse one carries it on to distances of 1e-33 steps,
with an error of about 1e-3 in that part of the kernel.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax.methods.exponentials import Ladder
from fracjax.methods.weights import Kernel

SHORTEST = 1e-33  # steps
_SPACING, _RUNGS = 1.5, 54
_SMALL, _TERMS = 0.02, 6  # below this λs the closed forms cancel


class CloseUp:
    """Its memory is (rates, rows, lanes): all the past of f, weighted, and faded at each rate."""

    def __init__(self, ladder: Ladder, kernel: Kernel, weights: Array, half_hat: np.ndarray) -> None:
        edge, order = ladder.fastest * math.exp(ladder.spacing / 2), kernel.order
        self.fast = (edge * np.exp(_SPACING * (np.arange(_RUNGS) + 0.5)))[:, None, None]
        areas = _SPACING * jnp.exp(-order * np.log(self.fast))
        # The first rung makes up the rest of ∫ λ^(-α-1) dλ from the edge, so that a constant f is exact.
        missing = (
            jnp.exp(-order * math.log(edge)) - jnp.exp(-order * math.log(edge * math.exp(_SPACING * _RUNGS)))
        ) / order
        areas += jnp.where(self.fast == self.fast[0], missing - areas.sum(axis=0), 0.0)
        self.areas = areas * kernel.scale * jnp.sin(jnp.pi * (1 - order)) / jnp.pi
        self.slow, self.half_hat = weights, half_hat[..., None]
        self.rates = np.concatenate([ladder.rates[:, None, None], self.fast])
        self.weights = jnp.concatenate([weights, self.areas * self.fast])

    def entered(self, memory: Array, rate: Array, before: Array) -> Array:
        """From the history's own memory at a node, where f is `rate`. The fast modes know only f just `before`."""
        return jnp.concatenate(
            [memory.reshape(self.slow.shape) + self.slow * self.half_hat * rate, self.areas * before]
        )

    def left(self, memory: Array) -> Array:
        """The history's own modes."""
        return memory[: len(self.slow)]

    def over(self, memory: Array, length: Array, first: Array) -> tuple[Array, Array]:
        """The memory after a step in which f runs straight from `first` to 0, and the weights of its last value."""
        x = self.rates * length
        fade, inverse = jnp.exp(-x), 1 / jnp.maximum(x, _SMALL)
        series: Any = 1 / math.factorial(_TERMS + 1)
        for k in range(_TERMS, 1, -1):
            series = 1 / math.factorial(k) - jnp.minimum(x, _SMALL) * series
        mean = jnp.where(x < _SMALL, 1 - x * series, (1 - fade) * inverse)  # of e^(-λs); and of that times 1 - s/length
        ramp = jnp.where(x < _SMALL, series, (1 - mean) * inverse)
        older = jnp.where(x < _SMALL, mean - ramp, (mean - fade) * inverse)
        return fade * memory + self.weights * (length * older) * first, self.weights * (length * ramp)
