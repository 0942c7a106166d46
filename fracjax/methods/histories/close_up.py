"""The past as a step shorter than the grid's sees it.

The ladder of `soe` holds at distances of a step and more. Here a coarse one carries it on to distances of 1e-33 steps,
with an error of about 1e-3 in that part of the kernel.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax.methods.exponentials import SLOW, Ladder, ramp_series
from fracjax.methods.weights import Kernel

SHORTEST = 1e-33  # steps
_SPACING, _RUNGS = 1.5, 54


class CloseUp:
    """Its memory is (rates, rows, lanes): all the past of f, weighted, and faded at each rate."""

    def __init__(self, ladder: Ladder, kernel: Kernel, weights: Array, half_hat: np.ndarray) -> None:
        edge, order = ladder.fastest * math.exp(ladder.spacing / 2), kernel.order
        self.fast = (edge * np.exp(_SPACING * (np.arange(_RUNGS) + 0.5)))[:, None, None]
        areas = _SPACING * jnp.exp(-order * np.log(self.fast))
        # The first rung makes up the rest of ∫ λ^(-α-1) dλ from the edge, so that a constant f is exact.
        top = edge * math.exp(_SPACING * _RUNGS)
        missing = (jnp.exp(-order * math.log(edge)) - jnp.exp(-order * math.log(top))) / order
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

    def after(self, step: Any, memory: Array) -> Array:
        """The memory at the end of a short step, or of the PartialStep before an event."""
        faded, newest = self.over(memory, step.fraction, step.first)
        return faded + newest * step.last

    def handed_back(self, short: Array, dirac: Array | None, memories: tuple[Array, Array]) -> tuple[Array, Array]:
        """The history's memory and ours. Its modes are ours where the step was `short`; and ours takes in `dirac`."""
        coarse, fine = memories
        coarse = jnp.where(short, fine[: len(self.slow)], coarse.reshape(self.slow.shape)).reshape(coarse.shape)
        return coarse, fine if dirac is None else fine + self.weights * dirac

    def over(self, memory: Array, length: Array, first: Array) -> tuple[Array, Array]:
        """The memory after a step in which f runs straight from `first` to 0, and the weights of its last value."""
        x = self.rates * length
        fade, inverse = jnp.exp(-x), 1 / jnp.maximum(x, SLOW)
        series = ramp_series(jnp.minimum(x, SLOW))
        mean = jnp.where(x < SLOW, 1 - x * series, (1 - fade) * inverse)  # of e^(-λs); and of that times 1 - s/length
        ramp = jnp.where(x < SLOW, series, (1 - mean) * inverse)
        older = jnp.where(x < SLOW, mean - ramp, (mean - fade) * inverse)
        return fade * memory + self.weights * (length * older) * first, self.weights * (length * ramp)
