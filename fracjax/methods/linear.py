"""Small linear systems, one for each lane. A library call for each lane would cost more than the arithmetic."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_UNROLLED_PIVOTS = 8


def linearise(function: Callable[[Array], Array], u: Array) -> tuple[Array, Array]:
    """The value (d, lanes) and Jacobian (d, d, lanes) of a function that keeps its lanes apart."""
    directions = jnp.broadcast_to(np.eye(len(u))[:, :, None], (len(u), *u.shape))
    return jax.vmap(lambda direction: jax.jvp(function, (u,), (direction,)), out_axes=(None, 1))(directions)


def solve_linear(matrix: Array, right: Array) -> Array:
    """Gauss-Jordan elimination with partial pivoting: (d, d, lanes), (d, lanes) -> (d, lanes)."""
    size = len(right)
    row = np.arange(float(size))[:, None, None]

    def eliminate(k: Any, table: Array) -> Array:
        def column(of: Array) -> Array:
            return lax.dynamic_index_in_dim(of, k, 1, allow_negative_indices=False)

        candidates = jnp.where(row >= k, jnp.abs(column(table)), -1.0)
        chosen = row == jnp.min(jnp.where(candidates == jnp.max(candidates, axis=0), row, size), axis=0)
        pivot = jnp.sum(jnp.where(chosen, table, 0.0), axis=0, keepdims=True)
        pivot = pivot / column(pivot)
        table = jnp.where(chosen, lax.dynamic_index_in_dim(table, k, 0, allow_negative_indices=False), table)
        return jnp.where(row == k, pivot, table - column(table) * pivot)

    table = jnp.concatenate([matrix, right[:, None]], axis=1)
    if size > _UNROLLED_PIVOTS:
        return lax.fori_loop(0, size, eliminate, table)[:, size]
    for k in range(size):
        table = eliminate(k, table)
    return table[:, size]
