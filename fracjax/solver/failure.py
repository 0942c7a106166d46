"""Failure detection. A lane's first failure is one number, the least of its marks: 8 * node + rank."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from fracjax.codes import Status

_RANKED = (Status.NOT_CONVERGED, Status.DIVERGED, Status.LEFT_DOMAIN)
AFTER_JUMP = 4  # added to a mark: the state before the jump, at the same node, still stands
_HUGE = 1e12
_OVERFLOW = 1e300


def mark_block(
    node: Array, valid: Array, states: Sequence[Array], stuck: Sequence[Array | None], initial: Array, nonnegative: bool
) -> Array:
    """The mark of each variable's first failure in a block (d, lanes), or infinity.

    An unstable scheme can stay finite for long, while growth that the step resolves is a valid solution. So a state
    has diverged when it is huge and also ten times what it was at the start of the block.
    """
    high = jnp.minimum(jnp.maximum(_HUGE * jnp.maximum(jnp.abs(initial), 1.0), 10 * jnp.abs(states[0])), _OVERFLOW)
    low = 0.0 if nonnegative else -high
    step, culprit, newton_failed = jnp.full_like(high, jnp.inf), high, jnp.zeros(high.shape, bool)
    for i in range(len(stuck), 0, -1):
        sound = (low <= states[i]) & (states[i] <= high)
        if (unconverged := stuck[i - 1]) is not None:
            sound &= ~unconverged[None]
            newton_failed = jnp.where(sound, newton_failed, unconverged[None])
        step, culprit = jnp.where(sound, step, i), jnp.where(sound, culprit, states[i])
    rank = jnp.where(newton_failed, 0.0, jnp.where(jnp.abs(culprit) <= high, 2.0, 1.0))
    return jnp.where(step <= valid[None], 8 * (node[None] + step) + rank, jnp.inf)


def mark_jump(node: Array, u: Array, nonnegative: bool) -> Array:
    """The same for the state just after a jump, which may be of any finite size."""
    rank = jnp.where(jnp.abs(u) <= _OVERFLOW, jnp.where(nonnegative & (u < 0), 2.0, jnp.inf), 1.0)
    return 8 * node[None] + AFTER_JUMP + rank


def verdict(marks: Array, last: Array) -> tuple[Array, Array, Array]:
    """For each lane: its status, the node at which it failed (or NaN), and its last sound node."""
    first = jnp.min(marks, axis=0)
    failed = first < 8 * last + AFTER_JUMP
    node, rank = jnp.divmod(jnp.where(failed, first, 0.0).astype(int), 8)
    status = jnp.where(failed, jnp.asarray(_RANKED)[rank % AFTER_JUMP], Status.OK).astype(jnp.int8)
    return status, jnp.where(failed, node, jnp.nan), jnp.where(failed, node - (rank < AFTER_JUMP), last)
