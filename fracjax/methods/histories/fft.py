"""The exact history in O(N log² N): nested levels, each of a few equal pieces.

A level gives each piece the sum over its earlier siblings. The lowest level, whose pieces are blocks, uses a Toeplitz
matrix, and levels.py has the others. One stack of levels covers a period; under `full` memory a second stack, whose
smallest pieces are periods, covers the run.
Series are (rows, lanes, time), with a leading axis of channels (f, then its drops at jumps) where they are inputs.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax.compilers.lanes import BLOCK, ceil_div
from fracjax.compilers.loops import Body, Loops, Timing
from fracjax.methods.histories.base import BlockStep, ExactHistory, Sums, reach, read_at, write_at
from fracjax.methods.histories.levels import Level, levels_over
from fracjax.methods.memories import Memory
from fracjax.methods.weights import Kernel

_TOEPLITZ_RADIX = 16
_FOLD_NODES = 10
_FOLD_FROM = 128  # steps in a period; folding then errs by 10! / 118^10 < 1e-14 of one weight

# (index, state, far) -> state, (inputs, factor)
Leaf = Callable[[Array, Any, Array], tuple[Any, tuple[Array, Array | None]]]


def _fold() -> np.ndarray:
    """Amounts at a period's first nodes that look, from afar, like a unit drop of f: they share its moments."""
    s, ds = np.polynomial.legendre.leggauss(_FOLD_NODES)
    s, ds = (s + 1) / 2, ds / 2 * (1 - s) / 2  # ∫ (1 - s) ... ds over (0, 1)
    power, node = np.arange(_FOLD_NODES)[:, None, None], np.arange(_FOLD_NODES)[:, None]
    return np.linalg.solve(((node + s) ** power + (node - s) ** power) @ ds, (-s) ** power[:, 0] @ ds)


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
        self.shared = kernel.is_shared
        self.radix = ceil_div(blocks, ceil_div(blocks, _TOEPLITZ_RADIX if self.shared else _TOEPLITZ_RADIX // 4))
        span = self.radix * BLOCK
        distance = jnp.arange(1, span + 1)[:, None] - jnp.arange(span)
        weights = self.kernel.node(jnp.arange(span + 1)[:, None, None])
        self.toeplitz = weights[jnp.maximum(distance, 0)].reshape(self.radix, BLOCK, span, *weights.shape[1:])
        self.within = levels_over(kernel, ceil_div(blocks, self.radix), span, span, 1)
        self.room = span * math.prod(level.radix for level in self.within)
        self.drop_weights = jnp.moveaxis(self.kernel.older_half(jnp.arange(1, self.room + 1)[:, None, None]), 0, -1)
        # Lanes of one plan differ in steps by less than a factor of 2.
        self.folds = self.timing.steps >= _FOLD_FROM * (1 if self.timing.equal_steps else 2)
        periods = 1 if self.restarts else self.timing.periods
        self.across = levels_over(kernel, periods, self.timing.steps, self.loops.period_length, 1 if self.folds else 2)

    def _ones(self) -> Array | None:
        return jnp.ones_like(self.kernel.scale) if self.rescaled else None

    def _nest(
        self, levels: list[Level], leaf: Leaf, count: Any, first: Any, state: Any, far: Array | None, top: bool
    ) -> tuple[Any, tuple[Any, Any]]:
        """Run the leaves from `first` under these levels. The top of the run has no use for its inputs."""
        if not levels:
            return leaf(first, state, far)  # type: ignore[arg-type]
        *lower, level = levels
        shape = self.kernel.scale.shape

        def piece(index: Array, state: Any, memory: Any) -> tuple[Any, Any]:
            kept, inputs, scales, total = memory
            near = level.from_siblings(kept, scales, index, self.timing.fixed_length)
            if far is not None:
                near += read_at(far, index * level.length, level.room) * (1.0 if total is None else total[..., None])
            state, (new, factor) = self._nest(lower, leaf, count, first + index * level.leaves, state, near, False)
            if factor is not None:  # kept pieces are scaled when they are used
                scales, total = (scales * factor[None]).at[index].set(1.0), total * factor
                inputs = None if top else inputs * factor[None, ..., None]
            kept = level.keep(kept, index, new)
            return state, (kept, None if top else write_at(inputs, new, index * level.length), scales, total)

        memory = (
            level.nothing_kept(),
            None if top else jnp.zeros((level.channels, *shape, level.radix * level.room)),
            jnp.ones((level.radix, *shape)) if self.rescaled else None,
            self._ones(),
        )
        pieces = jnp.minimum(ceil_div(count - first, level.leaves), level.radix)
        state, (_, inputs, _, total) = self.loops.repeat(pieces, level.radix, piece, state, memory)
        return state, (inputs, total)

    def over_periods(self, period: Body, state: Any) -> Any:
        if self.across:
            return self._nest(self.across, period, self.loops.periods, 0, state, None, True)[0]
        return self._each_period_alone(period, state, lambda: None)

    def over_blocks(
        self, block: BlockStep, period: Array, state: Any, memory: Any, rate_drop: Array
    ) -> tuple[Any, Any]:
        rate_drop = (rate_drop * self.kernel.scale)[..., None]
        far = rate_drop * self.drop_weights
        if memory is not None:
            far += jnp.pad(memory, ((0, 0), (0, 0), (0, self.room - self.timing.steps)))
        if self.at_opening:
            state = self.at_opening(state, period, jnp.moveaxis(far[..., :BLOCK], -1, 0))

        def leaf(index: Array, state: Any, far: Array) -> tuple[Any, tuple[Array, Array | None]]:
            return self._toeplitz_level(block, index * self.radix, state, far)

        count = ceil_div(self.loops.blocks, self.radix)
        state, (inputs, factor) = self._nest(self.within, leaf, count, 0, state, far, not self.across)
        if not self.across:
            return state, None
        inputs = inputs[..., : self.timing.steps]
        rate_drop = (rate_drop if factor is None else rate_drop * factor[..., None])[None]
        if self.folds:
            return state, (inputs.at[..., :_FOLD_NODES].add(rate_drop * _fold()[None, None, None]), factor)
        return state, (jnp.concatenate([inputs, jnp.zeros_like(inputs).at[..., :1].set(rate_drop)]), factor)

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
        state, (inputs, total) = self.loops.some_blocks(
            jnp.minimum(self.loops.blocks - first, self.radix), self.radix, piece, state, memory
        )
        return state, (jnp.moveaxis(inputs, 0, -1)[None], total)
