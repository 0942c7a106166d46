"""The exact history in O(N log² N): nested levels, each of a few equal pieces.

A level gives each piece the sum over its earlier siblings. The lowest level, whose pieces are blocks, uses a Toeplitz
matrix. The others keep each finished piece's spectrum, and make one inverse FFT for each piece. One stack of levels
covers a period; under `full` memory a second stack, whose smallest pieces are periods, covers the run.
Series are (rows, lanes, time), with a leading axis of channels (f, then the kicks) where they are inputs.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax.solver.histories.base import BlockStep, ExactHistory, Sums, place, reach, window
from fracjax.solver.lanes import BLOCK, ceil_div
from fracjax.solver.loops import Body, Loops, Timing
from fracjax.solver.memories import Memory
from fracjax.solver.weights import Kernel

_TOEPLITZ_RADIX = 16
_FFT_RADIX = 12
_FOLD_NODES = 10
_FOLD_FROM = 128  # steps in a period; folding then errs by 10! / 118^10 < 1e-14 of one weight

# (index, state, far) -> state, (inputs, factor)
Leaf = Callable[[Array, Any, Array], tuple[Any, tuple[Array, Array | None]]]


class _Level(NamedTuple):
    radix: int  # pieces
    leaves: int  # in a piece
    room: int  # steps in the longest piece
    length: Any  # steps in a piece, by lane if they differ
    size: int  # of the FFT
    spectra: Array  # (radix - 1, channels, rows | 1, lanes | 1, 2, frequencies) of the kernel, by lag


def _radices(count: int, most: int) -> list[int]:
    """A few near-equal factors of at most `most`, whose product is `count` or a little more."""
    radices = []
    for levels in range(math.ceil(math.log(count, most) - 1e-9), 0, -1):
        radices.append(math.ceil(count ** (1 / levels) - 1e-9))
        count = ceil_div(count, radices[-1])
    return radices


def _fast_size(least: int) -> int:
    """The first even number from `least` with no prime factor above 5."""
    odd = (3**i * 5**j for i in range(4) for j in range(3))
    return min(factor * 2 ** max(1, math.ceil(math.log2(least / factor))) for factor in odd)


def _fold() -> np.ndarray:
    """Amounts at a period's first nodes that look, from afar, like a unit kick: they share its moments."""
    s, ds = np.polynomial.legendre.leggauss(_FOLD_NODES)
    s, ds = (s + 1) / 2, ds / 2 * (1 - s) / 2  # ∫ (1 - s) ... ds over (0, 1)
    power, node = np.arange(_FOLD_NODES)[:, None, None], np.arange(_FOLD_NODES)[:, None]
    return np.linalg.solve(((node + s) ** power + (node - s) ** power) @ ds, (-s) ** power[:, 0] @ ds)


def _split(spectrum: Array) -> Array:
    """(..., n) complex -> (..., 2, n) real. XLA vectorises real arithmetic better."""
    return jnp.stack([spectrum.real, spectrum.imag], axis=-2)


@dataclass(frozen=True)
class Fft(ExactHistory):
    name: ClassVar[str] = "fft"

    def begin(self, loops: Loops, meaning: Memory, kernel: Kernel, *, rescaled: bool) -> Sums:
        return _NestedSums(loops, meaning, kernel, rescaled)

    def floats_per_row(self, timing: Timing, meaning: Memory) -> int:
        per_step = 5 if self.equal_orders and timing.equal_steps else 14
        channels = 2 if timing.steps < _FOLD_FROM else 1
        return per_step * channels * reach(timing, meaning.restarts) + 1000


class _NestedSums(Sums):
    """Between `over_periods` and `over_blocks`, the memory is `far` on the way in and the inputs on the way out."""

    def __init__(self, loops: Loops, meaning: Memory, kernel: Kernel, rescaled: bool) -> None:
        super().__init__(loops, meaning, kernel)
        self.rescaled = rescaled
        blocks = ceil_div(self.timing.steps, BLOCK)
        self.shared = self.kernel.order.size == 1 and self.kernel.rectangle is None
        self.radix = ceil_div(blocks, ceil_div(blocks, _TOEPLITZ_RADIX if self.shared else _TOEPLITZ_RADIX // 4))
        span = self.radix * BLOCK
        distance = jnp.arange(1, span + 1)[:, None] - jnp.arange(span)
        weights = self.kernel.node(jnp.arange(span + 1)[:, None, None])
        self.toeplitz = weights[jnp.maximum(distance, 0)].reshape(self.radix, BLOCK, span, *weights.shape[1:])
        self.within = self._levels(ceil_div(blocks, self.radix), span, span, 1)
        self.room = span * math.prod(level.radix for level in self.within)
        self.kick_weights = jnp.moveaxis(self.kernel.kick(jnp.arange(1, self.room + 1)[:, None, None]), 0, -1)
        # Lanes of one plan differ in steps by less than a factor of 2.
        self.folds = self.timing.steps >= _FOLD_FROM * (1 if self.timing.equal_steps else 2)
        periods = 1 if self.restarts else self.timing.periods
        self.across = self._levels(periods, self.timing.steps, self.loops.period_length, 1 if self.folds else 2)

    def _levels(self, count: int, room: int, length: Any, channels: int) -> list[_Level]:
        levels, leaves = [], 1
        for radix in _radices(count, _FFT_RADIX):
            size = _fast_size(2 * leaves * room)
            shift = np.fft.fftfreq(size, 1 / size).round().astype(int)[:, None, None]
            distance = (
                jnp.arange(1, radix)[:, None, None, None] * jnp.reshape(leaves * length, (1, 1, 1, -1))
                + shift[None]
                + 1
            )
            kernels = jnp.broadcast_arrays(
                *(rule(distance) for rule in (self.kernel.node, self.kernel.kick)[:channels])
            )
            spectra = _split(jnp.fft.rfft(jnp.moveaxis(jnp.stack(kernels, axis=1), 2, -1)))
            levels.append(_Level(radix, leaves, leaves * room, leaves * length, size, spectra))
            leaves *= radix
        return levels

    def _ones(self) -> Array | None:
        return jnp.ones_like(self.kernel.scale) if self.rescaled else None

    def _nest(
        self, levels: list[_Level], leaf: Leaf, count: Any, first: Any, state: Any, far: Array | None, top: bool
    ) -> tuple[Any, tuple[Any, Any]]:
        """Run the leaves from `first` under these levels. The top of the run has no use for its inputs."""
        if not levels:
            return leaf(first, state, far)  # type: ignore[arg-type]
        *lower, level = levels
        shape, (_, channels, *_, frequencies) = self.kernel.scale.shape, level.spectra.shape

        def piece(index: Array, state: Any, memory: Any) -> tuple[Any, Any]:
            spectra, inputs, scales, total = memory
            near = self._from_siblings(level, spectra, scales, index)
            if far is not None:
                near += window(far, index * level.length, level.room) * (1.0 if total is None else total[..., None])
            state, (new, factor) = self._nest(lower, leaf, count, first + index * level.leaves, state, near, False)
            if factor is not None:  # spectra are scaled when they are used
                scales, total = (scales * factor[None]).at[index].set(1.0), total * factor
                inputs = None if top else inputs * factor[None, ..., None]
            spectra = spectra.at[index].set(_split(jnp.fft.rfft(new, level.size)))
            return state, (spectra, None if top else place(inputs, new, index * level.length), scales, total)

        memory = (
            jnp.zeros((level.radix, channels, *shape, 2, frequencies)),
            None if top else jnp.zeros((channels, *shape, level.radix * level.room)),
            jnp.ones((level.radix, *shape)) if self.rescaled else None,
            self._ones(),
        )
        pieces = jnp.minimum(ceil_div(count - first, level.leaves), level.radix)
        state, (_, inputs, _, total) = self.loops.repeat(pieces, level.radix, piece, state, memory)
        return state, (inputs, total)

    def _from_siblings(self, level: _Level, spectra: Array, scales: Array | None, index: Array) -> Array:
        sign = np.array([[-1.0], [1.0]])

        def add(sibling: Array, total: Array) -> Array:
            past = spectra[sibling] if scales is None else spectra[sibling] * scales[sibling][None, ..., None, None]
            for kernel, one in zip(level.spectra[jnp.maximum(index - sibling - 1, 0)], past, strict=True):
                # (a + ib)(c + id), as one pass over the real and imaginary parts
                total += kernel[..., :1, :] * one + sign * kernel[..., 1:, :] * one[..., ::-1, :]
            return total

        siblings = level.radix - 1 if self.timing.fixed_length else index  # unfinished ones are zero
        total = lax.fori_loop(0, siblings, add, jnp.zeros(spectra.shape[2:]))
        return jnp.fft.irfft(lax.complex(total[..., 0, :], total[..., 1, :]), level.size)[..., : level.room]

    def over_periods(self, period: Body, state: Any) -> Any:
        if self.across:
            return self._nest(self.across, period, self.loops.periods, 0, state, None, True)[0]

        def alone(index: Array, state: Any, _: None) -> tuple[Any, None]:
            return period(index, state, None)[0], None

        return self.loops.over_periods(alone, state, None)[0]

    def over_blocks(self, block: BlockStep, period: Array, state: Any, memory: Any, kick: Array) -> tuple[Any, Any]:
        kick = (kick * self.kernel.scale)[..., None]
        far = kick * self.kick_weights
        if memory is not None:
            far += jnp.pad(memory, ((0, 0), (0, 0), (0, self.room - self.timing.steps)))

        def leaf(index: Array, state: Any, far: Array) -> tuple[Any, tuple[Array, Array | None]]:
            return self._toeplitz_level(block, index * self.radix, state, far)

        count = ceil_div(self.loops.blocks, self.radix)
        state, (inputs, factor) = self._nest(self.within, leaf, count, 0, state, far, not self.across)
        if not self.across:
            return state, None
        inputs, kick = inputs[..., : self.timing.steps], (kick if factor is None else kick * factor[..., None])[None]
        if self.folds:
            return state, (inputs.at[..., :_FOLD_NODES].add(kick * _fold()[None, None, None]), factor)
        return state, (jnp.concatenate([inputs, jnp.zeros_like(inputs).at[..., :1].set(kick)]), factor)

    def _toeplitz_level(self, block: BlockStep, first: Array, state: Any, far: Array) -> tuple[Any, tuple[Array, Any]]:
        shape = self.kernel.scale.shape
        far = jnp.moveaxis(far, -1, 0).reshape(self.radix, BLOCK, *shape)

        def piece(index: Array, state: Any, memory: Any) -> tuple[Any, Any]:
            inputs, total = memory
            if self.shared:
                near = (self.toeplitz[index, :, :, 0, 0] @ inputs.reshape(len(inputs), -1)).reshape(BLOCK, *shape)
            else:
                near = jnp.sum(self.toeplitz[index] * inputs[None], axis=1)
            state, fed = block(first + index, state, near + (far[index] if total is None else far[index] * total[None]))
            inputs = lax.dynamic_update_slice_in_dim(inputs, fed.inputs * self.kernel.scale[None], index * BLOCK, 0)
            return state, ((inputs, None) if fed.factor is None else (inputs * fed.factor[None], total * fed.factor))

        memory = jnp.zeros((self.radix * BLOCK, *shape)), self._ones()
        state, (inputs, total) = self.loops.repeat(
            jnp.minimum(self.loops.blocks - first, self.radix), self.radix, piece, state, memory, watch=False
        )
        return state, (jnp.moveaxis(inputs, 0, -1)[None], total)
