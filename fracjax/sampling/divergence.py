"""The observer of a flow's mean divergence, which its exponents must sum to."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fracjax.compilers.lanes import pick
from fracjax.compilers.loops import BLOCK
from fracjax.models.traced.functions import ModelFunction
from fracjax.sampling.monitors import InWindow
from fracjax.solver.lanes import Lanes
from fracjax.solver.observers import Block

_GOLDEN = (5**0.5 - 1) / 2


class _Sums(NamedTuple):
    weight: Array
    trace: Array
    scatter: Array  # of the weighted changes from block to block, squared
    last_trace: Array


@dataclass(frozen=True)
class Divergence(InWindow):
    """Reports (2, lanes) the mean of tr ∂f/∂u over the window, and a bound on its standard error.

    The least-squares slope of ∫ g is the mean of g with the weight s (1 - s), where s runs from 0 to 1. So that weight
    is used here. Each block gives one node, whose place in it follows no rhythm that an orbit could share.
    """

    rhs: ModelFunction

    def start(self, lanes: Lanes) -> _Sums:
        zero = jnp.zeros_like(lanes.step)
        return _Sums(zero, zero, zero, zero + jnp.nan)

    def update(self, seen: _Sums, block: Block, lanes: Lanes) -> _Sums:
        turns = block.node / BLOCK * _GOLDEN
        place = jnp.floor(BLOCK * (turns - jnp.floor(turns)))
        node, u = block.node + place, pick(block.states[:BLOCK], place)

        def along(direction: Array) -> Array:
            def rate(u: Array) -> Array:
                return self.rhs(node * lanes.step, u, lanes.params, finite_slopes=True)

            return (jax.jvp(rate, (u,), (direction + jnp.zeros_like(u),))[1] * direction).sum(axis=0)

        trace = jax.vmap(along)(jnp.eye(len(u))[..., None]).sum(axis=0)
        s = (node - lanes.window) / (lanes.last - lanes.window)
        weight, change = s * (1 - s), jnp.where(jnp.isnan(seen.last_trace), 0.0, trace - seen.last_trace)
        sums = _Sums(seen.weight + weight, seen.trace + weight * trace, seen.scatter + (weight * change) ** 2, trace)
        return jax.tree.map(lambda new, old: jnp.where((weight > 0) & (block.valid > 0), new, old), sums, seen)

    def finish(self, seen: _Sums) -> Array:
        return jnp.stack([seen.trace, jnp.sqrt(seen.scatter / 2)]) / seen.weight
