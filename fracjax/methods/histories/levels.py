"""One level of the exact history: a few equal pieces, each of which needs the sum over its earlier siblings.

It keeps each finished piece's spectrum, and makes one inverse FFT for each piece.
Series are (rows, lanes, time), with a leading axis of channels (f, then its drops at jumps) where they are inputs.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax.compilers.lanes import ceil_div
from fracjax.methods.weights import Kernel

_RADIX = 20  # a level's two transforms cost as much as the products with some 15 siblings
_SIBLINGS_IN_A_PASS = 3  # their sum is bound by memory, and each pass reads and writes the total


class Level:
    """`radix` pieces of `leaves` leaves each. A piece has `length` steps (by lane, if they differ), at most `room`."""

    def __init__(self, kernel: Kernel, radix: int, leaves: int, room: int, length: Any, channels: int) -> None:
        self.radix, self.leaves, self.room, self.length, self.channels = radix, leaves, room, length, channels
        self.shape, self.size = kernel.scale.shape, _fast_size(2 * room)
        shift = np.fft.fftfreq(self.size, 1 / self.size).round().astype(int)[:, None, None]
        distance = jnp.arange(1, radix)[:, None, None, None] * length + shift + 1
        weights = jnp.broadcast_arrays(
            *(quadrature(distance) for quadrature in (kernel.node, kernel.older_half)[:channels])
        )
        # (radix - 1, channels, rows | 1, lanes | 1, frequencies), by lag
        self.kernels = jnp.fft.rfft(jnp.moveaxis(jnp.stack(weights, axis=1), 2, -1))

    def nothing_kept(self) -> Array:
        return jnp.zeros((self.radix, self.channels, *self.shape, self.size // 2 + 1), complex)

    def keep(self, kept: Array, index: Array, inputs: Array) -> Array:
        return kept.at[index].set(jnp.fft.rfft(inputs, self.size))

    def from_siblings(self, kept: Array, scales: Array | None, index: Array, fixed_length: bool) -> Array:
        """The sum over the pieces before `index`, each scaled by its entry of `scales`. Unfinished pieces are zero."""
        together = 1 if fixed_length else min(_SIBLINGS_IN_A_PASS, self.radix - 1)

        def add(number: Array, total: Array) -> Array:
            for offset in range(together):
                sibling = jnp.minimum(number * together + offset, index)
                past = kept[sibling] if scales is None else kept[sibling] * scales[sibling][..., None]
                for kernel, one in zip(self.kernels[jnp.maximum(index - sibling - 1, 0)], past, strict=True):
                    total += kernel * one
            return total

        passes = self.radix - 1 if fixed_length else ceil_div(index, together)
        total = lax.fori_loop(0, passes, add, jnp.zeros(kept.shape[2:], complex))
        return jnp.fft.irfft(total, self.size)[..., : self.room]


def levels_over(kernel: Kernel, count: int, room: int, length: Any, channels: int) -> list[Level]:
    """A stack of levels, the lowest first, that covers `count` leaves of `length` steps, and at most `room`."""
    levels, leaves = [], 1
    for radix in _radices(count):
        levels.append(Level(kernel, radix, leaves, leaves * room, leaves * length, channels))
        leaves *= radix
    return levels


def _radices(count: int) -> list[int]:
    """A few near-equal factors of at most _RADIX, whose product is `count` or a little more."""
    radices = []
    for levels in range(math.ceil(math.log(count, _RADIX) - 1e-9), 0, -1):
        radices.append(math.ceil(count ** (1 / levels) - 1e-9))
        count = ceil_div(count, radices[-1])
    return radices


def _fast_size(least: int) -> int:
    """The first even number from `least` with no prime factor above 5."""
    odd = (3**i * 5**j for i in range(4) for j in range(3))
    return min(factor * 2 ** max(1, math.ceil(math.log2(least / factor))) for factor in odd)
