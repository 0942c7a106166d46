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


def padded_lanes(count: int) -> np.ndarray:
    """0 ... count - 1, with the last repeated up to a power of two: few shapes, so few compiles."""
    return np.minimum(np.arange(max(128, 1 << (count - 1).bit_length())), count - 1)


def find_roots(
    rhs: Rule, starts: np.ndarray, scale: np.ndarray, params: Mapping[str, Any]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The roots (n, d) reached from `starts` (n, d), NaN where there is none; their Jacobians; and which are multiple.

    `scale` is each variable's typical size, and each parameter is a number or (n,).
    """
    count, lanes = len(starts), padded_lanes(len(starts))
    values = {name: np.broadcast_to(value, count)[lanes].astype(float) for name, value in params.items()}
    with jax.enable_x64(True):
        found = _newton(rhs, starts[lanes].T, np.broadcast_to(scale, starts.shape)[lanes].T, values)
        roots, jacobians, beside = (np.moveaxis(np.array(each), -1, 0)[:count] for each in found)
    # At a multiple root, det J is far smaller than it is a short way off.
    with np.errstate(all="ignore"):
        sizes = [np.linalg.slogdet(np.nan_to_num(each))[1] for each in (jacobians, beside)]
    return roots, jacobians, sizes[0] < sizes[1] + np.log(1e-3)


@partial(jax.jit, static_argnums=0)
def _newton(rhs: Rule, u: Array, scale: Array, params: dict[str, Array]) -> tuple[Array, Array, Array]:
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
    value_beside, jacobian_beside = linearise(field, u + 1e-3 * size(u))
    nearby = jnp.sum(jnp.abs(jacobian) * size(u)[None], axis=1) + 1e3 * jnp.abs(value_beside)
    found = jnp.all(jnp.abs(value) <= 1e-11 * nearby, axis=0) & jnp.isfinite(nearby).all(axis=0)
    found &= jnp.any(nearby > 1e-250, axis=0)  # where f only underflows, there is no root
    return jnp.where(found[None], u, jnp.nan), jacobian, jacobian_beside
