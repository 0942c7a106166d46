"""Small linear systems, one for each lane. A library call for each lane would cost more than the arithmetic."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array


def linearise(function: Callable[[Array], Array], u: Array) -> tuple[Array, Array]:
    """The value (d, lanes) and Jacobian (d, d, lanes) of a function that keeps its lanes apart."""
    value, push = jax.linearize(function, u)
    directions = jnp.broadcast_to(jnp.eye(len(u))[:, :, None], (len(u), *u.shape))
    return value, jax.vmap(push, out_axes=1)(directions)


def solve_linear(matrix: Array, right: Array) -> Array:
    """Gauss-Jordan elimination with partial pivoting: (d, d, lanes), (d, lanes) -> (d, lanes)."""
    size = len(right)
    table = jnp.concatenate([matrix, right[:, None]], axis=1)
    row = jnp.arange(size)[:, None, None]
    for k in range(size):
        chosen = row == k + jnp.argmax(jnp.abs(table[k:, k]), axis=0)[None, None]
        pivot = jnp.sum(jnp.where(chosen, table, 0.0), axis=0, keepdims=True)
        pivot = pivot / pivot[:, k : k + 1]
        table = jnp.where(chosen, table[k : k + 1], table)
        table = jnp.where(row == k, pivot, table - table[:, k : k + 1] * pivot)
    return table[:, size]
