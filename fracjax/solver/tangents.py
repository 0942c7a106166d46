"""The tangents that give Lyapunov exponents. They take the rows after the state's, and are solved with them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_BIAS, _FRACTION_BITS = 1023, 52  # of a float64
_MOST_DOUBLINGS = 900  # in one rescaling, so that the factor itself is finite
_OVERDUE_DOUBLINGS = 200  # rescale now, whatever the interval, rather than wait for an overflow
_ASKEW = 1e-3  # orthonormalise when no more than this share of a tangent is its own
_COLLAPSED = 1e-13  # and this share is only rounding
_UNROLLED_TANGENTS = 4


class Scale(NamedTuple):
    """How the stored tangents differ from the true ones."""

    doublings: Array  # (count, lanes) the true length is the stored one * 2**doublings
    pending: Array  # the rescaling that comes next: a factor (lanes,), or a triangular matrix (count, count, lanes)
    due: Array  # (lanes,) where that changes anything


@dataclass(frozen=True)
class Tangent:
    """A single tangent. It is kept near 1 by powers of two, which round nothing."""

    interval: int  # blocks between rescalings; with 0 it is rescaled only when that is overdue
    count: int = 1

    def extend(self, function: Callable[..., Array]) -> Callable[..., Array]:
        """The same map on trees of rows, with the tangents carried by the Jacobian."""
        return lambda *arguments: self.join(*self.push(function, *self.split(arguments)))

    def push(self, function: Callable[..., Array], states: tuple[Any, ...], tangents: Any) -> tuple[Array, Array]:
        """A function's value, and its change along each tangent."""
        if self.count > 1:
            return jax.vmap(partial(jax.jvp, function, states), out_axes=(None, 0))(tangents)
        value, change = jax.jvp(function, states, jax.tree.map(lambda each: each[0], tangents))
        return value, change[None]

    def split(self, tree: Any) -> tuple[Any, Any]:
        """Of each array of rows: the state (d, lanes), and the tangents (count, d, lanes)."""
        parts = jax.tree.map(lambda rows: rows.reshape(1 + self.count, -1, rows.shape[-1]), tree)
        return jax.tree.map(lambda each: each[0], parts), jax.tree.map(lambda each: each[1:], parts)

    def join(self, state: Array, tangents: Array) -> Array:
        return jnp.concatenate([state, tangents.reshape(-1, state.shape[-1])])

    def spliced(self, states_from: Array, tangents_from: Array) -> Array:
        """Rows made from two others."""
        return self.join(self.split(states_from)[0], self.split(tangents_from)[1])

    def moved(self, change: Array, shift: Array) -> Array:
        """What the tangents gain if an event is `shift` (count, lanes) steps late, and a step gives this `change`."""
        state, _ = self.split(change)
        return self.join(jnp.zeros_like(state), state * shift[:, None])

    def directions(self, size: int) -> np.ndarray:
        """(count, d). They have no symmetry, so that they have parts along the most unstable ones."""
        return np.cos(np.arange(1.0, size + 1))[None]

    def start(self, initial: Array) -> tuple[Array, Scale]:
        tangents = jnp.broadcast_to(self.directions(len(initial))[..., None], (self.count, *initial.shape))
        zeros = jnp.zeros((self.count, initial.shape[1]))
        return self.join(initial, tangents), Scale(zeros, self._unchanged(zeros[0]), zeros[0] > 0)

    def _unchanged(self, zero: Array) -> Array:
        return zero + 1

    def measured(self, tangents: Array, scale: Scale) -> tuple[Array, Scale]:
        """The lengths (count, lanes) that growth is measured in. XLA fuses a chain of maxima, but not a reduction."""
        largest, *others = jnp.unstack(jnp.abs(tangents[0]))
        for other in others:
            largest = jnp.maximum(largest, other)
        return largest[None], scale

    def mix(self, scale: Scale, tangents: Array) -> Array:
        """The pending rescaling of (count, n, lanes)."""
        return scale.pending * tangents

    def rescale(self, scale: Scale, rows: Array) -> Array:
        """The same of rows. It must be applied to all that the run remembers."""
        state, tangents = self.split(rows)
        return self.join(state, self.mix(scale, tangents))

    def next_scale(self, rows: Array, scale: Scale, block: Any) -> Scale:
        """From rows that have just been rescaled.

        Each factor is chosen a block ahead. XLA would otherwise compute it again for every entry of the memory.
        """
        size = self.measured(self.split(rows)[1], scale)[0][0]
        exponent = jnp.clip(_exponent(size), -_MOST_DOUBLINGS, _MOST_DOUBLINGS)
        due = jnp.abs(exponent) > _OVERDUE_DOUBLINGS
        if self.interval:
            due |= block % self.interval == 0
        due &= size > 0
        factor = lax.bitcast_convert_type((_BIAS - jnp.where(due, exponent, 0)) << _FRACTION_BITS, jnp.float64)
        return Scale(scale.doublings - _exponent(scale.pending), factor, due)


@dataclass(frozen=True)
class Basis(Tangent):
    """A tangent along each variable, never rescaled: together they are the Jacobian of the run."""

    def directions(self, size: int) -> np.ndarray:
        return np.eye(size)

    def start(self, initial: Array) -> tuple[Array, Any]:
        return super().start(initial)[0], None


@dataclass(frozen=True)
class Frame(Tangent):
    """Several tangents. Each one's length is that of its part across those before it, by Gram and Schmidt.

    They are measured in every block, and orthonormalised only when they lean together. So when that happens changes
    nothing but the rounding.
    """

    def directions(self, size: int) -> np.ndarray:
        wide = max(size, self.count)
        return np.linalg.qr(np.random.default_rng(0).normal(size=(wide, wide)))[0][: self.count, :size]

    def _unchanged(self, zero: Array) -> Array:
        return zero + np.eye(self.count)[..., None]

    def measured(self, tangents: Array, scale: Scale) -> tuple[Array, Scale]:
        size, row = tangents.shape[1], np.arange(self.count)[:, None, None]
        unchanged = self._unchanged(scale.doublings[0] * 0)

        def sweep_out(number: Any, table: Array) -> Array:
            """Each row holds a vector, and the mix of the tangents that it is."""
            pivot = lax.dynamic_index_in_dim(table, number, 0, allow_negative_indices=False)
            products = (table[:, :size] * pivot[:, :size]).sum(axis=1, keepdims=True)
            square = lax.dynamic_index_in_dim(products, number, 0, allow_negative_indices=False)
            return table - jnp.where((row > number) & (square > 0), products * (1 / square), 0.0) * pivot

        table = jnp.concatenate([tangents, unchanged], axis=1)
        if self.count > _UNROLLED_TANGENTS:
            table = lax.fori_loop(0, self.count - 1, sweep_out, table)
        else:
            for number in range(self.count - 1):
                table = sweep_out(number, table)
        own, whole = ((each**2).sum(axis=1) for each in (table[:, :size], tangents))
        extreme = (own > 2.0**_OVERDUE_DOUBLINGS) | (own < 2.0**-_OVERDUE_DOUBLINGS)
        due, lengths = ((own > 0) & (extreme | (own < _ASKEW**2 * whole))).any(axis=0), jnp.sqrt(own)
        # A power of two near each length, so that the doublings stay whole.
        halved = (_BIAS - jnp.where(own > 0, _exponent(lengths), 0)) << _FRACTION_BITS
        matrix = table[:, size:] * lax.bitcast_convert_type(halved, jnp.float64)[:, None]
        pending = jnp.where(due, matrix, unchanged)
        return jnp.where(own <= _COLLAPSED**2 * whole, 0.0, lengths), Scale(scale.doublings, pending, due)

    def mix(self, scale: Scale, tangents: Array) -> Array:
        return (scale.pending[:, :, None] * tangents[None]).sum(axis=1)

    def next_scale(self, rows: Array, scale: Scale, block: Any) -> Scale:
        unchanged = self._unchanged(scale.doublings[0] * 0)
        diagonal = jnp.where(unchanged > 0, scale.pending, 0.0).sum(axis=1)
        return Scale(scale.doublings - _exponent(diagonal), unchanged, jnp.zeros_like(scale.due))


def _exponent(positive: Array) -> Array:
    """floor(log2), read from the bits."""
    return (lax.bitcast_convert_type(positive, jnp.int64) >> _FRACTION_BITS) - _BIAS
