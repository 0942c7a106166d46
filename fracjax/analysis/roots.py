"""Newton's method for f(u) = 0, from many starts at once."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax.rules import Rule
from fracjax.solver.linear import linearise, solve_linear

_ITERATIONS = 100


def find_roots(
    rhs: Rule, starts: np.ndarray, scale: np.ndarray, params: Mapping[str, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """The roots (n, d) reached from `starts` (n, d), NaN where there is none, and their Jacobians (n, d, d).

    `scale` is each variable's typical size, and each parameter is a number or (n,).
    """
    count = len(starts)
    lanes = np.minimum(np.arange(max(128, 1 << (count - 1).bit_length())), count - 1)  # few shapes, so few compiles
    values = {name: np.broadcast_to(value, count)[lanes].astype(float) for name, value in params.items()}
    with jax.enable_x64(True):
        roots, jacobians = _newton(rhs, starts[lanes].T, np.broadcast_to(scale, starts.shape)[lanes].T, values)
        return np.asarray(roots).T[:count], np.moveaxis(np.asarray(jacobians), -1, 0)[:count]


@partial(jax.jit, static_argnums=0)
def _newton(rhs: Rule, u: Array, scale: Array, params: dict[str, Array]) -> tuple[Array, Array]:
    def field(u: Array) -> Array:
        return rhs(jnp.zeros(u.shape[1]), u, params)

    def size(u: Array) -> Array:
        return jnp.abs(u) + 1e-3 * scale

    def iterate(carry: tuple[int, Array, Array]) -> tuple[int, Array, Array]:
        count, u, moving = carry
        value, jacobian = linearise(field, u)
        change = solve_linear(jacobian, value)
        # Where the Jacobian is singular, take the least-squares step.
        normal = jnp.sum(jacobian[:, :, None] * jacobian[:, None], axis=0)
        normal += jnp.eye(len(u))[..., None] * (1e-12 * jnp.max(normal, axis=(0, 1), keepdims=True) + 1e-300)
        fallback = solve_linear(normal, jnp.sum(jacobian * value[:, None], axis=0))
        change = jnp.where(jnp.isfinite(change).all(axis=0, keepdims=True), change, fallback)
        return (
            count + 1,
            jnp.where(moving[None], u - change, u),
            moving & jnp.any(jnp.abs(change) > 1e-14 * size(u), axis=0),
        )

    u = lax.while_loop(
        lambda carry: (carry[0] < _ITERATIONS) & carry[2].any(), iterate, (0, u, jnp.ones(u.shape[1], bool))
    )[1]
    u = jnp.where(jnp.abs(u) < 1e-14 * scale, 0.0, u)  # a root on a face of the orthant lies exactly on it
    value, jacobian = linearise(field, u)
    # A root's residual is rounding, next to what a small move gives. The second term serves a double root.
    nearby = jnp.sum(jnp.abs(jacobian) * size(u)[None], axis=1) + 1e3 * jnp.abs(field(u + 1e-3 * size(u)))
    found = jnp.all(jnp.abs(value) <= 1e-11 * nearby, axis=0) & jnp.isfinite(nearby).all(axis=0)
    return jnp.where(found[None], u, jnp.nan), jacobian
