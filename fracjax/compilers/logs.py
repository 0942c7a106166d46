"""Blocks that only write a log. They are checked and observed after each fixed count of them.

This suits XLA on a GPU. There each array operation is a launch, and the host waits for the test of every branch and of
every loop whose count is not fixed. So the loop over blocks only steps and writes a log.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

LONGEST = 128  # blocks in one log


def logged(turn: Callable[[Array, Any], tuple[Any, Any]], count: int, carry: Any, width: int) -> tuple[Any, Any]:
    """Apply turn(index, carry) -> carry, entry. Returns the carry and the stacked entries, with `width` lanes.

    An entry is written as one array, since each write is a launch.
    """
    layout: list[Any] = []

    def packed(carry: Any, _: None) -> tuple[Any, Array]:
        index, carry = carry
        carry, entry = turn(index, carry)
        leaves, structure = jax.tree.flatten(entry)
        leaves = [jnp.broadcast_to(leaf, (*jnp.shape(leaf)[:-1], width)) for leaf in leaves]
        layout[:] = structure, [(leaf.shape, leaf.dtype) for leaf in leaves]
        rows = [leaf.astype(float).reshape(math.prod(leaf.shape[:-1]), width) for leaf in leaves]
        return (index + 1, carry), jnp.concatenate(rows)

    (_, carry), log = lax.scan(packed, (jnp.zeros((), int), carry), length=count)
    structure, kinds = layout
    pieces = jnp.split(log, np.cumsum([math.prod(shape[:-1]) for shape, _ in kinds])[:-1], axis=1)
    leaves = [piece.reshape(count, *shape).astype(dtype) for piece, (shape, dtype) in zip(pieces, kinds, strict=True)]
    return carry, jax.tree.unflatten(structure, leaves)


def log_length(blocks: int) -> int:
    """A divisor of `blocks` if there is a long one. Blocks that are left over need the code a second time."""
    divisors = (length for length in range(LONGEST, LONGEST // 4, -1) if blocks % length == 0)
    return next(divisors, min(blocks, LONGEST))
