"""Operations on lanes: the points that are solved side by side, on the last axis of every array.

Lanes meet only in `in_any_lane` and `most_in_any_lane`, which the fused compiler finds in a trace by their names. Loops
and branches must be steered by these, so that all the lanes of a vector take one path and no mask is needed.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

BLOCK = 8  # steps that are written out together, between two updates of the history


@jax.jit
def in_any_lane(flags: Array) -> Array:
    """(lanes,) -> whether any is true."""
    return jnp.any(flags)


@jax.jit
def most_in_any_lane(counts: Array) -> Array:
    """(lanes,) whole numbers -> the largest."""
    return jnp.max(counts)


MEETINGS = ("in_any_lane", "most_in_any_lane")


def where(lanes: Array, new: Any, old: Any) -> Any:
    """jnp.where on two trees of arrays."""
    return jax.tree.map(lambda one, other: jnp.where(lanes, one, other), new, old)


def pick(values: Sequence[Array], index: Array) -> Array:
    """values[index], lane by lane. Unlike a gather, this needs no stacked copy and fuses with its neighbours."""
    picked = values[0]
    for i, value in enumerate(values[1:], start=1):
        picked = jnp.where(index >= i, value, picked)
    return picked


def ceil_div(numerator: Any, denominator: Any) -> Any:
    return -(-numerator // denominator)


def power_of_two_above(counts: Any) -> Any:
    """The least that is no smaller, for a number or for each in an array."""
    return np.exp2(np.ceil(np.log2(counts))).astype(np.int64)


def if_any_lane(needed: Array, change: Callable[[Any], Any], value: Any) -> Any:
    """change(value), which is skipped unless some lane needs it. Large arrays are changed in place."""
    return lax.cond(in_any_lane(needed), change, lambda same: same, value)


def stacked(trees: Sequence[Any]) -> Any:
    """One tree, whose arrays have one more axis in front."""
    return jax.tree.map(lambda *each: jnp.stack(each), *trees)
