"""Failure detection. A lane's first failure is one number, the least of its marks: 8 * node + rank."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from fracjax.codes import Status

_RANKED = (Status.NOT_CONVERGED, Status.DIVERGED, Status.LEFT_DOMAIN)
AFTER_JUMP = 4  # added to a mark: the state before the jump, at the same node, still stands
_HUGE = 1e12
_OVERFLOW = 1e300


def ceiling(initial: Array, start: Array) -> Array:
    """The size at which a state in this block has diverged: huge, and ten times what it was a block ago.

    An unstable scheme can stay finite for long, while growth that the step resolves is a valid solution.
    """
    return jnp.minimum(jnp.maximum(_HUGE * jnp.maximum(jnp.abs(initial), 1.0), 10 * jnp.abs(start)), _OVERFLOW)


def mark(u: Array, limit: Any, nonnegative: bool, stuck: Array | None = None) -> Array:
    """The rank of the failure of each entry of u (d, lanes), or infinity."""
    rank = jnp.where(u < 0, 2.0, jnp.inf) if nonnegative else jnp.inf
    rank = jnp.where(jnp.abs(u) <= limit, rank, 1.0)
    return rank if stuck is None else jnp.where(stuck[None], 0.0, rank)


def mark_jump(u: Array, nonnegative: bool) -> Array:
    """The same for the state just after a jump, which may be of any finite size."""
    return AFTER_JUMP + mark(u, _OVERFLOW, nonnegative)


def verdict(marks: Array, last: Array) -> tuple[Array, Array, Array]:
    """For each lane: its status, the node at which it failed (or NaN), and its last sound node."""
    first = jnp.min(marks, axis=0)
    failed = first < 8 * last + AFTER_JUMP
    node, rank = jnp.divmod(jnp.where(failed, first, 0.0).astype(int), 8)
    status = jnp.where(failed, jnp.asarray(_RANKED)[rank % AFTER_JUMP], Status.OK).astype(jnp.int8)
    return status, jnp.where(failed, node, jnp.nan), jnp.where(failed, node - (rank < AFTER_JUMP), last)
