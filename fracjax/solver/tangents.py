"""The tangent that gives the Lyapunov exponent. It takes the rows after the state's, and is solved with them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_BIAS, _FRACTION_BITS = 1023, 52  # of a float64
_MOST_DOUBLINGS = 900  # in one rescaling, so that the factor itself is finite
_OVERDUE_DOUBLINGS = 200  # rescale now, whatever the interval, rather than wait for an overflow


class Scale(NamedTuple):
    """The tangent is kept near 1 by powers of two, which round nothing."""

    doublings: Array  # (lanes,) the true tangent is the stored one * 2**doublings
    shrink: Array  # (rows, lanes) the factor that the next block ends with; 1 on the state's rows


@dataclass(frozen=True)
class Tangent:
    interval: int  # blocks between rescalings; with 0 it is rescaled only when that is overdue

    def extend(self, function: Callable[..., Array]) -> Callable[..., Array]:
        """The same map on trees of rows (state, tangent), with the tangent carried by the Jacobian."""

        def extended(*arguments: Any) -> Array:
            return jnp.concatenate(jax.jvp(function, *self.split(arguments)))

        return extended

    def split(self, tree: Any) -> tuple[Any, Any]:
        """The state's rows of each array, and the tangent's."""
        leaves, structure = jax.tree.flatten(tree)
        state, tangent = zip(*(jnp.split(rows, 2) for rows in leaves), strict=True)
        return jax.tree.unflatten(structure, state), jax.tree.unflatten(structure, tangent)

    def moved(self, change: Array, shift: Array) -> Array:
        """What the tangent gains where an event comes `shift` steps late, and the rows `change` by this in a step."""
        state, _ = jnp.split(change, 2)
        return jnp.concatenate([jnp.zeros_like(state), state * shift])

    def start(self, initial: Array) -> tuple[Array, Scale]:
        """The first rows. The direction has no symmetry, so that it has a part along the most unstable one."""
        direction = np.cos(np.arange(1.0, len(initial) + 1))[:, None]
        rows = jnp.concatenate([initial, jnp.broadcast_to(direction, initial.shape)])
        return rows, Scale(jnp.zeros(rows.shape[1]), jnp.ones_like(rows))

    def rescale(self, values: Any, scale: Scale) -> Any:
        """Shrink every array of rows in `values`. The history does the same to its memory."""
        return jax.tree.map(lambda rows: scale.shrink * rows, values)

    def next_scale(self, rows: Array, scale: Scale, block: Any) -> Scale:
        """From rows that have just been rescaled.

        Each factor is chosen a block ahead. XLA would otherwise compute it again for every entry of the memory.
        """
        state, tangent = jnp.split(rows, 2)
        size = largest_entry(tangent)
        exponent = jnp.clip(_exponent(size), -_MOST_DOUBLINGS, _MOST_DOUBLINGS)
        due = jnp.abs(exponent) > _OVERDUE_DOUBLINGS
        if self.interval:
            due |= block % self.interval == 0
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
