"""One step of each scheme. The product trapezoid rule leaves u = known + gain * f(t, u) to be solved."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from fracjax.solver.linear import linearise, solve_linear

Field = Callable[[Array, Array], Array]  # (t, u) -> f
SCHEMES = ("adams", "pece", "implicit")

_NEWTON_ITERATIONS = 50
_NEWTON_TOLERANCE = 1e-7  # two more steps follow, and each squares it
_UNROLLED_CORRECTIONS = 2


def runge_kutta(field: Field, t: Array, h: Array, u: Array, rate: Array) -> Array:
    """The classical fourth-order step from time t, where f is `rate`."""
    second = field(t + h / 2, u + h / 2 * rate)
    third = field(t + h / 2, u + h / 2 * second)
    fourth = field(t + h, u + h * third)
    return u + h / 6 * (rate + 2 * (second + third) + fourth)


def correct(field: Field, t: Array, known: Array, gain: Array, guess: Array, corrections: int) -> Array:
    """Fixed-point corrections of a predicted value."""
    if corrections > _UNROLLED_CORRECTIONS:
        return lax.fori_loop(0, corrections, lambda _, u: known + gain * field(t, u), guess)
    for _ in range(corrections):
        guess = known + gain * field(t, guess)
    return guess


def newton(field: Field, t: Array, known: Array, gain: Array, guess: Array) -> tuple[Array, Array]:
    """The root, and for each lane whether Newton's method failed to reach it."""

    def update(u: Array) -> Array:
        residual, jacobian = linearise(lambda v: v - known - gain * field(t, v), u)
        return solve_linear(jacobian, residual)

    def iterate(carry: tuple[int, Array, Array]) -> tuple[int, Array, Array]:
        count, u, open_lanes = carry
        change = lax.stop_gradient(update(u))
        size = lax.stop_gradient(jnp.abs(u) + jnp.abs(known))
        small = jnp.abs(change) <= _NEWTON_TOLERANCE * (size + 1e-4 * jnp.max(size, axis=0, keepdims=True))
        # A lane that has converged is left alone, so that it does not depend on how long its neighbours take.
        return count + 1, jnp.where(open_lanes[None], u - change, u), open_lanes & ~small.all(axis=0)

    def unfinished(carry: tuple[int, Array, Array]) -> Array:
        count, u, open_lanes = carry
        return (count < _NEWTON_ITERATIONS) & jnp.any(open_lanes & jnp.isfinite(u).all(axis=0))

    start = 0, lax.stop_gradient(guess), jnp.ones(guess.shape[1], bool)
    _, u, stuck = lax.while_loop(unfinished, iterate, start)
    # Steps from the root, outside the loop, carry its derivatives: one gives the first, two give up to the third.
    return lax.fori_loop(0, 2, lambda _, u: u - update(u), lax.stop_gradient(u)), stuck


def with_tangent(field: Field) -> Field:
    """The same map on rows (state, tangent), with the tangent carried by the Jacobian."""

    def extended(t: Array, rows: Array) -> Array:
        u, tangent = jnp.split(rows, 2)
        return jnp.concatenate(jax.jvp(lambda v: field(t, v), (u,), (tangent,)))

    return extended
