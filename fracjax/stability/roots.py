"""Newton's method for f(u) = 0, from many starts at once."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax.compilers.engines import OnHost
from fracjax.compilers.lanes import in_any_lane
from fracjax.methods.linear import linearise, solve_linear
from fracjax.models.traced.functions import ModelFunction

_ITERATIONS = 100


class Pin(NamedTuple):
    """Picks one root out of a continuum, for each of n starts. f becomes f - pull (u - anchor).

    With delays, what is on its way counts too: u gains Σ transit f(anchor, with u as that delayed state) - at_start.
    """

    anchor: np.ndarray  # (n, d)
    pull: np.ndarray  # (n, d, d)
    held: np.ndarray  # (n, d) variables that stay at the anchor, whatever their equations say
    transit: np.ndarray | None = None  # (n, delays, d)
    at_start: np.ndarray | None = None  # (n, d)


class _Starts(NamedTuple):
    """With the lanes last."""

    u: Any
    scale: Any
    params: dict[str, Any]
    pin: Pin
    moving: Any  # false where only the Jacobian is wanted


class Roots(NamedTuple):
    """Newton's method on one right-hand side. States are (n, d), and each parameter is a number or (n,)."""

    rhs: ModelFunction
    on_host: OnHost
    flow: ModelFunction | None = None  # of the delayed states too, for a Pin with a transit

    def find(
        self, starts: np.ndarray, scale: np.ndarray, params: Mapping[str, Any], pin: Pin | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The roots, NaN where there is none; their Jacobians; and which are multiple. `scale` holds typical sizes."""
        roots, jacobians, beside = self._run(starts, scale, params, pin, moving=True)
        # At a multiple root, det J is far smaller than it is a short way off.
        with np.errstate(all="ignore"):
            sizes = [np.linalg.slogdet(np.nan_to_num(each))[1] for each in (jacobians, beside)]
        return roots, jacobians, sizes[0] < sizes[1] + np.log(1e-3)

    def jacobians(self, states: np.ndarray, params: Mapping[str, Any], pin: Pin | None = None) -> np.ndarray:
        """From the same code as `find`, since another piece would take longer to compile than this does to run."""
        return self._run(states, np.zeros(1), params, pin, moving=False)[1]

    def _run(
        self, u: np.ndarray, scale: np.ndarray, params: Mapping[str, Any], pin: Pin | None, moving: bool
    ) -> list[np.ndarray]:
        count, size = u.shape
        pin = pin or Pin(u, np.zeros((count, size, size)), np.zeros(u.shape, bool))
        values = {name: np.broadcast_to(value, count).astype(float) for name, value in params.items()}
        starts = _Starts(u, np.broadcast_to(scale, u.shape), values, pin, np.full(count, moving))
        found = self.on_host(
            _newton, (self.rhs, self.flow), jax.tree.map(lambda each: np.moveaxis(each, 0, -1), starts)
        )
        return [np.moveaxis(each, -1, 0) for each in found]


def _least_squares_step(jacobian: Array, value: Array) -> Array:
    normal = jnp.einsum("kil,kjl->ijl", jacobian, jacobian)
    normal += np.eye(len(value))[..., None] * (1e-12 * jnp.max(normal, axis=(0, 1), keepdims=True) + 1e-300)
    return solve_linear(normal, jnp.sum(jacobian * value[:, None], axis=0))


def pinned(rhs: ModelFunction, flow: ModelFunction | None, pin: Pin, params: Any, u: Array) -> tuple[Array, Array]:
    """f with the pull taken off, and that pull. The lanes come last."""
    t, excess = jnp.zeros(u.shape[1]), u - pin.anchor
    if flow is not None and pin.transit is not None and pin.at_start is not None:
        for k, lag in enumerate(pin.transit):
            inputs = [u if slot == k + 1 else pin.anchor for slot in range(len(pin.transit) + 1)]
            excess += lag * flow(t, jnp.concatenate(inputs), params)
        excess -= pin.at_start
    pull = jnp.sum(pin.pull * excess[None], axis=1)
    return jnp.where(pin.held, pin.anchor - u, rhs(t, jnp.where(pin.held, pin.anchor, u), params) - pull), pull


def _newton(rhs: ModelFunction, flow: ModelFunction | None, starts: _Starts) -> tuple[Array, Array, Array]:
    u, scale, params, pin, moving = starts

    def field(u: Array) -> Array:
        return pinned(rhs, flow, pin, params, u)[0]

    @jax.jit  # so that it is traced once
    def linearised(u: Array) -> tuple[Array, Array]:
        return linearise(field, u)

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

    u = lax.while_loop(lambda carry: (carry[0] < _ITERATIONS) & in_any_lane(carry[2]), iterate, (0, u, moving))[1]
    u = jnp.where(jnp.abs(u) < 1e-14 * scale, 0.0, u)  # a root on a face of the orthant lies exactly on it
    value, jacobian = linearised(u)
    # A root's residual is rounding, next to what a small move gives. The second term serves a double root.
    value_beside, jacobian_beside = linearised(u + 1e-3 * size(u))
    nearby = jnp.sum(jnp.abs(jacobian) * size(u)[None], axis=1) + 1e3 * jnp.abs(value_beside)
    found = jnp.all(jnp.abs(value) <= 1e-11 * nearby, axis=0) & jnp.isfinite(nearby).all(axis=0)
    pull = pinned(rhs, flow, pin, params, u)[1]
    found &= jnp.all(jnp.abs(pull) <= 1e-9 * nearby, axis=0)  # else the pull only balances a steady flow
    found &= jnp.any(nearby > 1e-250, axis=0)  # where f only underflows, there is no root
    return jnp.where(found[None], u, jnp.nan), jacobian, jacobian_beside
