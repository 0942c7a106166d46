"""The tangent that gives the Lyapunov exponent. It takes the rows after the state's, and is solved with them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax.solver.schemes import Field

_BIAS, _FRACTION_BITS = 1023, 52  # of a float64
_MOST_DOUBLINGS = 900  # in one rescaling, so that the factor itself is finite
_OVERDUE_DOUBLINGS = 200  # rescale now, whatever the interval, rather than wait for an overflow


class Scale(NamedTuple):
    """The tangent is kept near 1 by powers of two, which round nothing."""

    doublings: Array  # (lanes,) the true tangent is the stored one * 2**doublings
    shrink: Array  # (rows, lanes) the factor that the next block ends with; 1 on the state's rows


@dataclass(frozen=True)
class Tangent:
    interval: int  # blocks between rescalings

    def extend(self, field: Field) -> Field:
        """The same map on rows (state, tangent), with the tangent carried by the Jacobian."""

        def extended(t: Array, rows: Array) -> Array:
            u, tangent = jnp.split(rows, 2)
            return jnp.concatenate(jax.jvp(lambda v: field(t, v), (u,), (tangent,)))

        return extended

    def start(self, initial: Array) -> tuple[Array, Scale]:
        """The first rows. The direction has no symmetry, so that it has a part along the most unstable one."""
        direction = np.cos(np.arange(1.0, len(initial) + 1))[:, None]
        rows = jnp.concatenate([initial, jnp.broadcast_to(direction, initial.shape)])
        return rows, Scale(jnp.zeros(rows.shape[1]), jnp.ones_like(rows))

    def rescale(self, values: Any, scale: Scale) -> Any:
        """Shrink every array of rows in `values`. The history does the same to its memory."""
        return jax.tree.map(lambda rows: scale.shrink * rows, values)

    def next_scale(self, rows: Array, scale: Scale, block: Array) -> Scale:
        """From rows that have just been rescaled.

        Each factor is chosen a block ahead. XLA would otherwise compute it again for every entry of the memory.
        """
        state, tangent = jnp.split(rows, 2)
        size = largest_entry(tangent)
        exponent = jnp.clip(_exponent(size), -_MOST_DOUBLINGS, _MOST_DOUBLINGS)
        due = (block % self.interval == 0) | (jnp.abs(exponent) > _OVERDUE_DOUBLINGS)
        exponent = jnp.where(due & (size > 0), exponent, 0)
        factor = lax.bitcast_convert_type((_BIAS - exponent) << _FRACTION_BITS, jnp.float64)
        shrink = jnp.concatenate([jnp.ones_like(state), jnp.broadcast_to(factor, tangent.shape)])
        return Scale(scale.doublings - _exponent(scale.shrink[-1]), shrink)


def largest_entry(tangent: Array) -> Array:
    """(d, lanes) -> (lanes,) the norm that growth is measured in. XLA fuses a chain of maxima, but not a reduction."""
    largest, *others = jnp.unstack(jnp.abs(tangent))
    for other in others:
        largest = jnp.maximum(largest, other)
    return largest


def _exponent(positive: Array) -> Array:
    """floor(log2), read from the bits."""
    return (lax.bitcast_convert_type(positive, jnp.int64) >> _FRACTION_BITS) - _BIAS
