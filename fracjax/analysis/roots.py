"""Newton's method for f(u) = 0, from many starts at once."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax.engines import Helper
from fracjax.fused.lanes import in_any_lane
from fracjax.rules import Rule
from fracjax.solver.linear import linearise, solve_linear

_ITERATIONS = 100


class _Starts(NamedTuple):
    u: Any  # (d, lanes)
    scale: Any
    params: dict[str, Any]


def find_roots(
    rhs: Rule, starts: np.ndarray, scale: np.ndarray, params: Mapping[str, Any], helper: Helper
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The roots (n, d) reached from `starts` (n, d), NaN where there is none; their Jacobians; and which are multiple.

    `scale` is each variable's typical size, and each parameter is a number or (n,).
    """
    values = {name: np.broadcast_to(value, len(starts)).astype(float) for name, value in params.items()}
    found = helper(_newton, (rhs,), _Starts(starts.T, np.broadcast_to(scale, starts.shape).T, values))
    roots, jacobians, beside = (np.moveaxis(each, -1, 0) for each in found)
    # At a multiple root, det J is far smaller than it is a short way off.
    with np.errstate(all="ignore"):
        sizes = [np.linalg.slogdet(np.nan_to_num(each))[1] for each in (jacobians, beside)]
    return roots, jacobians, sizes[0] < sizes[1] + np.log(1e-3)


def _least_squares_step(jacobian: Array, value: Array) -> Array:
    normal = jnp.einsum("kil,kjl->ijl", jacobian, jacobian)
    normal += np.eye(len(value))[..., None] * (1e-12 * jnp.max(normal, axis=(0, 1), keepdims=True) + 1e-300)
    return solve_linear(normal, jnp.sum(jacobian * value[:, None], axis=0))


def _newton(rhs: Rule, starts: _Starts) -> tuple[Array, Array, Array]:
    u, scale, params = starts

    @jax.jit  # so that it is traced once
    def linearised(u: Array) -> tuple[Array, Array]:
        return linearise(lambda v: rhs(jnp.zeros(u.shape[1]), v, params), u)

    def size(u: Array) -> Array:
        return jnp.abs(u) + 1e-3 * scale

    def iterate(carry: tuple[int, Array, Array]) -> tuple[int, Array, Array]:
        count, u, moving = carry
        value, jacobian = linearised(u)
        change = solve_linear(jacobian, value)
        singular = ~jnp.isfinite(change).all(axis=0)
        change = lax.cond(
            in_any_lane(singular & moving),
            lambda: jnp.where(singular[None], _least_squares_step(jacobian, value), change),
            lambda: change,
        )
        return (
            count + 1,
            jnp.where(moving[None], u - change, u),
            moving & jnp.any(jnp.abs(change) > 1e-14 * size(u), axis=0),
        )

    u = lax.while_loop(
        lambda carry: (carry[0] < _ITERATIONS) & in_any_lane(carry[2]), iterate, (0, u, jnp.ones(u.shape[1], bool))
    )[1]
    u = jnp.where(jnp.abs(u) < 1e-14 * scale, 0.0, u)  # a root on a face of the orthant lies exactly on it
    value, jacobian = linearised(u)
    # A root's residual is rounding, next to what a small move gives. The second term serves a double root.
    value_beside, jacobian_beside = linearised(u + 1e-3 * size(u))
    nearby = jnp.sum(jnp.abs(jacobian) * size(u)[None], axis=1) + 1e3 * jnp.abs(value_beside)
    found = jnp.all(jnp.abs(value) <= 1e-11 * nearby, axis=0) & jnp.isfinite(nearby).all(axis=0)
    found &= jnp.any(nearby > 1e-250, axis=0)  # where f only underflows, there is no root
    return jnp.where(found[None], u, jnp.nan), jacobian, jacobian_beside
